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
    """The error in a goal: `time_error + space_error` approximates `exact - value`.

    `time_indicators` and `space_indicators` split the two by interval, and `cell_indicators`
    splits the space error by cell. All are signed. `secondary` holds the solution of
    L''χ = -I': its states, controls and adjoints are the paper's v, q and z.
    """

    def __init__(self, secondary: Secondary) -> None:
        self.goal, self.value = secondary.goal, secondary.taped_goal.value
        self.secondary, self.grid = Trajectory(secondary.point), secondary.solution.grid
        self._core = secondary.indicators
        self.time_indicators, self.space_indicators, _ = secondary.indicators
        self.time_error = float(self.time_indicators.sum())
        self.space_error = float(self.space_indicators.sum())

    @property
    def error(self) -> float:
        return self.time_error + self.space_error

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
        return (
            f"<Estimate of {self.goal} = {self.value:.8g}: time error {self.time_error:+.2e}, "
            f"space error {self.space_error:+.2e}>"
        )


def estimate(solution: Solution, goal: Quantity) -> Estimate:
    """Estimate the goal's discretisation error. The ends of its support must be grid points."""
    _checks.instance(solution, Solution, "`solution`", "the result of solve")
    check_goal(goal)
    if not core(solution).has_converged:
        raise InputError("This is the last iterate of a failed solve; its error has no estimate.")
    return Estimate(Secondary(solution, goal))
