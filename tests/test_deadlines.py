"""Deadlines, against a clock that runs out at a chosen look, so that no test is timed."""

from itertools import count

import limited
import numpy as np
import pytest
from cases import grid_for, rod
from firedrake import Constant, Function, FunctionSpace, dx

import firegoee as fg
from firegoee import _clock
from firegoee._assembly import kernels


@pytest.fixture
def late_after(monkeypatch):
    def arrange(looks):
        counter = count()
        monkeypatch.setattr(_clock.Clock, "is_late", lambda clock: next(counter) >= looks)

    return arrange


def careful():
    limits = limited.hot_spot(170), limited.supply(700)
    return limited.rod(*limits, radiation=1e-5, target=limited.SET_POINT, **limited.RATES)


def test_with_a_deadline_no_step_compiles(monkeypatch):
    problem = careful()
    controller = fg.Controller(problem, 600, 60, hold=30, max_dofs=600, deadline=1e3)
    monkeypatch.setattr(kernels, "Kernel", None)
    for t, degree in ((0, 1), (60, 2)):
        state = Function(FunctionSpace(problem.mesh, "CG", degree)).assign(160)
        assert controller.step(t, state).result.converged


@pytest.mark.parametrize("refine", ["none", "both"])
def test_wherever_time_runs_out_the_control_keeps_its_limits(late_after, refine):
    problem, outcomes = careful(), set()
    controller = fg.Controller(
        problem, 600, 60, hold=30, max_dofs=1500, refine=refine, deadline=1e3
    )
    plant, applied = fg.Plant(problem, substeps=2), [np.zeros(2)]
    for looks in (0, 10**6, 0, 1, 3, 10, 30, 100, 300, 10**6):
        late_after(looks)
        feedback = controller.step(plant.time, plant.state)
        applied += [feedback.mean(t, t + 30) for t in (plant.time, plant.time + 30)]
        plant.advance(feedback)
        result = feedback.result
        outcomes.add(result.converged)
        if not result.converged:
            assert (result.stopped, result.trusted) == ("deadline", False)
            assert "Newton's method had not converged" in result.message
    assert outcomes == {True, False} and result.converged
    assert np.min(applied) >= 0 and 100 < np.max(applied) <= 400
    assert np.sum(applied, axis=1).max() <= 700 + 1e-6
    assert np.abs(np.diff(applied, axis=0)).max() <= 2 * 30 + 1e-6


def test_an_interrupted_step_is_on_record_and_has_no_estimate(late_after, tmp_path):
    problem = limited.rod(radiation=1e-5)
    controller = fg.Controller(problem, 600, 60, deadline=1e3)
    late_after(0)
    fg.closed_loop(controller, fg.Plant(problem, substeps=2), 2, output=tmp_path, plots=False)
    step = fg.load(tmp_path).steps[0]
    assert (step.stopped, step.converged, step.value) == ("deadline", False, None)
    assert step.control.min() > 100  # one Newton step is always taken on the coarsest grid


@pytest.mark.parametrize("looks", [0, 5, 20, 40, 80])
def test_adapt_returns_the_last_grid_that_it_solved(late_after, looks):
    problem, goal = rod(), fg.TruncatedCost(0.5)
    late_after(looks)
    result = fg.adapt(problem, grid_for(problem), goal, deadline=1e3)
    assert (result.stopped, result.converged) == ("deadline", True)
    expected = fg.estimate(fg.solve(problem, result.solution.grid), goal)
    assert result.estimate.error == pytest.approx(expected.error, rel=1e-6)
    assert result.history[-1].dofs == result.solution.grid.dofs


def test_an_estimate_that_has_waited_is_that_of_its_own_step():
    target = Constant(1)
    problem = rod(cost=lambda t, x, u: ((x - target) ** 2 + 0.01 * u**2) * dx)
    controller = fg.Controller(problem, 1, 0.5, grid=grid_for(problem), refine="none")
    expected = fg.estimate(fg.solve(problem, grid_for(problem)), fg.TruncatedCost(0.5))
    first = controller.step(0, 0)
    target.assign(3)
    controller.step(0.5, 0)
    assert first.result.estimate.error == pytest.approx(expected.error, rel=1e-8)
