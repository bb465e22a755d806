"""The estimate of a goal's error, as the user sees it."""

from collections.abc import Sequence
from functools import cached_property

import firedrake

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.secondary import Secondary
from firegoee._faces import Face, core
from firegoee._grid.grid import PerInterval
from firegoee._problem.goals import Quantity, check_goal
from firegoee._solving.solution import Solution, Trajectory


class Estimate(Face[Indicators]):
    """The discretisation error in a goal, as `estimate` returns it.

    All errors are signed, and in the goal's units.

    Attributes
    ----------
    value : float
        The goal on this grid. The exact one is about `value + error`.
    time_error, space_error, reduction_error, error : float
        The parts that the time steps, the meshes and a reduced basis cause, and their sum.
    time_indicators, space_indicators : array
        The first two, for each interval.
    secondary
        The solution of L''χ = -I'. Its `states`, `controls` and `adjoints` are v, q and z.
    goal, grid
        What was estimated, and where.

    Examples
    --------
    >>> found = fg.estimate(fg.solve(problem, fg.Grid(mesh, [0, 0.5, 1])), fg.FullCost())
    >>> worst_interval = abs(found.time_indicators).argmax()
    """

    def __init__(self, secondary: Secondary) -> None:
        self.goal, self.value = secondary.goal, secondary.taped_goal.value
        self.secondary, self.grid = Trajectory(secondary.point), secondary.solution.grid
        self._core = secondary.indicators
        self.time_indicators, self.space_indicators, _ = secondary.indicators
        self.time_error = float(self.time_indicators.sum())
        self.space_error = float(self.space_indicators.sum())
        self.reduction_error = float(secondary.reduction_errors().sum())

    @property
    def error(self) -> float:
        return self.time_error + self.space_error + self.reduction_error

    @cached_property
    def cell_indicators(self) -> Sequence[firedrake.Function]:
        """One DG0 Function per interval."""
        grid, cells = core(self.grid), self._core.cells
        return PerInterval(
            len(grid.times) - 1,
            grid.local_intervals,
            lambda i: grid.base.to(grid.meshes[i]).cell_function(cells[i], "indicator"),
        )

    def __repr__(self) -> str:
        of_basis = f", reduction error {self.reduction_error:+.2e}" * bool(self.reduction_error)
        return (
            f"<Estimate of {self.goal} = {self.value:.8g}: time error {self.time_error:+.2e}, "
            f"space error {self.space_error:+.2e}{of_basis}>"
        )


def estimate(solution: Solution, goal: Quantity) -> Estimate:
    """Estimate the discretisation error in a goal, by dual-weighted residuals.

    It is no bound, and can be far off on a coarse grid. `adapt` checks it by refinement.

    Parameters
    ----------
    solution : Solution
    goal : TruncatedCost, FullCost or Goal
        Its ends must be points of the solution's grid.

    Returns
    -------
    Estimate

    Raises
    ------
    InputError
        If an end of the goal is no grid point.
    SolverError
        If the secondary system cannot be solved, as when many plans are optimal.

    Examples
    --------
    >>> solution = fg.solve(problem, fg.Grid(mesh, [0, 0.25, 0.5, 1]))
    >>> found = fg.estimate(solution, fg.TruncatedCost(0.5))
    >>> better = found.value + found.error
    """
    _checks.instance(solution, Solution, "`solution`", "the result of solve")
    check_goal(goal)
    if not core(solution).has_converged:
        raise InputError("This is the last iterate of a failed solve; its error has no estimate.")
    return Estimate(Secondary(solution, goal))
