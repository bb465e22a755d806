"""Solving the optimal control problem on one grid."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

from firedrake.petsc import PETSc

from firegoee import _clock, _parallel
from firegoee._assembly.model import model_of
from firegoee._errors import SolverError
from firegoee._faces import core
from firegoee._grid.grid import Grid, checked_grid
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.options import Options
from firegoee._optimisation import diagnosis
from firegoee._optimisation.guess import Guess, guess_for
from firegoee._optimisation.lateness import Patience
from firegoee._optimisation.newton import Newton
from firegoee._optimisation.solution import Solution
from firegoee._optimisation.violations import described
from firegoee._problem.problem import Problem


def solve(
    problem: Problem,
    grid: Grid,
    *,
    guess: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Solution:
    """Find a local minimiser on the grid, or raise `SolverError`.

    Newton's method starts from `guess`: a solution on any grid, or a control, given as a number,
    a sequence with an entry per component, an expression, or a function of `t` that returns one
    of those. By default it starts from the initial state with no control.
    """
    model, spacetime = model_of(problem), checked_grid(grid)
    options = Options(solver_parameters, options_prefix)
    start = guess_for(model.problem, guess)
    discretisation = Discretisation(model, spacetime, model.initial_state(model.problem.initial))
    solution = minimise(problem, discretisation, options, start)
    check_feasible(solution)
    return solution


def check_feasible(solution: Solution) -> None:
    optimum = core(solution)
    if optimum.violations:
        remedy = "Widen the limit or the control's bounds, or give the constraint a `penalty`."
        raise SolverError(
            f"{described(optimum.violations)} {remedy}", optimum.newton.history, solution
        )


def minimise(
    problem: Problem,
    discretisation: Discretisation,
    options: Options,
    guess: Guess | None,
    patience: Patience | None = None,
) -> Solution:
    """Where hard constraints cannot be met, it finds their least violation."""
    began, guess = perf_counter(), guess or Guess()
    PETSc.garbage_cleanup(_parallel.time_comm())  # under MPI, dropped factors wait for this
    y = guess.on(discretisation)
    discretisation.make_admissible(y)
    lagrangian = TapedFunctional(discretisation, discretisation.intervals, y)
    _clock.check()
    newton = Newton(lagrangian, options, is_warm=guess.has_adjoint)
    try:
        newton.run(patience)
    except SolverError as error:
        message = str(error) + diagnosis.singular_steps(lagrangian)
        message += diagnosis.kinks_of(discretisation.model)
        iterate = Solution(problem, newton, perf_counter() - began)
        raise SolverError(message, newton.history, iterate) from None
    if options.report and newton.has_converged and _parallel.is_root():
        print(f"  Newton converged in {len(newton.history) - 1} iterations")
    solution = Solution(problem, newton, perf_counter() - began)
    if newton.has_converged:
        diagnosis.check_solution(lagrangian)
    return solution
