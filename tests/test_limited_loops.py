"""Constraints, holds and rates in closed loop, and their records."""

import csv
import json

import limited
import numpy as np
import pytest
from cases import rod
from conftest import CHECKOUT
from firedrake import dx
from limited import RATES, hot_spot, supply
from test_cli import invoke

import firegoee as fg

NAME = "=1+1, $x^$ _"


def controller_for(problem, **options):
    settings = {"hold": 30, "time_degree": 1, "max_dofs": 900} | options
    return fg.Controller(problem, 600, 60, **settings)


def loop(steps, **options):
    problem = limited.rod(hot_spot(60, name=NAME), supply(500), **RATES)
    plant = fg.Plant(problem, refinements=1, substeps=4, time_degree=1)
    return fg.closed_loop(controller_for(problem), plant, steps, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limited")
    return loop(4, output=folder), folder


def test_the_plant_keeps_its_limits_and_rates(saved):
    run, folder = saved
    substeps = [each for step in range(4) for each in fg.load(folder).substeps(step)]
    u = np.array([control.dat.data_ro[0] for _, _, control in substeps])
    assert u[::2] == pytest.approx(u[1::2], abs=1e-9)
    changes = np.abs(np.diff(u[::2], axis=0, prepend=0))
    assert 59.999 < changes.max() <= 60
    hottest = max(state.dat.data_ro.max() for _, state, _ in substeps)
    assert 59.9 < hottest < 60.3
    assert min(step.margins[NAME] for step in run.steps) == pytest.approx(60 - hottest)
    assert run.steps[0].ranges["supply"] == pytest.approx((120, 240, None, 500, 260))


def test_the_records_read_back_and_names_stay_plain_text(saved):
    run, folder = saved
    assert fg.load(folder).steps == run.steps
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert all(cell[0].isalpha() for cell in header)
    column = [float(row[header.index(f"most: {NAME}")]) for row in rows]
    figure = fg.plots.limits(run)
    assert figure.axes[0].get_title("left") == NAME and (folder / "plots/limits.png").exists()
    assert figure.axes[0].patches[0].get_data().values.tolist() == column
    step = json.loads((folder / "summary.json").read_text("utf-8"))["steps"][0]
    assert step["ranges"]["u[0]"]["upper"] == 400


def test_rates_continue_after_a_resume(saved, tmp_path):
    loop(2, output=tmp_path, plots=False)
    resumed = loop(4, output=tmp_path, plots=False, resume=True)
    assert resumed.cost == pytest.approx(saved[0].cost, rel=1e-9)
    other = limited.rod(hot_spot(61, name=NAME), supply(500), **RATES)
    with pytest.raises(fg.StorageError, match=r"hold was 30.0, not 60.0.*constraints changed"):
        plant = fg.Plant(other, refinements=1, substeps=4, time_degree=1)
        fg.closed_loop(controller_for(other, hold=60), plant, 5, output=tmp_path, resume=True)


def test_a_plant_outside_its_limit_is_brought_back():
    problem = limited.rod(hot_spot(), changes={"initial": 213})
    plant = fg.Plant(problem, substeps=4, time_degree=1)
    with pytest.warns(UserWarning, match="`hot spot` is missed"):
        run = fg.closed_loop(controller_for(problem, max_dofs=500), plant, 3)
    assert not run.steps[0].control.any() and 0 < run.steps[0].violations["hot spot"] < 8
    assert run.steps[0].margins["hot spot"] < 0 and not run.steps[2].violations


def test_the_control_changes_only_where_it_may():
    problem = rod(control=fg.Distributed(rate_cost=1e-4))
    controller = fg.Controller(problem, 2, 0.2, hold=0.1, control_horizon=0.65, max_dofs=700)
    for t in (0, 0.2):
        grid = controller.step(t, 0).result.solution.grid
        changes = (grid.control_times[:-1] - t) / 0.1
        assert changes == pytest.approx(changes.round()) and changes.max() == pytest.approx(6)
        assert np.diff(grid.times).min() < 0.05


def test_the_error_is_against_the_best_held_control():
    """That is the optimum on a fine grid with all the holds, and is far from the free one's."""
    problem = rod(
        cost=lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-3 * u**2) * dx, dirichlet=None, cells=1
    )
    times, goal = np.linspace(0, 1, 41), fg.TruncatedCost(0.4)
    held = fg.solve(problem, fg.Grid(problem.mesh, times, time_degree=1, control_times=times[::4]))
    result = fg.Controller(problem, 1, 0.4, hold=0.1, time_degree=1).step(0, 0).result
    assert result.stopped == "tolerance"
    assert result.estimate.value == pytest.approx(fg.estimate(held, goal).value, rel=0.01)


@pytest.mark.parametrize("option", ["hold", "sample_time"])
@pytest.mark.parametrize("length", [1e-9, 1e-12, 1e-15])
def test_a_tiny_hold_is_as_good_as_none(option, length):
    problem = rod()
    free, held = (
        fg.Controller(problem, 1, 0.5, refine="time", max_times=17, **options).step(0, 0).result
        for options in ({}, {option: length})
    )
    assert held.solution.grid.times == pytest.approx(free.solution.grid.times, abs=1e-8)
    assert held.estimate.time_error == pytest.approx(free.estimate.time_error, rel=1e-4)


def test_more_holds_than_time_points_are_refused_with_rates():
    with pytest.raises(fg.InputError, match="each hold up to tau needs a time point"):
        fg.Controller(rod(control=fg.Distributed(rate_cost=1)), 1, 0.5, hold=1e-12)


def test_a_new_forecast_moves_limits_and_bounds():
    forecast = fg.Series([0], [0.2])
    problem = rod(
        dirichlet=None,
        control=fg.Distributed(upper=lambda t: 10 * forecast(t)),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=forecast, name="cap")],
    )
    run = fg.closed_loop(
        fg.Controller(problem, 1, 0.5, hold=0.25, max_dofs=200),
        fg.Plant(problem, substeps=2),
        2,
        before_step=lambda t: forecast.assign([0], [0.2 + t]),
    )
    assert [step.ranges["cap"].most for step in run.steps] == pytest.approx([0.2, 0.7], abs=1e-6)
    assert [step.ranges["u"].upper for step in run.steps] == pytest.approx([2, 7])


def test_the_command_line_reaches_holds_and_limits():
    plugin = str(CHECKOUT / "tests/data/limited_rod.py")
    assert invoke("check", plugin).exit_code == 0
    assert "Least margin of [bold]cap: " in invoke("mpc", plugin, "--steps", "1").stdout
    done = invoke("solve", plugin, "--hold", "0.5", "--control-horizon", "1.2", "--json")
    assert {0.5, 1.0} <= set(json.loads(done.stdout)["times"])
    assert invoke("mpc", plugin, "--hold", "0.3").exit_code == 2
