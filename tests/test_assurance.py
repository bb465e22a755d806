"""A trusted step keeps its hard limits, on a plant that is far finer than its grid."""

import csv
import json

import numpy as np
import processes
import pytest
from conftest import CHECKOUT
from firedrake import (
    Constant,
    IntervalMesh,
    SpatialCoordinate,
    UnitIntervalMesh,
    conditional,
    ds,
    dx,
    exp,
    pi,
)
from test_cli import invoke

import firegoee as fg

SETBACK = fg.Series([0, 7, 10], [12, 20, 12], hold=True)


def room(limit, initial=12, upper=3):
    """x' = u - 0.1 (x - 5). Full power from t = 2 would give x(7) = 21.05."""
    return fg.Problem(
        UnitIntervalMesh(2),
        lambda t, x, u, v: (x.dx(0) * v.dx(0) + (0.1 * (x - 5) - u[0]) * v) * dx,
        lambda t, x, u: (u[0] + 0.01 * u[0] ** 2) * dx,
        initial=Constant(initial),
        control=fg.Actuators(1, lower=0, upper=Constant(upper)),
        constraints=[limit],
    )


def comfort(lower=SETBACK, **settings):
    return fg.Constraint(lambda t, x, u: x * dx, lower=lower, name="comfort", **settings)


def exact_room(controls, state=12):
    """At the end of each unit of time."""
    states = [state]
    for u in controls:
        steady = 5 + 10 * u
        states.append(steady + (states[-1] - steady) * np.exp(-0.1))
    return np.array(states)


def spot(**settings):
    """A narrow heater, whose hot spot lies between the starting mesh's nodes."""
    mesh = UnitIntervalMesh(4)
    heater = exp(-200 * (SpatialCoordinate(mesh)[0] - 0.37) ** 2)
    return fg.Problem(
        mesh,
        lambda t, x, u, v: (0.02 * x.dx(0) * v.dx(0) + (x - u[0] * heater) * v) * dx(degree=9),
        lambda t, x, u: ((x - 1) ** 2 + 1e-4 * u[0] ** 2) * dx,
        control=fg.Actuators(1, lower=0),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=1, name="hot spot", **settings)],
    )


def looped(problem, steps, horizon, tau, refinements=2, saving=(), **settings):
    plant = fg.Plant(problem, refinements=refinements, substeps=20, time_degree=1)
    controller = fg.Controller(problem, horizon, tau, **settings)
    return fg.closed_loop(controller, plant, steps, **dict(saving))


def assert_kept(run, name):
    for step in run.steps:
        assert step.trusted and step.limits[name].assured
        assert step.margins[name] >= -step.limits[name].tolerance


@pytest.mark.parametrize("tolerance", [None, 2e-3])
def test_a_hot_spot_between_the_nodes_keeps_its_tolerance(tolerance):
    run = looped(spot(tolerance=tolerance), 4, 1, 0.25, refinements=6, hold=0.25)
    assert_kept(run, "hot spot")
    allowed = tolerance or 0.01  # the state covers a range of one
    assert all(step.margins["hot spot"] >= -allowed for step in run.steps)
    assert run.steps[-1].margins["hot spot"] < 3 * allowed


def test_without_refinement_the_problem_is_the_plain_one():
    problem = spot()
    grid = fg.Grid(problem.mesh, np.linspace(0, 1, 5))
    feedback = fg.Controller(problem, 1, 0.25, refine="none", grid=grid).step(0, 0)
    assert feedback.result.solution.cost == pytest.approx(fg.solve(problem, grid).cost, rel=1e-9)
    assert feedback.result.limits == {} and not feedback.result.trusted


def test_the_estimate_is_the_exact_models_excess():
    """The budget leaves implicit Euler steps of one, which miss the closed form."""
    problem = room(comfort(fg.Series([0, 7], [0, 20], hold=True), tolerance=5))
    grid = fg.Grid(problem.mesh, np.arange(9.0), control_times=np.arange(9.0))
    result = fg.adapt(problem, grid, fg.FullCost(), refine="time", max_times=9)
    states = exact_room([u.dat.data_ro[0].item() for u in result.solution.controls])
    true, limit = 20 - states[7:].min(), result.limits["comfort"]
    assert abs(true) > 0.1 and true <= limit.excess <= true + 0.6 * abs(true)


@pytest.mark.parametrize(
    "limit",
    [
        comfort(),
        comfort(lambda t: conditional(t < 7, 12, 20)),
        fg.Constraint(lambda t, x, u: (x - SETBACK(t)) * dx, lower=0, name="comfort"),
    ],
    ids=["series", "conditional", "in the quantity"],
)
def test_a_limit_that_jumps_is_met_on_both_sides(limit):
    run = looped(room(limit), 8, 24, 1, hold=1)
    assert_kept(run, "comfort")
    assert exact_room([step.control[0] for step in run.steps])[7:] == pytest.approx(20, abs=0.1)
    *curves, drawn = (each.get_data().values for each in fg.plots.limits(run).axes[0].patches)
    assert (curves[-1] >= drawn - 0.1).all()


def test_a_state_just_beyond_its_limit_returns_over_a_sampling_time():
    """Holding 20 takes 1.5. Gaining 0.02 by a parabola over that time takes 0.04 more at most."""
    problem = room(comfort(20, tolerance=0.05), upper=1000)
    feedback = fg.Controller(problem, 8, 1, rtol=1e-3).step(0, 19.98)
    assert max(u.dat.data_ro.max() for u in feedback.controls) < 1.6
    assert exact_room(feedback.mean(), 19.98)[1] > 19.99 and feedback.result.trusted


@pytest.mark.parametrize(
    ("initial", "upper", "finding"),
    [(19, 3, "is passed by 1 at the start"), (20, 1, "may be passed by 0.4")],
)
@pytest.mark.filterwarnings("ignore:At t = 0")
def test_a_limit_that_is_not_assured_is_named(initial, upper, finding):
    problem = room(comfort(20, tolerance=0.05), upper=upper)
    result = fg.Controller(problem, 2, 1, hold=1).step(0, initial).result
    assert not result.trusted and not result.limits["comfort"].assured
    assert f"`comfort` {finding}" in result.message and result.stopped == "limit"


def test_a_budget_that_is_too_small_for_a_limit_says_so():
    result = fg.Controller(spot(tolerance=1e-4), 1, 0.25, max_dofs=60).step(0, 0).result
    assert not result.trusted and "A limit is not assured: `hot spot`" in result.message


def test_a_grids_own_overshoot_is_no_violation():
    """Unheated, this slab can only cool. Its short discrete steps rise beside the cooled faces."""
    mesh = IntervalMesh(8, 0.02)
    heater = 1e6 * exp(-SpatialCoordinate(mesh)[0] / 0.008)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (
            (1.5 * x.dx(0) * v.dx(0) - u[0] * heater * v) * dx(degree=4) + 200 * (x - 20) * v * ds
        ),
        lambda t, x, u: ((x - 95) ** 2 + u[0] ** 2) * dx,
        initial=80,
        capacity=2e6,
        control=fg.Actuators(1, lower=0, upper=10),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=80, tolerance=0.2, name="hot spot")],
    )
    run = looped(problem, 1, 300, 60, refinements=5)
    assert_kept(run, "hot spot")
    assert not run.steps[0].violations


def test_a_limit_on_a_gradient_needs_few_cycles():
    """It allows a flux of 40 times 1500 W/m², which the cold wall should get at once."""
    gradient = fg.Constraint(lambda t, x, u: x.dx(0), lower=-1500, tolerance=15, name="gradient")
    problem = fg.Problem(
        IntervalMesh(8, 0.1),
        lambda t, x, u, v: 40 * x.dx(0) * v.dx(0) * dx - 1e3 * u[0] * v * ds(1),
        lambda t, x, u: ((x - 500) ** 2 + 1e-2 * u[0] ** 2) * dx,
        initial=300,
        capacity=3.8e6,
        control=fg.Actuators(1, lower=0, upper=200),
        constraints=[gradient],
    )
    run = looped(problem, 2, 1200, 120, refinements=4)
    assert_kept(run, "gradient")
    assert run.steps[1].control == pytest.approx([60], rel=0.02) and run.steps[0].cycles < 10


def test_a_limit_on_state_and_actuator_needs_few_cycles():
    mesh = UnitIntervalMesh(4)
    heater = exp(-50 * (SpatialCoordinate(mesh)[0] - 0.37) ** 2)
    wire = fg.Constraint(lambda t, x, u: x + 0.1 * u[0] * heater, upper=1, name="wire")
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (0.1 * x.dx(0) * v.dx(0) + (x - u[0] * heater) * v) * dx(degree=6),
        lambda t, x, u: ((x - 1) ** 2 + 1e-4 * u[0] ** 2) * dx,
        control=fg.Actuators(1, lower=0),
        constraints=[wire],
    )
    run = looped(problem, 3, 1, 0.25, refinements=5, hold=0.125)
    assert_kept(run, "wire")
    assert max(step.cycles for step in run.steps) < 12


def test_a_generous_tolerance_does_not_move_the_limit():
    run = looped(room(comfort(20, tolerance=1e6), initial=20), 3, 8, 1, hold=1)
    assert min(step.margins["comfort"] for step in run.steps) > -0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerance": 0}, "`tolerance`"),
        ({"tolerance": "1 K"}, "`tolerance`"),
        ({"tolerance": 1, "penalty": 1}, "not both"),
    ],
)
def test_bad_tolerances(settings, message):
    with pytest.raises(fg.InputError, match=message):
        comfort(**settings)


def test_the_controller_chooses_its_scheme_unless_the_user_has():
    problem = room(comfort())

    def degree(**settings):
        return fg.Controller(problem, 24, 1, **settings).time_degree

    assert degree() == degree(rtol=0.1) == 1
    assert degree(time_degree=0) == degree(max_dofs=500) == degree(refine="none") == 0
    assert degree(grid=fg.Grid(problem.mesh, [0, 24])) == 0


def test_a_warm_step_seldom_refines():
    run = looped(spot(), 10, 1, 0.25, refinements=4, hold=0.25)
    assert np.median([step.cycles for step in run.steps[1:]]) == 1


def test_a_resumed_run_keeps_its_tightening(tmp_path):
    problem, saving = spot(), {"output": tmp_path, "resume": True, "plots": False}
    unbroken = looped(problem, 4, 1, 0.25)
    looped(problem, 2, 1, 0.25, saving=saving)
    resumed = looped(problem, 4, 1, 0.25, saving=saving)
    assert fg.load(tmp_path).steps == resumed.steps
    for ours, theirs in zip(resumed.steps, unbroken.steps, strict=True):
        assert ours.limits["hot spot"] == pytest.approx(theirs.limits["hot spot"], rel=1e-6)
    with (tmp_path / "summary.csv").open() as file:
        column = [float(row["error: hot spot"]) for row in csv.DictReader(file)]
    assert fg.plots.limits(resumed).axes[1].patches[1].get_data().values.tolist() == column
    with pytest.raises(fg.StorageError, match="tolerances"):
        looped(spot(tolerance=0.1), 5, 1, 0.25, saving=saving)


def test_a_resumed_run_keeps_its_scheme(tmp_path):
    problem, saving = room(comfort()), {"output": tmp_path, "resume": True, "plots": False}
    looped(problem, 1, 24, 1, saving=saving, hold=1, time_degree=0)
    assert looped(problem, 2, 24, 1, saving=saving, hold=1).steps[1].dofs[0] == 3
    assert fg.load(tmp_path).settings.get("time_degree", 0) == 0


def test_the_command_line_shows_the_limits():
    command = "mpc", CHECKOUT / "tests/data/limited_rod.py", "--steps", 1
    assert "tightened" in invoke(*command).stdout
    (step,) = json.loads(invoke(*command, "--json").stdout)["steps"]
    assert step["limits"]["[bold]cap"]["tolerance"] == pytest.approx(0.008, rel=0.1)


def test_a_limit_that_peaks_between_time_points():
    limit = fg.Constraint(
        lambda t, x, u: x * ds(1),
        lower=lambda t: 15 + exp(-20 * (t - pi / 2) ** 2),
        name="comfort",
    )
    assert_kept(looped(room(limit, initial=15, upper=30), 3, 4, 1, refinements=0), "comfort")


@pytest.mark.slow
@pytest.mark.parametrize("make", processes.CASES)
def test_published_processes_reach_the_default_tolerance(make):
    case = make()
    result = processes.by_default(case)
    assert result.stopped == "tolerance" and result.trusted
    assert result.estimate.value == pytest.approx(case.exact, rel=0.0125)


@pytest.mark.slow
def test_a_small_goal_is_met_relative_to_itself():
    case = processes.mittelmann()._replace(goal=fg.TruncatedCost(0.79))
    estimate = processes.by_default(case).estimate
    assert estimate.value == pytest.approx(1.5865e-4, rel=0.01)
    assert abs(estimate.error) < 0.01 * estimate.value


@pytest.mark.slow
def test_small_misses_do_not_raise_the_closed_loop_cost():
    run = looped(processes.betts().problem, 12, 2.5, 0.25)
    assert run.cost < 0.5
    assert_kept(run, "floor")
