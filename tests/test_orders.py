"""Orders and effectivity of dG(1), P2, Stokes flow and storage, against exact solutions."""

from functools import cache

import manufactured
import numpy as np
import pytest
import unfamiliar
from firedrake import dx

import firegoee as fg


def squared(t, x, u):
    return (x[0] if x.ufl_shape else x) ** 2 * dx


GOALS = fg.FullCost(), fg.Goal(squared, 0, 0.5)


@cache
def case(name, cells, *arguments):
    return getattr(manufactured, name)(cells, *arguments)


@cache
def exact(name, *arguments):
    fine = case(name, 16, *arguments)
    return np.array([fine.exact_cost(), fine.exact(squared, 0, 0.5)])


def grid(problem, steps, time_degree=1):
    return fg.Grid(problem.mesh, np.linspace(0, 1, steps + 1), time_degree=time_degree)


def errors(name, cells, steps, *arguments, time_degree=1):
    """For both goals: the true error, and the estimates in time and in space."""
    problem = case(name, cells, *arguments).problem
    solution = fg.solve(problem, grid(problem, steps, time_degree))
    found = [fg.estimate(solution, goal) for goal in GOALS]
    values, time, space = np.array([(e.value, e.time_error, e.space_error) for e in found]).T
    return exact(name, *arguments) - values, time, space


def assert_effective(true, time, space, least, most):
    assert least <= np.min((time + space) / true) <= np.max((time + space) / true) <= most


def test_second_order_in_time():
    coarse, fine = (errors("quadratic", 64, steps, 1) for steps in (8, 16))
    assert np.log2(coarse[0] / fine[0]) == pytest.approx(2, abs=0.05)
    assert_effective(*fine, 0.95, 1.05)


@pytest.mark.parametrize(
    "name",
    [
        "quadratic",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("quadratic_dirichlet", "stokes")),
    ],
)
def test_fourth_order_in_space(name):
    coarse, fine = (errors(name, cells, 24) for cells in (8, 16))
    assert np.log2((coarse[0] - coarse[1]) / (fine[0] - fine[1])) == pytest.approx(4, abs=0.4)
    assert_effective(fine[0] - fine[1], 0, fine[2], 0.7, 1.4)


@pytest.mark.slow
def test_quadratic_elements_in_3d():
    true, time, space = errors("quadratic", 6, 12, 3)
    assert_effective(true - time, 0, space, 0.7, 1.4)


@pytest.mark.parametrize(
    ("cells", "steps", "time_degree"),
    [(400, 16, 1), (16, 64, 1), (100, 32, 0)],
    ids=["time", "space", "implicit Euler"],
)
@pytest.mark.slow
def test_effectivity_with_a_storage(cells, steps, time_degree):
    assert_effective(*errors("enthalpy", cells, steps, 1, time_degree=time_degree), 0.9, 1.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["system", "actuators", "terminal_cost", "bilinear", "moving_dirichlet", "bounded"]
)
def test_the_time_estimate_predicts_what_shorter_steps_change(name):
    problem = case(name, 8 if name == "bounded" else 4).problem
    steps = (64, 192) if name == "terminal_cost" else (32, 96)  # its layer must be resolved
    for goal in GOALS:
        coarse, fine = (fg.estimate(fg.solve(problem, grid(problem, n)), goal) for n in steps)
        assert 0.8 <= (coarse.time_error - fine.time_error) / (fine.value - coarse.value) <= 1.25


@pytest.mark.parametrize(
    ("name", "arguments", "budget"),
    [
        ("quadratic", (), 40_000),
        ("enthalpy", (1,), 4000),
        pytest.param("stokes", (), 40_000, marks=pytest.mark.slow),
    ],
)
def test_effectivity_on_adapted_grids(name, arguments, budget):
    problem = case(name, 4, *arguments).problem
    found = fg.adapt(problem, grid(problem, 4), GOALS[1], max_dofs=budget).estimate
    assert len(set(found.grid.interval_dofs)) > 1
    assert 0.8 <= found.error / (exact(name, *arguments)[1] - found.value) <= 1.25


@pytest.mark.parametrize(
    ("name", "share", "most"),
    [("heated_end", 0.002, 1500), ("catalytic_rod", 0.002, 1000), ("string", 0.02, 3000)],
)
def test_few_unknowns_reach_a_true_tolerance(name, share, most):
    """Implicit Euler needs over ten times the `most` allowed here."""
    known = getattr(unfamiliar, name)()
    result = known.adapt(share, time_degree=1)
    assert result.stopped == "tolerance" and result.solution.grid.dofs <= most
    assert result.estimate.value == pytest.approx(known.exact, rel=share)


@pytest.mark.slow
@pytest.mark.parametrize("make", unfamiliar.CASES, ids=lambda make: make.__name__)
@pytest.mark.parametrize("share", [0.1, 0.02])
def test_a_claimed_tolerance_is_true(make, share):
    known = make()
    result = known.adapt(share, time_degree=1)
    assert result.stopped == "tolerance"
    assert result.estimate.value == pytest.approx(known.exact, rel=1.25 * share)
