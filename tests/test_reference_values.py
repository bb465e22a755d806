"""Optimal costs from a separate scikit-fem solver, and the paper's first figure."""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import PAPER, paper_grid, paper_meshes, paper_problem
from firedrake import norm

import firegoee as fg

PUBLISHED = json.loads((Path(__file__).parents[1] / "demos/paper/published.json").read_bytes())


@pytest.mark.parametrize(
    ("name", "level", "cost", "truncated"),
    [
        ("heat", 3, 3.366326575, 0.2175774692),
        ("unstable", 3, 20.40899146, 1.186092183),
        ("growing", 3, 23394.18007, 0.7191299722),
        ("boundary", 3, 16.07480203, 0.3361766723),
        ("quasilinear", 2, 21.90797408, 1.320990375),
        ("quasilinear-growing", 1, 50492.45422, 1.87350801),
        ("quasilinear-growing", 2, 43927.52458, 1.499252972),
    ],
)
def test_optimal_cost(name, level, cost, truncated):
    solution = fg.solve(paper_problem(name), paper_grid(level))
    assert solution.cost == pytest.approx(cost, rel=1e-8)
    goal = fg.TruncatedCost(PAPER[name][-1])
    assert fg.estimate(solution, goal).value == pytest.approx(truncated, rel=1e-8)


def test_optimal_cost_with_bounds():
    solution = fg.solve(paper_problem("heat", lower=0, upper=20), paper_grid(2))
    assert solution.cost == pytest.approx(18.24215658, rel=1e-8)
    values = np.concatenate([u.dat.data_ro for u in solution.controls])
    assert (values.min(), values.max()) == (0, 20)


@pytest.mark.parametrize("alpha", PUBLISHED["secondary"])
def test_first_figure(alpha):
    solution = fg.solve(paper_problem("heat", float(alpha)), paper_grid(3))
    secondary = fg.estimate(solution, fg.TruncatedCost(0.5)).secondary
    curves = PUBLISHED["secondary"][alpha]
    assert [norm(v) for v in secondary.states[:3]] == pytest.approx(curves["v"][1][:3], rel=1e-4)
    scaled = [float(alpha) ** 0.5 * norm(q) for q in secondary.controls[:3]]
    assert scaled == pytest.approx(curves["q"][1][:3], rel=1e-4)


def test_unstable_converges_at_first_order_without_the_direct_solver():
    solutions = [fg.solve(paper_problem("unstable"), paper_grid(3, n)) for n in (40, 160, 640)]
    assert {solution.stats.linear_solver for solution in solutions} == {"sweep"}
    coarse, middle, fine = (solution.cost for solution in solutions)
    assert 3 < (middle - coarse) / (fine - middle) < 5


@pytest.mark.parametrize(
    "times",
    [[0, 10], [0, 0.5, 5, 10], [0, *np.geomspace(1e-5, 10, 30)]],
    ids=["one", "coarse", "graded"],
)
def test_unstable_on_any_time_grid_agrees_with_the_direct_solver(times):
    problem, grid = paper_problem("unstable"), fg.Grid(paper_meshes()[2], times)
    direct = fg.solve(problem, grid, solver_parameters={"pc_type": "lu"})
    assert direct.stats.linear_solver == "direct"
    assert fg.solve(problem, grid).cost == pytest.approx(direct.cost, rel=1e-9)


def test_quasilinear_growing_from_zero_on_417_vertices():
    solution = fg.solve(paper_problem("quasilinear-growing"), paper_grid(3))
    assert solution.stats.residual < 1e-9
    assert solution.cost == pytest.approx(43927.52458, rel=0.02)  # the cost on 113 vertices


def test_boundary_control_has_unknowns_on_the_boundary_only():
    solution = fg.solve(paper_problem("boundary"), paper_grid(2, 4))
    assert solution.stats.control_unknowns == 4 * 32
    assert np.count_nonzero(solution.controls[0].dat.data_ro) == 32
