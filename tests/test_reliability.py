"""A claimed tolerance is true, and an estimate that has not earned belief says so."""

from functools import cache

import numpy as np
import pytest
import series
import unfamiliar
from cases import grid_for, rod
from firedrake import (
    CellDiameter,
    Constant,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    conditional,
    ds,
    dx,
    exp,
    pi,
    sin,
)
from unfamiliar import Case, during

import firegoee as fg

made = cache(lambda case: case())


def assert_true_claim(case, share, **settings):
    result = case.adapt(share, **settings)
    assert (result.stopped, result.trusted) == ("tolerance", True), result.message
    assert result.estimate.value == pytest.approx(case.exact, rel=1.25 * share)
    return result


@pytest.mark.parametrize("share", [0.1, pytest.param(0.02, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", unfamiliar.CASES)
def test_unfamiliar_problems(case, share):
    assert_true_claim(made(case), share)


@pytest.mark.parametrize(
    "case", [unfamiliar.heated_end, pytest.param(unfamiliar.catalytic_rod, marks=pytest.mark.slow)]
)
def test_few_cycles_reach_a_fine_tolerance(case):
    dofs = [cycle.dofs for cycle in assert_true_claim(made(case), 2e-3).history]
    assert len(dofs) <= 15 and sum(dofs) <= 4 * dofs[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corner", "moving_source", "heated_cube"])
def test_true_values_are_those_of_the_series(name):
    assert getattr(unfamiliar, name)().exact == pytest.approx(getattr(series, name)(), rel=2e-4)


@pytest.mark.parametrize("case", [unfamiliar.slab, unfamiliar.scheduled_pulse, unfamiliar.upwinded])
def test_the_papers_rule_makes_no_false_claim_either(case):
    assert_true_claim(made(case), 0.1, mark_time=fg.Doerfler())


@pytest.mark.slow
def test_a_wave_that_the_far_horizon_damps_away_is_not_overlooked():
    mesh = UnitIntervalMesh(10)
    problem = rod(
        mesh=mesh,
        dynamics=lambda t, x, u, v: (2 * x[0].dx(0) * v[1].dx(0) - x[1] * v[0] - u * v[1]) * dx,
        cost=lambda t, x, u: 0.5 * (x[0] ** 2 + 0.3 * u**2) * dx,
        initial=[sin(pi * SpatialCoordinate(mesh)[0]), 0],
        element=VectorElement("CG", mesh.ufl_cell(), 1, dim=2),
    )
    exact = series.oscillator_cost(2 * np.pi**2, 0.3, 3, 0.6) / 2
    assert_true_claim(Case(problem, 3, fg.TruncatedCost(0.6), exact), 0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Stopped at the default budget")
def test_the_default_controller_leaves_a_bound_that_only_a_coarse_grid_makes_active():
    problem, horizon, goal, _ = made(unfamiliar.slab)
    feedback = fg.Controller(problem, horizon, goal.tau).step(0, 0)
    assert feedback.mean()[0] == pytest.approx(0.641, rel=0.03)
    assert feedback.result.trusted


@pytest.mark.parametrize(
    ("case", "max_dofs", "reason"),
    [
        (unfamiliar.slab, 30, "bound on the control may be active"),
        (unfamiliar.scheduled_pulse, 15, "data change between the time points"),
        (unfamiliar.string, 300, "time steps are too long"),
        (unfamiliar.upwinded, 200, "no refinement has confirmed it"),
    ],
)
def test_a_loop_that_ends_without_belief_says_why(case, max_dofs, reason):
    result = made(case).adapt(0.1, max_dofs=max_dofs)
    assert (result.stopped, result.trusted) == ("max_dofs", False) and reason in result.message


def test_a_pulse_between_two_sampling_instants_is_not_called_resolved():
    problem, horizon, goal, _ = made(unfamiliar.scheduled_pulse)
    controller = fg.Controller(problem, horizon, goal.tau, refine="time", sample_time=0.5)
    result = controller.step(0, 0).result
    assert (result.stopped, result.trusted) == ("stalled", False)


def disturbed(source):
    """Nothing varies in space, so this is x' = u + source(t), at rest until the source acts."""
    return rod(
        cells=2,
        dynamics=lambda t, x, u, v: (x.dx(0) * v.dx(0) - (u + source(t)) * v) * dx,
        cost=lambda t, x, u: 0.5 * (x**2 + 0.1 * u**2) * dx,
        dirichlet=None,
    )


TIMES = np.linspace(0, 10, 400_001)
SOURCES = {
    "jump": (lambda t: 50 * during(t, 0.713, 0.733), 50.0 * (abs(TIMES - 0.723) < 0.01)),
    "smooth": (lambda t: exp(-(((t - 0.8) / 0.01) ** 2)), np.exp(-(((TIMES - 0.8) / 0.01) ** 2))),
    "on a ramp": (
        lambda t: 0.1 * t + 40 * during(t, 0.2, 0.22),
        0.1 * TIMES + 40.0 * (abs(TIMES - 0.21) < 0.01),
    ),
    "zero at the points": (lambda t: sin(2 * pi * t), np.sin(2 * np.pi * TIMES)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_data_between_the_time_points(name):
    source, values = SOURCES[name]
    exact = series.mode_cost(0, 0, values, 0.1, TIMES, 0.5)
    assert_true_claim(Case(disturbed(source), 10, fg.TruncatedCost(0.5), exact), 0.05)


def test_dirichlet_data_between_the_time_points():
    # Integrated over time, x is constant in space, and so equal to the integral of its data.
    problem = rod(
        dynamics=lambda t, x, u, v: (5 * x.dx(0) * v.dx(0) - u * v) * dx,
        dirichlet={1: lambda t: during(t, 0.3, 0.32)},
        control=fg.Distributed(lower=0, upper=0),
    )
    assert_true_claim(Case(problem, 10, fg.Goal(lambda t, x, u: x * dx, 0, 2.5), 0.02), 0.05)


@pytest.mark.parametrize("settings", [{}, {"max_dofs": 600}], ids=["rtol", "budget"])
def test_an_event_that_enters_the_horizon_later_is_seen(settings):
    controller = fg.Controller(disturbed(lambda t: 100 * during(t, 2.6, 2.61)), 2, 0.5, **settings)
    results = [controller.step(t, 0).result for t in np.arange(0, 2.1, 0.5)]
    times = np.linspace(0, 2, 200_001)
    exact = series.mode_cost(0, 0, 100.0 * (abs(times - 0.605) < 0.005), 0.1, times, 0.5)
    assert results[0].estimate.value == 0 and results[-1].trusted
    assert results[-1].estimate.value == pytest.approx(exact, rel=0.05 if settings else 0.0125)


@pytest.mark.slow
def test_a_step_at_rest_does_not_set_the_standard_for_the_next():
    problem, horizon, goal, exact = made(unfamiliar.string)
    controller = fg.Controller(problem, horizon, goal.tau, tolerance=0.1 * exact, max_dofs=10**5)
    assert controller.step(0, [0, 0]).result.stopped == "tolerance"
    (z,) = SpatialCoordinate(problem.mesh)
    for t in (0.5, 1, 1.5):
        result = controller.step(t, [sin(pi * z), 0]).result
        assert result.stopped == "tolerance"
        assert result.estimate.value == pytest.approx(exact, rel=0.125)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, v, h: 2 * h * x.dx(0) * v.dx(0) * dx + 1e10 * x * v * ds,
        lambda x, v, h: 20 * h**2 * x.dx(0) * v.dx(0) * dx + 1e10 * x * v * ds,
        lambda x, v, h: 1 / h * x * v * ds,
    ],
    ids=["viscosity", "of second order", "penalty"],
)
def test_the_estimate_counts_the_cell_size_in_a_form(term):
    mesh = UnitIntervalMesh(64)
    mode = sin(pi * SpatialCoordinate(mesh)[0])

    def estimated(extra, **changes):
        problem = rod(
            mesh=mesh,
            dynamics=lambda t, x, u, v: (x.dx(0) * v.dx(0) - u * v) * dx + extra(x, v),
            cost=lambda t, x, u: ((x - mode) ** 2 + 1e-2 * u**2) * dx,
            **changes,
        )
        return fg.estimate(fg.solve(problem, grid_for(problem)), fg.TruncatedCost(0.5))

    plain = estimated(lambda x, v: 1e10 * x * v * ds, dirichlet=None)
    sized = estimated(lambda x, v: term(x, v, CellDiameter(mesh)), dirichlet=None)
    true_error = plain.value + plain.space_error - sized.value
    assert sized.space_error == pytest.approx(true_error, rel=0.1)


def test_a_mesh_without_an_inner_vertex_is_not_believed():
    problem = rod(mesh=UnitSquareMesh(1, 1))
    times, odd = np.linspace(0, 1, 20_001), range(1, 40, 2)
    modes = [(0.1 * np.pi**2 * (i**2 + j**2), 8 / (np.pi**2 * i * j)) for i in odd for j in odd]
    exact = sum(series.mode_cost(a, d, 0, 1e-2, times, 0.5) - d**2 / 4 for a, d in modes) + 0.25
    assert_true_claim(Case(problem, 1, fg.TruncatedCost(0.5), exact), 0.1)


@pytest.mark.parametrize("part", ["target", "initial state"])
def test_a_step_in_the_data_that_falls_inside_a_cell(part):
    mesh = UnitIntervalMesh(4)
    step = conditional(SpatialCoordinate(mesh)[0] < 0.3, 1, 0)
    target, initial = (step, 0) if part == "target" else (Constant(0), step)
    problem = rod(
        mesh=mesh,
        dynamics=lambda t, x, u, v: (x.dx(0) * v.dx(0) - u * v) * dx,
        cost=lambda t, x, u: ((x - target) ** 2 + u**2) * dx,
        initial=initial,
        dirichlet=None,
        control=fg.Distributed(lower=0, upper=0),
    )
    goal = fg.Goal(lambda t, x, u: (x + target) * dx)  # heat is conserved
    assert_true_claim(Case(problem, 1, goal, 0.3), 0.01)
