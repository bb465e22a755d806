"""The settings of the adaptive loop, and its choice of the next grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firegoee import _checks, _parallel
from firegoee._adaptivity.marking import Marking
from firegoee._adaptivity.refinement import (
    Budget,
    Indicators,
    Refinement,
    refine_space,
    refine_time,
    split_points,
)
from firegoee._errors import InputError
from firegoee._grid.grid import Grid

DEFAULT_MAX_DOFS = 20_000
DEFAULT_MAX_TIMES = 257
_DIRECTIONS = {"time": ("time",), "space": ("space",), "both": ("time", "space"), "none": ()}

Choice = Callable[[float, float], str]


def larger_error(time_error: float, space_error: float) -> str:
    return "time" if time_error > space_error else "space"


@dataclass
class Strategy:
    refine: str
    tolerance: float | None
    max_dofs: int | None
    max_times: int | None
    deadline: float | None
    mark_time: Marking
    mark_space: Marking
    choose: Choice
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if self.refine not in _DIRECTIONS:
            raise InputError(f'`refine` is {self.refine!r}; use "time", "space", "both" or "none".')
        self.directions = _DIRECTIONS[self.refine]
        for name in ("tolerance", "deadline", "sample_time"):
            if getattr(self, name) is not None:
                setattr(self, name, _checks.positive(getattr(self, name), name))
        if self.max_dofs is not None:
            most = _checks.MAX_DOFS * _parallel.time_comm().size
            self.max_dofs = _checks.count(self.max_dofs, "max_dofs", most=most)
        if self.max_times is not None:
            self.max_times = _checks.count(self.max_times, "max_times", most=_checks.MAX_TIMES)
        for name in ("mark_time", "mark_space", "choose"):
            if not callable(getattr(self, name)):
                raise InputError(f"`{name}` must be callable, such as Doerfler(fraction=0.5).")

    def budget(self, start: Grid) -> Budget:
        """The user's budget, completed by defaults where it would not end the loop."""
        for name, given, needed, unit in (
            ("max_dofs", self.max_dofs, start.dofs, "unknowns"),
            ("max_times", self.max_times, len(start.times), "time points"),
        ):
            if given is not None and given < needed:
                raise InputError(
                    f"{name} = {given} is below the starting grid's {needed} {unit}, the goal's "
                    "ends included. Raise the budget or start from a coarser grid."
                )
        if self.max_dofs is not None:
            return Budget(self.max_dofs, self.max_times or _checks.MAX_TIMES)
        if self.refine == "time":
            default = max(DEFAULT_MAX_TIMES, 2 * len(start.times))
            return Budget(_checks.MAX_DOFS, self.max_times or default)
        return Budget(max(DEFAULT_MAX_DOFS, 2 * start.dofs), self.max_times or _checks.MAX_TIMES)

    def _reducible(self, grid: Grid, indicators: Indicators) -> Indicators:
        divisible = ~np.isnan(split_points(grid.times, self.sample_time))
        return indicators._replace(time=indicators.time * divisible)

    def reducible_error(self, grid: Grid, indicators: Indicators) -> float:
        return sum(map(self._reducible(grid, indicators).size, self.directions))

    def is_accurate(self, indicators: Indicators) -> bool:
        return sum(map(indicators.size, self.directions)) <= (self.tolerance or 0.0)

    def refined(self, grid: Grid, indicators: Indicators, budget: Budget) -> tuple[Refinement, str]:
        """The next grid and the direction in which it is finer."""
        directions, points = list(self.directions), split_points(grid.times, self.sample_time)
        indicators = self._reducible(grid, indicators)
        if len(directions) == 2:
            first = self.choose(indicators.size("time"), indicators.size("space"))
            if first not in directions:
                raise InputError(f'`choose` returned {first!r}, not "time" or "space".')
            directions.sort(key=lambda direction: direction != first)
        blocked = None
        for direction in directions:
            # With one direction exhausted, polishing a far smaller error gains nothing.
            if blocked and indicators.size(direction) < 0.1 * indicators.size(directions[0]):
                break
            if direction == "time":
                result = refine_time(grid, indicators, self.mark_time, budget, points)
            else:
                result = refine_space(grid, indicators, self.mark_space, budget)
            if result.grid is not None:
                return result, direction
            blocked = blocked or result.limit
        return Refinement(None, blocked), directions[0]

    def is_spent(self, grid: Grid, budget: Budget, share: float) -> str | None:
        """The budget of which the grid uses at least `share`, if that ends the loop."""
        if grid.dofs >= share * budget.max_dofs:
            return "max_dofs"
        if self.refine == "time" and len(grid.times) >= np.floor(share * budget.max_times):
            return "max_times"
        return None
