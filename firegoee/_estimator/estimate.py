"""The secondary system L''χ = -I', and the estimate built on it."""

from collections.abc import Sequence
from functools import cached_property

import firedrake
import numpy as np

from firegoee import _checks, _parallel
from firegoee._errors import InputError, SolverError
from firegoee._estimator.space import cell_indicators
from firegoee._estimator.time import interval_indicators
from firegoee._grid.grid import PerInterval
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._problem.goals import Quantity, check_goal
from firegoee._solvers.solution import Solution, Trajectory


class Estimate:
    """The error in a goal: `time_error + space_error` approximates `exact - value`.

    `time_indicators` and `space_indicators` split the two by interval, and `cell_indicators`
    splits the space error by cell. All are signed. `secondary` holds the solution of
    L''χ = -I': its states, controls and adjoints are the paper's v, q and z.
    """

    def __init__(
        self,
        goal: Quantity,
        value: float,
        secondary: Trajectory,
        time_indicators: np.ndarray,
        cells: dict[int, np.ndarray],
    ) -> None:
        self.goal, self.value, self.secondary, self.grid = goal, value, secondary, secondary.grid
        self._cells = cells
        self.time_indicators = time_indicators
        self.space_indicators = np.array(_parallel.joined(part.sum() for part in cells.values()))
        self.time_error = float(self.time_indicators.sum())
        self.space_error = float(self.space_indicators.sum())

    @property
    def error(self) -> float:
        return self.time_error + self.space_error

    @cached_property
    def cell_indicators(self) -> Sequence[firedrake.Function]:
        """One DG0 Function per interval."""
        grid, cells = self.grid, self._cells
        return PerInterval(
            len(grid.times) - 1,
            grid.local_intervals,
            lambda i: grid._link(grid._meshes[i]).cell_function(cells[i], "indicator"),
        )

    def __repr__(self) -> str:
        return (
            f"<Estimate of {self.goal} = {self.value:.8g}: time error {self.time_error:+.2e}, "
            f"space error {self.space_error:+.2e}>"
        )


def estimate(solution: Solution, goal: Quantity) -> Estimate:
    """Estimate the goal's discretisation error. The ends of its support must be grid points."""
    _checks.instance(solution, Solution, "`solution`", "the result of solve")
    check_goal(goal)
    discretisation, y, newton = solution._discretisation, solution._y, solution._newton
    if not newton.has_converged:
        raise InputError("This is the last iterate of a failed solve; its error has no estimate.")
    shares = discretisation.goal_shares(goal)
    taped_goal = TapedFunctional(discretisation, shares, y)
    rhs = -taped_goal.derivative()
    if not np.isfinite(taped_goal.value + _parallel.norm(rhs)):
        raise InputError("The goal is NaN or infinite at the solution. Check its integrand.")
    linear = newton.ready_linear_solver()
    try:
        chi = linear.solve(rhs, min(100 * newton.options.rtol, 1e-4))
    except SolverError as error:
        raise SolverError(
            f"The secondary system failed. {error}", newton.history, solution
        ) from None
    secondary, free = Trajectory(discretisation, chi), linear.free
    result = Estimate(
        goal,
        taped_goal.value,
        secondary,
        interval_indicators(solution, secondary, shares, discretisation.goal_support(goal), free),
        cell_indicators(discretisation, shares, y, chi, free),
    )
    if not np.isfinite(result.error):
        raise InputError(
            "The forms are NaN or infinite between the grid's time points or quadrature points, "
            "so the error cannot be estimated. Check the data."
        )
    return result
