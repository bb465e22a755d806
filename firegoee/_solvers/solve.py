"""Solving the optimal control problem on one grid."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firegoee import _checks, _parallel
from firegoee._errors import InputError, SolverError
from firegoee._grid.grid import Grid, check_grid
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.model import model_of
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._problem.problem import Problem
from firegoee._solvers import diagnosis
from firegoee._solvers.newton import Newton
from firegoee._solvers.options import Options
from firegoee._solvers.solution import Solution, Values


def solve(
    problem: Problem,
    grid: Grid,
    *,
    guess: Solution | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Solution:
    """Find a local minimiser on the grid, or raise `SolverError`.

    Newton's method starts from `guess`, a solution on any grid, or else from the initial
    state with no control.
    """
    model = model_of(problem)
    check_grid(grid)
    options = Options(solver_parameters, options_prefix)
    if guess is not None:
        _checks.instance(guess, Solution, "`guess`", "a Solution")
    discretisation = Discretisation(model, grid, model.initial_state(problem._initial))
    start = None if guess is None else transferred(guess.grid, guess._values, discretisation)
    return minimise(discretisation, options, start)


def minimise(
    discretisation: Discretisation, options: Options, start: np.ndarray | None
) -> Solution:
    began = perf_counter()
    PETSc.garbage_cleanup(_parallel.time_comm())  # under MPI, dropped factors wait for this
    y = _at_rest(discretisation) if start is None else start
    discretisation.make_admissible(y)
    lagrangian = TapedFunctional(discretisation, discretisation.intervals, y)
    newton = Newton(lagrangian, options, is_warm=start is not None)
    try:
        newton.run()
    except SolverError as error:
        message = str(error) + diagnosis.singular_steps(lagrangian)
        iterate = Solution(newton, perf_counter() - began)
        raise SolverError(message, newton.history, iterate) from None
    if options.report and _parallel.is_root():
        print(f"  Newton converged in {len(newton.history) - 1} iterations")
    return Solution(newton, perf_counter() - began)


def _at_rest(discretisation: Discretisation) -> np.ndarray:
    """Zero, but for the initial state held for ever: nonlinear forms may be singular at zero."""
    y, model = np.zeros(discretisation.size), discretisation.model
    if not model.is_quadratic:
        with _parallel.failing_together():
            base = model.space(discretisation.grid._base.mesh)
            state = discretisation.initial.roughly(base.mesh, base.mass)
            for space, part in zip(discretisation.spaces, discretisation.split(y), strict=True):
                part[space.x] = interpolate(state, base.mesh, space.mesh).ravel()
    return y


def transferred(grid: Grid, values: Mapping[int, Values], target: Discretisation) -> np.ndarray:
    """A trajectory on another grid, interpolated to serve as a starting guess."""
    sources = grid._containing(np.array([i.t for i in target.intervals])).tolist()
    fetched = _parallel.fetch(values, sources)
    parts = []
    with _parallel.failing_together():
        for source, space in zip(sources, target.spaces, strict=True):
            mesh, state, control, adjoint, _ = fetched[source]
            if (state.shape[1], control.shape[1]) != (space.components, space.control_components):
                raise InputError("`guess` has other components than the problem.")
            nodal = [state, adjoint] if space.has_actuators else [state, adjoint, control]
            moved = interpolate(np.hstack(nodal), mesh, space.mesh)
            n = space.components
            if not space.has_actuators:
                control = moved[space.vertices.control_nodes, 2 * n :]
            parts += [moved[:, :n].ravel(), control.ravel(), moved[:, n : 2 * n].ravel()]
    return target.join(parts)
