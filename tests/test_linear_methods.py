"""Each way to solve with L'' against MUMPS, on problems that it is and is not made for."""

from itertools import product

import limited
import numpy as np
import pytest
from cases import grid_for, paper_grid, paper_problem, rod
from firedrake import Constant, SpatialCoordinate, UnitCubeMesh, ds, dx, grad, inner

import firegoee as fg
from firegoee._faces import core
from firegoee._kkt import solver
from firegoee._kkt.condensing import Condensing
from firegoee._kkt.riccati import Riccati
from firegoee._optimisation import optimiser

DIRECT = {"pc_type": "lu"}


def method_of(solution):
    return type(core(solution).nlp.kkt.method)


@pytest.mark.parametrize(
    ("method", "row"),
    [
        *product([Condensing], ["hard", "soft", "everything"]),
        *product([Riccati], ["holds", "radiation"]),
    ],
)
def test_the_exact_methods_reach_ipopts_costs(monkeypatch, method, row):
    monkeypatch.setattr(solver, "choose", lambda discretisation: [method])
    make, control_times, cost = limited.TABLE[row]
    problem = make()
    solution = fg.solve(problem, limited.grid(problem, control_times=control_times))
    assert solution.cost == pytest.approx(cost, rel=1e-8)
    assert method_of(solution) is method


def test_condensing_compresses_a_long_horizon_without_loss():
    problem = limited.rod()
    grid = limited.grid(problem, 300, time_degree=1)
    solution, direct = fg.solve(problem, grid), fg.solve(problem, grid, solver_parameters=DIRECT)
    assert method_of(solution) is Condensing
    assert solution.cost == pytest.approx(direct.cost, rel=1e-10)


def heated(rate, count=1, **control):
    rate = Constant(rate)
    return rod(
        dynamics=lambda t, x, u, v: (inner(grad(x), grad(v)) - (rate * x + sum(u)) * v) * dx,
        cost=lambda t, x, u: ((x - 1) ** 2 + 0.1 * sum(u) ** 2) * dx,
        dirichlet=None,
        control=fg.Actuators(count, **control),
    )


def test_unstable_dynamics_are_not_condensed():
    problem = heated(3)
    grid = grid_for(problem, 100, 10)
    solution, direct = fg.solve(problem, grid), fg.solve(problem, grid, solver_parameters=DIRECT)
    assert method_of(solution) is Riccati
    assert solution.cost == pytest.approx(direct.cost, rel=1e-10)


@pytest.mark.parametrize("rate", [0, 3])
def test_controls_that_repeat_each_other_stay_small(rate):
    one, two = heated(rate), heated(rate, 2)
    single, double = (fg.solve(each, grid_for(each, 100, 10)) for each in (one, two))
    assert double.cost == pytest.approx(single.cost, rel=1e-9)
    assert np.abs(double.controls[0].dat.data_ro).max() < 2 * single.controls[0].dat.data_ro.max()


def test_a_cheap_bounded_control_settles_without_interior_points(monkeypatch):
    monkeypatch.setattr(optimiser, "InteriorPoint", None)
    solution = fg.solve(paper_problem("heat", lower=0, upper=20), paper_grid(3))
    assert solution.cost == pytest.approx(16.39073864, rel=1e-8)  # PIQP's


@pytest.mark.parametrize(("degree", "upper"), [(0, None), (1, 0.4)])
def test_iterating_in_3d_agrees_with_factorising(degree, upper):
    mesh = UnitCubeMesh(9, 9, 9)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (0.2 + x**2) * inner(grad(x), grad(v)) * dx - u * v * ds(6),
        lambda t, x, u: (x - SpatialCoordinate(mesh)[0]) ** 2 * dx + 0.01 * u**2 * ds(6),
        dirichlet={5: 0},
        control=fg.Boundary(6, upper=upper),
    )
    grid = fg.Grid(mesh, [0, 0.2, 0.5], time_degree=degree)
    solution = fg.solve(problem, grid)
    direct = fg.solve(problem, grid, guess=solution, solver_parameters=DIRECT)
    assert (solution.stats.linear_solver, direct.stats.newton_iterations) == ("sweep", 0)
    assert solution.stats.linear_iterations < 40 * solution.stats.newton_iterations
    errors = [fg.estimate(each, fg.TruncatedCost(0.2)).error for each in (solution, direct)]
    # With dG(1), the control's tilt comes from the interval's own solver, which is good to 1%.
    assert errors[0] == pytest.approx(errors[1], rel=1e-2 if degree else 1e-5)
