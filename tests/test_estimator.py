"""Convergence rates and effectivity against exact solutions, and the decay after tau."""

import manufactured
import numpy as np
import pytest
from cases import paper_grid, paper_meshes, paper_problem
from exact import Eigenmode
from firedrake import SpatialCoordinate, assemble, dx, errornorm, inner, norm, pi, sin

import firegoee as fg

EXACT = Eigenmode()
GOALS = pytest.mark.parametrize(
    ("goal", "end"),
    [(fg.TruncatedCost(0.025), 0.025), (fg.FullCost(), 0.1)],
    ids=["truncated", "full"],
)


def true_errors(estimate, end):
    semidiscrete = EXACT.semidiscrete_value(estimate.grid.times, end)
    return EXACT.value(end) - semidiscrete, semidiscrete - estimate.value


def assert_effective(estimate, end):
    time_error, space_error = true_errors(estimate, end)
    assert 0.8 <= estimate.time_error / time_error <= 1.25
    assert 0.8 <= estimate.space_error / space_error <= 1.25


@GOALS
def test_orders_and_effectivity_on_uniform_grids(goal, end):
    estimates = [fg.estimate(fg.solve(EXACT.problem(n), EXACT.grid(n, n)), goal) for n in (16, 32)]
    for estimate in estimates:
        assert_effective(estimate, end)
    orders = np.log2(np.divide(*(true_errors(estimate, end) for estimate in estimates)))
    assert orders == pytest.approx([1, 2], abs=0.1)


def test_state_converges_at_first_order_in_time():
    problem = EXACT.problem(32)
    X = SpatialCoordinate(problem.mesh)
    exact = EXACT.state(0.05) * sin(pi * X[0]) * sin(pi * X[1])
    errors = [
        errornorm(exact, fg.solve(problem, EXACT.grid(32, n)).states[n // 2 - 1]) for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.15)


@GOALS
@pytest.mark.parametrize("refine", ["space", "both"])
def test_effectivity_on_adapted_grids(goal, end, refine):
    result = fg.adapt(EXACT.problem(4), EXACT.grid(4, 8), goal, refine=refine, max_dofs=6000)
    assert len(set(result.solution.grid.interval_dofs)) > 1
    assert_effective(result.estimate, end)


def squared(t, x, u):
    return inner(x, x) * dx


def effectivities(case, goal, exact, steps):
    """For time, the error's change when the steps halve; for space, what then remains of it."""
    estimates = [
        fg.estimate(fg.solve(case.problem, fg.Grid(case.mesh, np.linspace(0, 1, n + 1))), goal)
        for n in (steps, 2 * steps)
    ]
    coarse, fine = estimates
    time = (coarse.time_error - fine.time_error) / (fine.value - coarse.value)
    return (
        time,
        fine.space_error / (exact - fine.value - fine.time_error),
        fine.error / (exact - fine.value),
    )


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("interval", 16),
        pytest.param("cube", 12, marks=pytest.mark.slow),
        pytest.param("system", 12, marks=pytest.mark.slow),
        ("actuators", 12),
        ("terminal_cost", 12),
        ("bilinear", 12),
        pytest.param("two_materials", 12, marks=pytest.mark.slow),
        ("bounded", 12),
    ],
)
def test_effectivity_for_the_cost(name, cells):
    case = getattr(manufactured, name)(cells)
    for ratio in effectivities(case, fg.FullCost(), case.exact_cost(), 32):
        assert 0.8 <= ratio <= 1.25


@pytest.mark.parametrize("name", ["quasilinear_boundary", "moving_dirichlet"])
@pytest.mark.slow
def test_effectivity_for_a_goal_in_a_window(name):
    case = getattr(manufactured, name)(12)
    goal = fg.Goal(squared, 0.25, 0.75)
    for ratio in effectivities(case, goal, case.exact(squared, 0.25, 0.75), 48):
        assert 0.8 <= ratio <= 1.25


def test_effectivity_for_a_goal_at_a_point():
    case = manufactured.interval(16)
    for ratio in effectivities(case, fg.Goal(squared, at=0.5), case.exact(squared, 0.5, 0.5), 128):
        assert 0.8 <= ratio <= 1.25


def test_layers_shorter_than_a_step_are_counted():
    problem, goal = paper_problem("heat"), fg.TruncatedCost(0.5)
    coarse = fg.estimate(fg.solve(problem, paper_grid(2)), goal)
    graded = fg.Grid(paper_meshes()[2], [0, *np.geomspace(1e-4, 0.5, 150), 1, 10])
    resolved = fg.estimate(fg.solve(problem, graded), goal)
    assert 0.7 < coarse.time_error / (resolved.value - coarse.value) < 1.4


def test_cell_indicators_add_up_and_sit_at_the_target():
    result = fg.estimate(fg.solve(paper_problem("heat"), paper_grid(2)), fg.TruncatedCost(0.5))
    sums = [cells.dat.data_ro.sum() for cells in result.cell_indicators]
    assert sums == pytest.approx(result.space_indicators)
    first = result.cell_indicators[0]
    distance = abs(SpatialCoordinate(first.function_space().mesh())[0] - 1.5)
    assert assemble(distance * abs(first) * dx) / assemble(abs(first) * dx) < 0.3


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 20}], ids=["free", "bounded"])
def test_indicators_decay_exponentially_after_tau(bounds):
    solution = fg.solve(paper_problem("heat", 0.1, **bounds), paper_grid(2))
    result = fg.estimate(solution, fg.TruncatedCost(0.5))
    times = solution.grid.times[1:]
    for sizes in (
        result.time_indicators,
        result.space_indicators,
        [norm(v) for v in result.secondary.states],
    ):
        envelope = np.abs(sizes).max() * np.exp(-1.0 * (times - 1.5))
        assert (np.abs(sizes) <= envelope).all()


def test_secondary_control_vanishes_on_the_active_set():
    solution = fg.solve(paper_problem("heat", lower=0, upper=20), paper_grid(2, 20))
    secondary = fg.estimate(solution, fg.TruncatedCost(0.5)).secondary
    u, q = solution.controls[0].dat.data_ro, secondary.controls[0].dat.data_ro
    assert (u == 20).any() and not q[u == 20].any() and q.any()
