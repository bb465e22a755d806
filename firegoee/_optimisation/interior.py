"""An interior point method for a Newton step's box, with Mehrotra's and Gondzio's correctors.

Its solves are those of L''. Arrays have a row for the lower and for the upper side, and are in
scaled units.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from firegoee import _clock, _parallel
from firegoee._errors import SolverError

if TYPE_CHECKING:
    from firegoee._optimisation.steps import BoundedStep

_MAX_ITERATIONS = 120
_JAMMED = 0.1  # three steps whose lengths add up to less make way for the next start
_SIDES = np.array([[1.0], [-1.0]])


class _Direction(NamedTuple):
    step: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray
    reach: float  # the length at which it meets the boundary


class InteriorPoint:
    def __init__(self, model: "BoundedStep") -> None:
        self._model, bounds = model, model.bounds
        self._bounds, self._linear, self._unit = bounds, bounds.solver, bounds.unit
        self._pinned = bounds.lower == bounds.upper
        self._limited = np.isfinite([bounds.lower, bounds.upper]) & ~self._pinned
        self._count = max(_parallel.total(int(self._limited.sum())), 1)

    def solve(self) -> np.ndarray | None:
        """The step; None if the method gets nowhere near it."""
        model, nothing = self._model, np.zeros_like(self._model.y)
        slope = model.slope(nothing)
        residual = model.residual(nothing, slope)
        self._best = residual, nothing
        size = model.size or residual
        gaps = list(self._first_gaps(residual, size))
        for gap in gaps:
            self._start(slope, gap, is_blind=gap == gaps[-1])
            with suppress(SolverError):
                self._follow_path(is_last=gap == gaps[-1])
            if self._best[0] <= max(100 * model.accuracy, 1e-6 * min(residual, size)):
                break
        return self._best[1] if self._best[0] <= 0.1 * residual else None

    def _first_gaps(self, residual: float, size: float) -> Iterator[float]:
        """For a step that changes little, for any other, and for one that pays hard penalties."""
        bounds, y = self._bounds, self._model.y
        penalties = (bounds.upper / self._unit)[bounds.is_hard]
        is_paying = _parallel.total(
            bool((y[bounds.positions] > bounds.upper / 10)[bounds.is_hard].any())
        )
        if residual < 1e-3 * size:
            yield residual**2
        if not is_paying:
            size = max(size, residual)
            yield 10 * size**2 / self._count
        typical = _parallel.total(float(penalties.sum())) / self._count
        yield max(typical, 1e4 * size / self._count**0.5) * 10 * size / self._count**0.5

    def _start(self, slope: np.ndarray, gap: float, is_blind: bool) -> None:
        """As near to a projected gradient step as this gap allows, or in the box's middle."""
        bounds, unit, limited = self._bounds, self._unit, self._limited
        y = self._model.y[bounds.positions]
        trial = y - bounds.signs * unit**2 * slope[bounds.positions]
        room = np.where(limited, np.array([trial - bounds.lower, bounds.upper - trial]) / unit, 0)
        wide = (np.abs(room) + np.sqrt(room**2 + 4 * gap)) / 2
        slacks = np.where(room > 0, wide, gap / wide)
        both = limited.all(axis=0)
        if is_blind:
            slacks[:, both] = 1
        slacks[:, both] *= (bounds.upper - bounds.lower)[both] / (unit * slacks.sum(axis=0))[both]
        self._step = np.zeros_like(slope)
        self._set_slacks(np.where(limited, slacks, 1.0))
        self._duals = limited * gap / self._slacks

    def _set_slacks(self, slacks: np.ndarray) -> None:
        """The step follows the nearer one, and so keeps no round-off from where it started."""
        bounds, unit, self._slacks = self._bounds, self._unit, slacks
        nearer = np.where(self._limited, slacks, np.inf).argmin(axis=0)
        inside = np.where(nearer, bounds.upper - unit * slacks[1], bounds.lower + unit * slacks[0])
        own = self._limited.any(axis=0)
        self._step[bounds.positions[own]] = (inside - self._model.y[bounds.positions])[own]

    def _mean(self, products: np.ndarray) -> float:
        return _parallel.total(float(products.sum())) / self._count

    def _products(self, direction: _Direction, length: float) -> np.ndarray:
        return (self._slacks + length * direction.slacks) * (self._duals + length * direction.duals)

    def _follow_path(self, is_last: bool) -> None:
        model, bounds, lengths = self._model, self._bounds, [1.0]
        free, shifts = bounds.free(self._pinned), np.zeros_like(self._step)
        for _ in range(_MAX_ITERATIONS):
            _clock.check()
            slope, gap = model.slope(self._step), self._mean(self._slacks * self._duals)
            residual = model.residual(self._step, slope)
            if residual < self._best[0]:
                self._best = residual, self._step.copy()
            if residual <= 2 * model.accuracy or gap * self._count < 1e-4 * model.accuracy**2:
                return
            if sum(lengths[-12 if is_last else -3 :]) < _JAMMED:
                return
            barrier = bounds.signs * (self._duals / self._slacks).sum(axis=0)
            shifts[bounds.positions] = model.shift * bounds.is_control + barrier
            self._linear.prepare(free, shifts.copy())
            direction = self._corrected(slope, gap)
            lengths.append(length := self._length(direction))
            self._step += length * direction.step
            self._set_slacks(self._slacks + length * direction.slacks)
            self._duals = self._duals + length * direction.duals

    def _corrected(self, slope: np.ndarray, gap: float) -> _Direction:
        greedy = self._direction(slope, np.zeros_like(self._slacks), 1e-3)
        reach = min(greedy.reach, 1.0)
        aim = gap * np.clip((self._mean(self._products(greedy, reach)) / gap) ** 3, 1e-4, 1)
        target = aim - reach * greedy.slacks * greedy.duals
        direction = self._direction(slope, target)
        for _ in range(2):  # pull in the products that would block a longer step
            if direction.reach > 0.5:
                break
            products = self._products(direction, 1.5 * direction.reach + 0.2)
            target = target + np.maximum(products.clip(0.1 * aim, 10 * aim) - products, -10 * aim)
            if (better := self._direction(slope, target)).reach < 1.02 * direction.reach:
                break
            direction = better
        return direction

    def _length(self, direction: _Direction) -> float:
        """No product may fall far below the mean, or the next steps are short."""
        length = min(0.999 * direction.reach, 1.0)
        for _ in range(8):
            products = self._products(direction, length)
            least = -_parallel.largest(np.max(-products[self._limited], initial=-np.inf))
            if least >= 1e-2 * self._mean(products):
                break
            length *= 0.97
        return length

    def _direction(self, slope: np.ndarray, target: np.ndarray, rtol: float = 1e-6) -> _Direction:
        """Towards products of slacks and duals that are `target`."""
        bounds, slacks, duals, limited = self._bounds, self._slacks, self._duals, self._limited
        pull, rhs = limited * target / slacks, -slope
        rhs[bounds.positions] += bounds.signs * (_SIDES * pull).sum(axis=0) / self._unit
        step = self._linear.solve(rhs, rtol)
        ds = _SIDES * limited * step[bounds.positions] / self._unit
        dz = pull - duals * (1 + ds / slacks)
        shrinking = np.append(ds[limited] / slacks[limited], dz[limited] / duals[limited])
        return _Direction(step, ds, dz, 1 / _parallel.largest(np.max(-shrinking, initial=0.1)))
