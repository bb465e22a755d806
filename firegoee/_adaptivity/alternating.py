"""The paper's rule: each cycle marks and refines in time or in space."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields

import numpy as np

from firegoee._adaptivity.marking import Doerfler, Marking, Maximum, ranked_marks
from firegoee._adaptivity.splitting import (
    Budget,
    Instants,
    Refinement,
    all_cells,
    with_halved_cells,
)
from firegoee._errors import InputError
from firegoee._estimator.indicators import Indicators
from firegoee._grid.spacetime import SpaceTime

Choice = Callable[[float, float], str]

_MINOR = 0.1  # of the larger error; with that one's budget spent, a smaller is not worth refining
_TRIM = 0.95  # of the marks that should fit, since conformity adds cells


def larger_error(time_error: float, space_error: float) -> str:
    return "time" if time_error > space_error else "space"


@dataclass(frozen=True)
class Alternating:
    mark_time: Marking = Doerfler()  # noqa: RUF009
    mark_space: Marking = Maximum()  # noqa: RUF009
    choose: Choice = larger_error

    def __post_init__(self) -> None:
        for field in fields(self):
            if not callable(getattr(self, field.name)):
                raise InputError(
                    f"`{field.name}` must be callable, such as Doerfler(fraction=0.5)."
                )

    def refined(
        self,
        grid: SpaceTime,
        sizes: Indicators,
        directions: Collection[str],
        budget: Budget,
        instants: Instants,
    ) -> Refinement:
        order = list(directions)
        if len(order) == 2:
            first = self.choose(sizes.size("time"), sizes.size("space"))
            if first not in order:
                raise InputError(f'`choose` returned {first!r}, not "time" or "space".')
            order.sort(key=lambda direction: direction != first)
        blocked = None
        for direction in order:
            if blocked and sizes.size(direction) < _MINOR * sizes.size(order[0]):
                break
            if direction == "time":
                result = self._in_time(grid, sizes, budget, instants)
            else:
                result = self._in_space(grid, sizes, budget)
            if result.grid is not None:
                return result
            blocked = blocked or result.limit
        return Refinement(None, limit=blocked)

    def _in_time(
        self, grid: SpaceTime, sizes: Indicators, budget: Budget, instants: Instants
    ) -> Refinement:
        marked = ranked_marks(sizes.time, self.mark_time)
        marked, limit = marked[instants.room[marked] > 0], None
        fitting = {
            "max_dofs": (
                grid.dofs + np.cumsum(grid.interval_dofs[marked]) <= budget.max_dofs
            ).sum(),
            "max_times": budget.max_times - len(grid.times),
        }
        for name, count in fitting.items():
            if count < len(marked):
                marked, limit = marked[: int(count)], name
        if not len(marked):
            return Refinement(None, limit=limit)
        parts = 1 + np.bincount(marked, minlength=len(sizes.time))
        return Refinement(grid.with_times(instants.points(parts)), "time", limit)

    def _in_space(self, grid: SpaceTime, sizes: Indicators, budget: Budget) -> Refinement:
        cells, intervals = all_cells(grid, sizes.cells)
        marked = ranked_marks(cells, self.mark_space)
        room, limit = budget.max_dofs - grid.dofs, None
        while len(marked):
            finer = with_halved_cells(grid, np.bincount(marked, minlength=len(cells)), intervals)
            growth = finer.dofs - grid.dofs
            if growth == 0:
                break
            if growth <= room:
                return Refinement(finer, "space", limit)
            marked, limit = marked[: int(len(marked) * _TRIM * room / growth)], "max_dofs"
        return Refinement(None, limit=limit)
