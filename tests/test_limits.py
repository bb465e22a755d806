"""Constraints, holds and rates in one solve: against Ipopt's costs, and against exact values."""

from functools import cache

import limited
import numpy as np
import pyadjoint
import pytest
from cases import grid_for, paper_grid, paper_problem, rod, uneven
from firedrake import (
    Constant,
    FiniteElement,
    MeshHierarchy,
    PointEvaluator,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    cos,
    ds,
    dx,
    exp,
    pi,
    sin,
)
from limited import RATES, hot_spot, supply
from manufactured import halves

import firegoee as fg
from firegoee._faces import core
from firegoee._lagrangian.tape import TapedFunctional


def values(functions):
    return np.array([function.dat.data_ro for function in functions])


@pytest.mark.parametrize("name", limited.TABLE)
def test_ipopts_costs(name):
    make, control_times, cost = limited.TABLE[name]
    problem = make()
    solution = fg.solve(problem, limited.grid(problem, control_times=control_times))
    assert solution.cost == pytest.approx(cost, rel=1e-8)
    assert fg.estimate(solution, fg.FullCost()).value == pytest.approx(cost, rel=1e-8)
    if name == "everything":
        u = values(solution.controls)[:, 0]
        assert values(solution.states).max() == pytest.approx(170, abs=1e-8)
        assert u[::2] == pytest.approx(u[1::2], abs=1e-9) and u.sum(axis=1).max() <= 700 + 1e-8
        assert np.abs(np.diff(u[::2], axis=0, prepend=0)).max() <= 2 * 60


@cache
def steered(cells):
    """dolfin-adjoint's example of a time-distributed control, whose optimum is 0.012625."""
    mesh = UnitSquareMesh(cells, cells)
    a, b = SpatialCoordinate(mesh)
    shape = 16 * a * (a - 1) * b * (b - 1)
    return fg.Problem(
        mesh,
        lambda t, x, u, v: (1e-5 * (x.dx(0) * v.dx(0) + x.dx(1) * v.dx(1)) - u * v) * dx,
        lambda t, x, u: (x - shape * sin(pi * t)) ** 2 * dx,
        dirichlet={"on_boundary": 0},
        control=fg.Distributed(rate_cost=5e-4),
    )


def test_a_rate_cost_on_a_field_converges():
    problem = steered(12)
    for steps, share in ((20, 0.02), (40, 0.006)):
        solution = fg.solve(
            problem, fg.Grid(problem.mesh, np.linspace(0, 2, steps + 1), time_degree=1)
        )
        assert solution.cost == pytest.approx(0.012625, rel=share)


def test_a_rate_cost_on_a_field_adapts_to_its_value():
    problem = steered(4)
    grid = fg.Grid(problem.mesh, np.linspace(0, 2, 5), time_degree=1)
    result = fg.adapt(problem, grid, fg.FullCost(), rtol=0.1)
    assert result.stopped == "tolerance"
    assert result.solution.cost == pytest.approx(0.012625, rel=0.1)


def test_a_rate_cost_across_meshes_is_the_l2_norm():
    control = fg.Boundary((1, 3), rate_cost=0.3, previous=2)
    problem = rod(
        mesh=UnitSquareMesh(2, 2),
        dynamics=lambda t, x, u, v: x.dx(0) * v.dx(0) * dx - u * v * ds((1, 3)),
        cost=lambda t, x, u: x**2 * dx,
        dirichlet=None,
        control=control,
    )
    solution = fg.solve(problem, uneven(grid_for(problem, 2)))
    points, weights = np.polynomial.legendre.leggauss(2)
    along = ((np.arange(16)[:, None] + (points + 1) / 2) / 16).ravel()
    places = [(0, s) for s in along] + [(s, 0) for s in along]
    u = [np.full(64, 2.0)] + [
        PointEvaluator(each.function_space().mesh(), places).evaluate(each)
        for each in solution.controls
    ]
    rates = 0.3 / 0.5 * (np.diff(u, axis=0) ** 2).sum() * weights[0] / 32
    running = sum(0.5 * assemble(x**2 * dx) for x in solution.states)
    assert solution.cost == pytest.approx(running + rates, rel=1e-10)


def everything_at_once():
    mesh = UnitSquareMesh(2, 2)
    return rod(
        mesh=mesh,
        element=FiniteElement("CG", mesh.ufl_cell(), 2),
        storage=lambda x: x + x**3,
        control=fg.Distributed(rate_cost=1e-3, previous=0, upper=lambda t: 4 + t),
        constraints=[
            fg.Constraint(lambda t, x, u: x**2 + u * x / 100, upper=0.3),
            fg.Constraint(lambda t, x, u: exp(x) * dx, lower=1, upper=1.3, penalty=2),
        ],
    )


def test_taylor_orders_with_everything_at_once():
    problem = everything_at_once()
    grid = uneven(
        fg.Grid(problem.mesh, np.linspace(0, 1, 5), time_degree=1, control_times=[0.25, 0.75])
    )
    discretisation = core(fg.solve(problem, grid)).discretisation
    y, direction = np.random.default_rng(1).random((2, discretisation.size))
    taped = TapedFunctional(discretisation, discretisation.lagrangian, y)
    orders = pyadjoint.taylor_to_dict(taped.reduced, taped.variables(y), taped.variables(direction))
    assert orders["R1"]["Rate"] == pytest.approx([2] * 3, abs=0.1)
    assert orders["R2"]["Rate"] == pytest.approx([3] * 3, abs=0.1)


def test_a_held_field_is_one_function_on_one_mesh():
    problem = rod()
    grid = uneven(fg.Grid(problem.mesh, np.linspace(0, 1, 5), control_times=[0.5]))
    solution = fg.solve(problem, grid)
    assert solution.grid.control_times.tolist() == [0, 0.5, 1]
    assert solution.grid.meshes[0] is solution.grid.meshes[1] is not solution.grid.meshes[2]
    assert np.ptp(values(solution.controls[:2]), axis=0).max() < 1e-9
    assert grid.with_times([0.1]).control_times.tolist() == [0, 0.5, 1]


def uniform(*constraints, **changes):
    """ẋ = u with a state that is constant in space, and would like to be at one."""
    return rod(cells=2, dirichlet=None, constraints=constraints, **changes)


@pytest.mark.parametrize(
    "constraint",
    [
        fg.Constraint(lambda t, x, u: x, upper=lambda t: t / 2),
        fg.Constraint(lambda t, x, u: x * dx, upper=fg.Series([0, 2], [0, 1])),
        fg.Constraint(lambda t, x, u: -exp(x - t / 2), lower=Constant(-1)),
        fg.Constraint(lambda t, x, u: u, lower=0.5, upper=0.5),
    ],
    ids=["nodes", "mean", "nonlinear", "equality"],
)
def test_the_state_rides_a_limit(constraint):
    problem = uniform(constraint)
    solution = fg.solve(problem, grid_for(problem))
    assert values(solution.states) == pytest.approx(np.outer([1, 2, 3, 4], [1, 1, 1]) / 8, abs=1e-8)


def test_bounds_may_move_and_a_held_value_keeps_them_all():
    problem = uniform(control=fg.Distributed(upper=lambda t: 0.5 - t / 4))
    for control_times, expected in ((None, [7, 6, 5, 4]), ([0.5], [6, 6, 4, 4])):
        grid = fg.Grid(problem.mesh, np.linspace(0, 1, 5), control_times=control_times)
        assert values(fg.solve(problem, grid).controls)[:, 0] == pytest.approx(
            np.divide(expected, 16)
        )


@pytest.mark.parametrize("subdomain", [1, 3, ds(1), "on_boundary"], ids=str)
def test_a_constraint_holds_on_its_subdomain_alone(subdomain):
    limit = fg.Constraint(lambda t, x, u: x, upper=0.5, subdomain=subdomain)
    problem = rod(mesh=halves(4), dirichlet=None, constraints=[limit])
    state = fg.solve(problem, grid_for(problem)).states[-1].dat.data_ro
    a, b = problem.mesh.coordinates.dat.data_ro.T
    rim = (np.minimum(a, b) == 0) | (np.maximum(a, b) == 1)
    inside = {"1": a <= 0.5, "3": b == 0, "on_boundary": rim}.get(str(subdomain), a == 0)
    assert state[inside] == pytest.approx(0.5, abs=1e-8) and state[~inside].min() > 0.6


def test_a_limit_on_the_gradient_holds_in_every_cell():
    problem = rod(constraints=[fg.Constraint(lambda t, x, u: x.dx(0), lower=-2, upper=2)])
    state = fg.solve(problem, grid_for(problem)).states[-1]
    z = problem.mesh.coordinates.dat.data_ro
    assert state.dat.data_ro[z <= 0.375] == pytest.approx(2 * z[z <= 0.375], abs=1e-8)


@pytest.mark.parametrize("radiation", [0, 1e-5])
def test_a_hopeless_constraint_is_named_with_time_and_place(radiation):
    problem = limited.rod(hot_spot(), radiation=radiation, changes={"initial": 250})
    message = r"`hot spot` is missed by \d+.* at t = 120 at the point \(0\.\d+\)"
    with pytest.raises(fg.SolverError, match=message) as caught:
        fg.solve(problem, limited.grid(problem, 10))
    assert not caught.value.iterate.controls[0].dat.data_ro.any()
    with pytest.raises(fg.SolverError, match="`hot spot` is missed"):
        fg.adapt(problem, limited.grid(problem, 4), fg.FullCost(), max_dofs=600)


def test_a_rate_that_cannot_reach_the_bounds_is_named():
    problem = limited.rod(lower=100, max_rate=0.5, previous=0)
    with pytest.raises(fg.SolverError, match=r"`rate of u\[0\]` is missed by 40 at t = 0"):
        fg.solve(problem, limited.grid(problem, 10))


def test_a_limit_that_dirichlet_data_break_is_named():
    problem = rod(constraints=[fg.Constraint(lambda t, x, u: x, lower=0.1)])
    with pytest.raises(fg.SolverError, match=r"missed by 0.1 at t = .* at the point \([01]\)"):
        fg.solve(problem, grid_for(problem))


@pytest.mark.parametrize("level", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_iterations_do_not_grow_with_the_mesh(level):
    free = paper_problem("heat")
    limits = [fg.Constraint(lambda t, x, u: x, upper=5)]
    problem = rod(mesh=free.mesh, dynamics=free.dynamics, cost=free.cost, constraints=limits)
    coarse, fine = (fg.solve(problem, paper_grid(each)) for each in (2, level))
    assert values(fine.states).max() == pytest.approx(5, abs=1e-8)
    assert fine.stats.newton_iterations <= 2 * coarse.stats.newton_iterations
    assert fine.stats.linear_iterations <= 2 * coarse.stats.linear_iterations


WINDOW = fg.TruncatedCost(600)
HOLDS = 0, 120, 240, 600
STUDIES = {
    "state": (lambda: limited.rod(hot_spot()), None),
    "holds": (limited.rod, HOLDS),
    "state and holds": (lambda: limited.rod(hot_spot()), HOLDS),
    "soft": (lambda: limited.rod(hot_spot(penalty=100)), None),
    "rates": (lambda: limited.rod(**RATES), None),
    "supply": (lambda: limited.rod(supply(500), upper=lambda t: 400 - t / 6), None),
}
STUDIED = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (i > 0)) for i, name in enumerate(STUDIES)],
)


@cache
def truth(name):
    """By Richardson's extrapolation, from uniform grids and without any estimate."""
    make, control_times = STUDIES[name]
    problem, found = make(), {}
    for level, steps in ((0, 60), (1, 60), (0, 120)):
        mesh = MeshHierarchy(problem.mesh, level)[-1]
        grid = fg.Grid(
            mesh, np.linspace(0, 1200, steps + 1), time_degree=1, control_times=control_times
        )
        found[level, steps] = fg.estimate(fg.solve(problem, grid), WINDOW).value
    in_time = 2 if name in ("rates", "supply", "soft") else 4 / 3
    coarse = found[0, 60]
    return coarse + 4 / 3 * (found[1, 60] - coarse) + in_time * (found[0, 120] - coarse)


@STUDIED
@pytest.mark.parametrize("time_degree", [0, 1])
def test_effectivity(name, time_degree):
    make, control_times = STUDIES[name]
    problem = make()
    grid = limited.grid(problem, time_degree=time_degree, control_times=control_times)
    found = fg.estimate(fg.solve(problem, grid), WINDOW)
    assert 0.7 <= found.error / (truth(name) - found.value) <= 1.4


@STUDIED
def test_a_claimed_tolerance_is_true(name):
    make, control_times = STUDIES[name]
    problem, rtol = make(), 0.02 if name in ("rates", "supply") else 5e-4
    grid = limited.grid(problem, 4, time_degree=1, control_times=control_times)
    result = fg.adapt(problem, grid, WINDOW, rtol=rtol)
    assert result.stopped == "tolerance"
    assert result.estimate.value == pytest.approx(truth(name), rel=1.25 * rtol)


def test_a_hot_spot_between_the_nodes_is_found():
    """The exact state is `amount * bump`, with its peak of `amount` where no node is."""
    mesh = UnitIntervalMesh(3)
    bump = (1 - cos(2 * pi * SpatialCoordinate(mesh)[0])) / 2
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: -u[0] * bump * v * dx(degree=8),
        lambda t, x, u: (u[0] - 1) ** 2 * dx,
        control=fg.Actuators(1),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=0.9)],
    )
    grid = fg.Grid(mesh, [0, 1])
    assert fg.solve(problem, grid).cost < 0.001
    result = fg.adapt(problem, grid, fg.FullCost(), rtol=0.05)
    assert result.stopped == "tolerance"
    assert result.solution.cost == pytest.approx(0.1**2, rel=0.1)


@pytest.mark.parametrize("time_degree", [0, 1])
def test_a_hot_spot_between_the_time_points_is_found(time_degree):
    """x = u t + sin(2πt) / 2 under a held u. For u = 1/2 its peak is 0.63136."""
    problem = fg.Problem(
        UnitIntervalMesh(1),
        lambda t, x, u, v: -(u[0] + pi * cos(2 * pi * t)) * v * dx,
        lambda t, x, u: (u[0] - 0.6) ** 2 * dx,
        control=fg.Actuators(1),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=0.63136)],
    )
    grid = fg.Grid(problem.mesh, [0, 0.5, 1], time_degree=time_degree, control_times=[0])
    result = fg.adapt(problem, grid, fg.FullCost(), rtol=0.3 - 0.25 * time_degree)
    assert result.stopped == "tolerance"
    assert result.solution.cost == pytest.approx(0.1**2, rel=0.3 - 0.25 * time_degree)


def state(t, x, u):
    return x


REFUSED = {
    "needs `lower`, `upper` or both": lambda: fg.Constraint(state),
    "lower limit 2 is above": lambda: fg.Constraint(state, lower=2, upper=1),
    "`penalty` must be positive": lambda: fg.Constraint(state, upper=1, penalty=0),
    "one line of text": lambda: fg.Constraint(state, upper=1, name="a\nb"),
    "must be a list": lambda: rod(constraints=hot_spot()),
    "'hot spot' is in use": lambda: uniform(hot_spot(), hot_spot()),
    "of x or u": lambda: uniform(fg.Constraint(lambda t, x, u: t, upper=1)),
    "Constraint of its own": lambda: limited.rod(fg.Constraint(lambda t, x, u: u, upper=1)),
    "Drop `subdomain`": lambda: uniform(
        fg.Constraint(lambda t, x, u: x * dx, upper=1, subdomain=1)
    ),
    "cell tag 7": lambda: uniform(hot_spot(subdomain=7)),
    "lower not above the upper": lambda: uniform(hot_spot(0.5, lower=lambda t: t)),
    "cannot be negative": lambda: fg.Actuators(1, max_rate=-1),
    "`rate_cost` has 3 entries": lambda: fg.Actuators(2, rate_cost=[1, 2, 3]),
    "`previous` has shape": lambda: limited.rod(previous=[1, 2, 3]),
    "must lie within": lambda: fg.Grid(limited.mesh(30), [0, 1], control_times=[2]),
    "not a multiple of hold": lambda: fg.Controller(rod(), 1, 0.25, hold=0.1),
    "cannot have a rate cost": lambda: fg.reduced_functional(steered(4), grid_for(steered(4))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(fg.InputError, match=message):
        problem = REFUSED[message]()
        fg.solve(problem, grid_for(problem))
