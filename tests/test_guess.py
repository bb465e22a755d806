"""Starting controls, and what a controller does when its own start is no good."""

import numpy as np
import pytest
from cases import grid_for, rod
from firedrake import Constant, SpatialCoordinate, conditional, dx, exp, sqrt
from scipy.optimize import minimize

import firegoee as fg


def absorbed(u, exp=exp):
    """Next to nothing below a threshold of one."""
    return u / (1 + exp(-20 * (u - 1)))


@pytest.fixture(scope="module")
def laser():
    return rod(
        cells=2,
        dynamics=lambda t, x, u, v: (x.dx(0) * v.dx(0) + (x - absorbed(u[0])) * v) * dx,
        cost=lambda t, x, u: ((x - 2) ** 2 + 0.05 * u[0] ** 2) * dx,
        dirichlet=None,
        control=fg.Actuators(1, lower=0, upper=4),
    )


@pytest.fixture(scope="module")
def switched_on():
    """The cost on four steps, by L-BFGS-B on the scalar problem."""
    response = np.linalg.inv(1.25 * np.eye(4) - np.eye(4, k=-1)) / 4

    def cost(u):
        return np.mean((response @ absorbed(u, np.exp) - 2) ** 2 + 0.05 * u**2)

    return minimize(cost, np.full(4, 2.0), bounds=[(0, 4)] * 4, tol=1e-14).fun


@pytest.mark.parametrize(
    "guess",
    [2, [2.0], np.array([9.0]), Constant(2), lambda t: 3 - t, lambda t: 2 if t < 0.6 else 1.5],
    ids=["number", "list", "beyond the bound", "Constant", "UFL in t", "Python in t"],
)
def test_a_guess_finds_the_better_minimum(laser, switched_on, guess):
    assert fg.solve(laser, grid_for(laser)).cost > 3 * switched_on
    assert fg.solve(laser, grid_for(laser), guess=guess).cost == pytest.approx(switched_on)


def test_the_state_follows_the_guess_past_a_threshold_of_its_own():
    problem = rod(
        dynamics=lambda t, x, u, v: (0.1 * x.dx(0) * v.dx(0) + (x - u) * v) * dx,
        cost=lambda t, x, u: (1 / (1 + exp(30 * (x - 1))) + 0.02 * u**2) * dx(degree=6),
        dirichlet=None,
    )
    grid, (z,) = grid_for(problem, 8, 2), SpatialCoordinate(problem.mesh)
    assert fg.solve(problem, grid).cost == pytest.approx(2)
    assert fg.solve(problem, grid, guess=lambda t: conditional(t < 0.3, 6, 1.2 + z / 9)).cost < 0.5


def test_adapt_and_controller_take_a_guess(laser, switched_on):
    solution = fg.solve(laser, grid_for(laser), guess=2)
    for guess in (2, solution):
        result = fg.adapt(laser, grid_for(laser), fg.FullCost(), rtol=0.05, guess=guess)
        assert result.solution.cost == pytest.approx(switched_on, rel=0.3)
    controller = fg.Controller(laser, 1, 0.25, rtol=0.05, guess=2)
    # Too hot, then cold again: the last plan alone would leave the laser off.
    means = [controller.step(t, x).mean()[0] for t, x in ((0, 0), (0.25, 20), (0.5, 0))]
    assert means == pytest.approx([4, 0, 4], abs=1e-3)


@pytest.mark.parametrize(
    ("guess", "message"),
    [([1, 2], r"shape \(2,\)"), ("on", "number or a UFL"), (np.nan, "NaN"), (lambda: 1, r"\(t\)")],
)
def test_a_bad_guess_is_refused_at_once(laser, guess, message):
    with pytest.raises(fg.InputError, match=f"`guess`.*{message}"):
        fg.Controller(laser, 1, 0.5, guess=guess)


def test_a_failed_warm_solve_is_tried_again_from_the_coarsest_grid():
    floor = Constant(0)
    problem = rod(
        cost=lambda t, x, u: ((sqrt(x - floor) - 1) ** 2 + u**2) * dx(degree=2), dirichlet=None
    )
    controller = fg.Controller(problem, 1, 0.5, max_dofs=200)
    controller.step(0, 2)
    floor.assign(10)  # the last plan now lies outside the root's domain
    fresh = fg.Controller(problem, 1, 0.5, max_dofs=200).step(0.5, 12)
    assert controller.step(0.5, 12).result.solution.cost == fresh.result.solution.cost
