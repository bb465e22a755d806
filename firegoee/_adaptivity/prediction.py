"""Greedy refinement of time and space at once, for errors of O(k^p) and O(h^q). It is our default.

Every possible split is ranked by the error that it saves per unknown that it adds. The next grid
takes the best of them, until it should be accurate enough or has grown as far as can be foreseen.
"""

from bisect import bisect_left
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from firegoee._adaptivity.marking import TIE, levelled
from firegoee._adaptivity.splitting import (
    Budget,
    Instants,
    Refinement,
    all_cells,
    with_halved_cells,
)
from firegoee._estimator.indicators import Indicators
from firegoee._grid.spacetime import SpaceTime

_PARTS = 4  # the most that one cycle splits an interval into
_HALVINGS = 2  # of a cell's size, in one cycle
_GROWTH = 2.5  # of the unknowns, in one cycle
_LAST_GROWTH = 3.5  # in a cycle that should be the last
FULL = 0.9  # the last few unknowns of a budget are not worth another solve
_MINOR = 0.03  # of the best split that the budget of times forbids; lesser ones gain nothing
_FILLED = 0.96, 0.98  # of the budget: a trimmed grid that is full enough, and the aim of a trial


class Aim(NamedTuple):
    """The error that is enough, and a size of grid that is known not to be excessive."""

    error: float = 0.0
    familiar_dofs: float = 0.0


class _Ranking:
    """The splits, best first. Methods tell the outcome of taking the first `count` of them."""

    def __init__(
        self,
        grid: SpaceTime,
        sizes: Indicators,
        directions: Collection[str],
        instants: Instants,
        spare_times: float,
    ) -> None:
        self._grid, self._instants = grid, instants
        self._time = sizes.time * ("time" in directions)
        cells, self._intervals = all_cells(grid, sizes.cells)
        # Errors of opposite sign cancel within an interval; expect as much on the next grid.
        self._cells = cells * ("space" in directions) * sizes.size("space") / (cells.sum() or 1)
        self._children = 2**grid.base.mesh.dimension
        self._dofs_per_cell = grid.interval_dofs / np.bincount(self._intervals)

        # What is left of the error after an interval's nth cut, and after a halving.
        left = np.arange(1.0, _PARTS + 2) ** -grid.scheme.order
        self._left, self._halved = left, 0.5**grid.space_order

        cuts, saved = np.arange(1, _PARTS)[:, None], -np.diff(left)
        in_time = self._time * saved[:-1, None] / grid.interval_dofs * (cuts <= instants.room)
        added = (self._children - 1) * self._dofs_per_cell[self._intervals]
        decline = self._halved / self._children
        in_space = (
            (1 - self._halved) * self._cells / added * decline ** np.arange(_HALVINGS)[:, None]
        )
        gains = levelled(np.append(in_time, in_space))
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        is_time = order < in_time.size
        allowed = ~is_time | (np.cumsum(is_time) <= spare_times)
        self.limit = None if allowed.all() else "max_times"
        allowed &= gains[order] >= _MINOR * gains[order[~allowed]].max(initial=0)
        # Nor is a split worth taking now if far better ones will be open to the next cycle.
        next_best = max(in_time[-1].max() * saved[-1], in_space[-1].max() * decline)
        allowed &= gains[order] >= min(next_best, gains[order[allowed]].max(initial=0)) * (
            1 - 10 * TIE
        )
        self._is_time, order = is_time[allowed], order[allowed]
        self._targets = np.where(
            self._is_time, order % len(self._time), (order - in_time.size) % len(cells)
        )

    def __len__(self) -> int:
        return len(self._targets)

    def _splits(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each interval's parts, and each cell's halvings."""
        targets, is_time = self._targets[:count], self._is_time[:count]
        return (
            1 + np.bincount(targets[is_time], minlength=len(self._time)),
            np.bincount(targets[~is_time], minlength=len(self._cells)),
        )

    def error(self, count: int) -> float:
        parts, halvings = self._splits(count)
        return float(self._time @ self._left[parts - 1] + self._cells @ self._halved**halvings)

    def dofs(self, count: int) -> float:
        """Without what conformity adds."""
        parts, halvings = self._splits(count)
        cells = np.bincount(self._intervals, self._children**halvings)
        return float(parts @ (cells * self._dofs_per_cell))

    def reaching(self, error: float) -> int:
        return bisect_left(range(len(self)), True, key=lambda n: self.error(n) <= error)

    def within(self, dofs: float) -> int:
        beyond = dofs * (1 + 1e-9)
        return bisect_left(range(len(self)), True, key=lambda n: self.dofs(n + 1) > beyond)

    def refinement(self, count: int) -> Refinement:
        parts, halvings = self._splits(count)
        grid = with_halved_cells(self._grid, halvings, self._intervals)
        direction = "space" if parts.max() == 1 else "both" if halvings.any() else "time"
        return Refinement(grid.with_times(self._instants.points(parts)), direction)


def refined(
    grid: SpaceTime,
    sizes: Indicators,
    directions: Collection[str],
    budget: Budget,
    instants: Instants,
    aim: Aim,
) -> Refinement:
    ranking = _Ranking(grid, sizes, directions, instants, budget.max_times - len(grid.times))
    if not len(ranking):
        return Refinement(None, limit=ranking.limit)
    most = max(ranking.reaching(aim.error), 1)
    wanted = min(ranking.dofs(most), budget.max_dofs)
    if wanted > max(_LAST_GROWTH * grid.dofs, aim.familiar_dofs):
        # Equal factors up to the budget, so that no cycle is left with a sliver.
        ratio = budget.max_dofs / grid.dofs
        growth = min(_GROWTH, ratio ** (1 / np.ceil(np.log(ratio) / np.log(_LAST_GROWTH))))
        most = max(ranking.within(growth * grid.dofs), 1)
    return _filling(ranking, most, grid.dofs, budget.max_dofs)


def _filling(ranking: _Ranking, most: int, dofs: int, max_dofs: float) -> Refinement:
    """The first `most` splits, or about as many as fit."""
    best, fitting, excessive = Refinement(None, limit="max_dofs"), 0, most + 1
    count = min(most, max(ranking.within(max_dofs), 1))
    while fitting < count < excessive:
        trial = ranking.refinement(count)
        assert trial.grid is not None
        if trial.grid.dofs > max_dofs:
            excessive = count
        elif count == most:
            return trial
        else:
            best, fitting = trial._replace(limit="max_dofs"), count
            if trial.grid.dofs >= _FILLED[0] * max_dofs:
                break
        share = (_FILLED[1] * max_dofs - dofs) / max(trial.grid.dofs - dofs, 1)
        count = ranking.within(dofs + share * (ranking.dofs(count) - dofs))
        count = min(max(count, fitting + 1), excessive - 1)
    return best
