import numpy as np
import pytest
from cases import grid_for, paper_grid, paper_problem, rod
from firedrake import Constant, dx, grad, inner
from firedrake.petsc import PETSc

import firegoee as fg


def test_a_stalled_iteration_falls_back_to_the_direct_solver():
    problem, grid = paper_problem("unstable"), paper_grid(1)
    starved = fg.solve(problem, grid, solver_parameters={"ksp_max_it": 1})
    assert starved.stats.linear_solver == "direct"
    assert starved.cost == pytest.approx(fg.solve(problem, grid).cost, rel=1e-9)


def test_options_by_prefix(capsys):
    problem, database = rod(), PETSc.Options()
    database["mine_pc_type"] = "cholesky"
    try:
        solution = fg.solve(
            problem,
            grid_for(problem),
            options_prefix="mine",
            solver_parameters={"snes": {"monitor": None}},
        )
    finally:
        del database["mine_pc_type"]
    assert solution.stats.linear_solver == "direct"
    assert "Newton" in capsys.readouterr().out


def test_a_useless_preconditioner_raises():
    with pytest.raises(fg.SolverError, match="relative residual"):
        fg.solve(
            paper_problem("heat"),
            paper_grid(1),
            solver_parameters={"pc_type": "none", "ksp_max_it": 3},
        )


def test_failure_carries_history_and_last_iterate():
    with pytest.raises(fg.SolverError, match="did not converge in 2 iterations") as caught:
        fg.solve(
            paper_problem("quasilinear"), paper_grid(1, 5), solver_parameters={"snes_max_it": 2}
        )
    error = caught.value
    assert len(error.history) == 3 and error.history[-1].residual > 1e-6
    assert np.abs(error.iterate.states[0].dat.data_ro).max() > 0
    with pytest.raises(fg.InputError, match="failed solve"):
        fg.estimate(error.iterate, fg.FullCost())


def test_newton_starts_from_the_guess():
    problem, grid = paper_problem("quasilinear"), paper_grid(2, 10)
    cold = fg.solve(problem, grid)
    assert fg.solve(problem, grid, guess=cold).stats.newton_iterations == 0
    warm = fg.solve(problem, grid, guess=fg.solve(problem, paper_grid(1, 5)))
    assert warm.cost == pytest.approx(cold.cost, rel=1e-8)


def growing_at(rate, **changes):
    rate = Constant(rate)
    return rod(
        dynamics=lambda t, x, u, v: (inner(grad(x), grad(v)) - rate * x * v - u * v) * dx,
        dirichlet=None,
        **changes,
    )


def test_a_singular_step_is_handled_if_the_control_can_make_up_for_it():
    # With k = 1/4 the step reads 0 = u, and leaves x free to meet its target.
    problem = growing_at(4)
    assert fg.solve(problem, fg.Grid(problem.mesh, [0, 0.25])).cost == pytest.approx(0, abs=1e-15)


def test_a_singular_step_is_named_otherwise():
    problem = growing_at(4, initial=1, control=fg.Distributed(lower=0, upper=0))
    with pytest.raises(fg.SolverError, match=r"singular .* interval \[0.1, 0.35\]"):
        fg.solve(problem, fg.Grid(problem.mesh, [0, 0.1, 0.35]))


def test_a_singular_step_of_the_plant_is_named():
    problem = growing_at(4)
    feedback = fg.Controller(problem, 1, 0.5, refine="none").step(0, 1)
    with pytest.raises(fg.SolverError, match=r"plant .* singular .* \[0, 0.25\]"):
        fg.Plant(problem, substeps=2).advance(feedback)


def test_a_cost_without_a_minimum_raises():
    problem = rod(cost=lambda t, x, u: (1e-3 * u**2 - (x - 1) ** 2) * dx)
    with pytest.raises(fg.SolverError, match="not convex"):
        fg.solve(problem, grid_for(problem))


def test_a_kink_is_not_mistaken_for_a_quadratic():
    problem = rod(cost=lambda t, x, u: (abs(x - 1) + u**2) * dx, initial=2, dirichlet=None)
    # While x > 1 the adjoint is the time to go, so u = -(1 - t) / 2 at each interval's start.
    controls = fg.solve(problem, grid_for(problem, 2)).controls
    assert [u.dat.data_ro.mean() for u in controls] == pytest.approx([-0.5, -0.25])
