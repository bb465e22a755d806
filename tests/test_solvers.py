import re
from types import MappingProxyType

import numpy as np
import pytest
from cases import grid_for, marker, paper_grid, paper_problem, rod
from firedrake import Constant, SpatialCoordinate, UnitIntervalMesh, ds, dx, grad, inner
from firedrake.petsc import PETSc
from scipy import sparse

import firegoee as fg
from firegoee._factor import Compressed, Singular, factorised
from firegoee._optimisation import active_set


def test_a_stalled_iteration_falls_back_to_the_direct_solver():
    problem, grid = paper_problem("unstable"), paper_grid(2)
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


def test_a_saddle_of_a_quadratic_cost_is_not_called_a_minimum():
    problem = rod(cost=lambda t, x, u: ((x - 1) ** 2 - 15 * x**2 + x.dx(0) ** 2 + 1e-3 * u**2) * dx)
    with pytest.raises(fg.SolverError, match="not convex"):
        fg.solve(problem, grid_for(problem))


def test_a_penalty_term_does_not_hide_the_other_equations():
    mesh = UnitIntervalMesh(8)
    penalised = rod(
        mesh=mesh,
        dynamics=lambda t, x, u, v: (
            (0.1 * inner(grad(x), grad(v)) - u * v) * dx + 1e14 * (x - 2) * v * ds
        ),
        dirichlet=None,
    )
    grid = grid_for(penalised)
    expected = fg.solve(rod(mesh=mesh, dirichlet={"on_boundary": 2}), grid).cost
    stale = fg.solve(rod(mesh=mesh, dirichlet={"on_boundary": 2}, initial=5), grid)
    assert fg.solve(penalised, grid, guess=stale).cost == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_tiny_cells_neither_hide_a_residual_nor_stop_the_solver():
    problem = rod()
    grid = grid_for(problem, 2)
    for level in range(3, 24):
        grid = grid.refined(
            {
                i: marker(grid.meshes[i], lambda X, h=2.0**-level: abs(X[0] - 0.5) < h)
                for i in (0, 1)
            }
        )
        if level == 12:
            expected = fg.solve(problem, grid).cost
    stale = fg.solve(rod(mesh=problem.mesh, initial=1e-3), grid)
    assert fg.solve(problem, grid, guess=stale).cost == pytest.approx(expected, rel=1e-7)


def test_a_loose_tolerance_still_solves_the_secondary_system():
    problem, goal = rod(), fg.TruncatedCost(0.5)
    tight = fg.solve(problem, grid_for(problem))
    loose = fg.solve(problem, grid_for(problem), guess=tight, solver_parameters={"snes_rtol": 0.1})
    assert fg.estimate(loose, goal).error == pytest.approx(fg.estimate(tight, goal).error, rel=1e-2)


@pytest.mark.parametrize(("bound", "cost"), [(5, 0.14377929018), (1, 0.85644867722)])
def test_bounded_bilinear_control(bound, cost):
    """The costs are L-BFGS-B's, on the same discretisation written in NumPy."""
    mesh = UnitIntervalMesh(8)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) - u * x * v) * dx,
        lambda t, x, u: ((x - 2 - SpatialCoordinate(mesh)[0]) ** 2 + 0.01 * u**2) * dx,
        initial=1,
        control=fg.Distributed(lower=-bound, upper=bound),
    )
    assert fg.solve(problem, grid_for(problem, 40, 2)).cost == pytest.approx(cost, rel=1e-9)


def test_the_interior_point_method_reaches_the_reference_cost(monkeypatch):
    monkeypatch.setattr(active_set, "_MAX_CHANGES", 0)
    solution = fg.solve(paper_problem("heat", lower=0, upper=20), paper_grid(2))
    assert solution.cost == pytest.approx(18.24215658, rel=1e-8)


def test_narrow_bounds_are_solved_from_a_bad_guess():
    def heated_to(level):
        level = Constant(level)
        return rod(
            dynamics=lambda t, x, u, v: 0.1 * inner(grad(x), grad(v)) * dx - u * v * ds(1),
            cost=lambda t, x, u: (x - level) ** 2 * dx + 0.01 * u**2 * ds(1),
            dirichlet={2: 0},
            control=fg.Boundary(1, lower=0, upper=1),
        )

    problem, other = heated_to(1), heated_to(-30)
    grid = grid_for(problem, 100, 2)
    warm = fg.solve(problem, grid, guess=fg.solve(other, grid))
    assert warm.cost == pytest.approx(fg.solve(problem, grid).cost, rel=1e-9)


def solved_with(parameters, **changes):
    problem = rod(**changes)
    return fg.solve(problem, grid_for(problem, 20), solver_parameters=parameters)


def test_options_reach_mumps(capfd):
    solved_with({"pc_type": "lu", "mat_mumps_icntl_14": 77, "ksp_view": "::ascii_info_detail"})
    assert re.search(r"ICNTL\(14\).*77", capfd.readouterr().out)


@pytest.mark.parametrize("package", [{}, {"pc_factor_mat_solver_type": "mumps"}])
@pytest.mark.parametrize("control", [fg.Distributed(), fg.Distributed(upper=2)])
def test_firedrakes_usual_direct_solver(package, control):
    direct = solved_with({"ksp_type": "preonly", "pc_type": "lu"} | package, control=control)
    default, goal = solved_with({}, control=control), fg.TruncatedCost(0.5)
    assert direct.cost == pytest.approx(default.cost, rel=1e-10)
    assert fg.estimate(direct, goal).error == pytest.approx(fg.estimate(default, goal).error)


def test_a_factorisation_that_fails_says_so():
    """PETSc's own LU does not pivot, and the KKT matrix has zeros on its diagonal."""
    without_pivots = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    with pytest.raises(fg.SolverError, match="could not factorise"):
        solved_with(without_pivots | {"ksp_type": "preonly", "pc_factor_zeropivot": 1e3})


@pytest.mark.parametrize("size", [10, 100, 400])
@pytest.mark.parametrize("entry", [0, np.nan])
def test_no_factor_of_a_singular_matrix_is_returned(size, entry):
    diagonal = np.append(np.ones(size - 1), entry)
    matrix = sparse.csr_array((diagonal, np.arange(size), np.arange(size + 1)))
    with pytest.raises(Singular):
        factorised(Compressed.of(matrix))


def test_ksp_atol_ends_linear_solves_early():
    assert solved_with({"ksp_atol": 1e-3}, cells=60).stats.newton_iterations > 1
    read_only = MappingProxyType({"ksp": MappingProxyType({"atol": 1e-50}), "mat_type": "aij"})
    assert solved_with(read_only).stats.newton_iterations == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mat_mumps_icntl_14": 50}, "mat_mumps_icntl_14 has no effect"),
        ({"ksp_rtoll": 1e-3}, "ksp_rtoll has no effect"),
        ({"pc_type": "lu", "pc_gamg_threshold": 0.1}, "pc_gamg_threshold has no effect"),
        ({"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}, "needs the forms"),
        ({"pc_type": "bjacobi", "sub_pc_python_type": "firedrake.MassInvPC"}, "needs the forms"),
        ({"pc_python_type": "no.Such"}, "cannot be imported"),
        ({"mat_type": "nest"}, "not available"),
    ],
)
def test_an_option_that_cannot_work_is_refused(parameters, message):
    with pytest.raises(fg.InputError, match=message):
        solved_with(parameters)


def test_index_limits_are_checked_before_assembling(monkeypatch):
    monkeypatch.setattr("firegoee._checks.MAX_INDEX", 400)
    assert solved_with({}).cost > 0
    with pytest.raises(fg.InputError, match=r"assembled optimality system.* past the size limit"):
        solved_with({"pc_type": "lu"})
