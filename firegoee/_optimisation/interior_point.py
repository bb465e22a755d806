"""A primal-dual interior point method for the QP subproblem's box.

It has Mehrotra's predictor and corrector (SIAM J. Optim. 2, 1992) and Gondzio's centrality
correctors (Comput. Optim. Appl. 6, 1996). Its solves are the KKT solver's, with the barrier's
diagonal. Arrays have a row for the lower and for the upper side, and are in scaled units.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from firegoee._errors import SolverError

if TYPE_CHECKING:
    from firegoee._optimisation.qp import Subproblem

_MAX_ITERATIONS = 120  # several times what a path that does not jam needs
_JAMMED = 0.1  # three steps whose lengths add up to less make way for the next start
_TO_BOUNDARY = 0.999  # of the way, which a step may go
_NEIGHBOURHOOD = 1e-2  # of the mean product of slack and dual, below which none may fall
_CENTRAL = 0.1, 10  # the range around their aim, into which a corrector pulls the products
_TOLERANCES = 1e-3, 1e-6  # of the predictor's solve, which only sets the aim, and of the others
_SIDES = np.array([[1.0], [-1.0]])


class _Direction(NamedTuple):
    step: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray
    reach: float  # the length at which it meets the boundary


class InteriorPoint:
    def __init__(self, qp: "Subproblem") -> None:
        self._qp, self._box, box = qp, qp.box, qp.box
        self._variables, self._kkt, self._unit = qp.variables, box.model.kkt, box.unit
        self._pinned = box.lower == box.upper
        self._limited = np.isfinite([box.lower, box.upper]) & ~self._pinned
        self._count = max(self._variables.sum(int(self._limited.sum())), 1)

    def solve(self) -> np.ndarray | None:
        """The step; None if the method gets nowhere near it."""
        qp, nothing = self._qp, np.zeros_like(self._qp.y)
        slope = qp.slope(nothing)
        residual = qp.residual(nothing, slope)
        self._best = residual, nothing
        size = qp.size or residual
        gaps = list(self._first_gaps(residual, size))
        for gap in gaps:
            self._start(slope, gap, is_blind=gap == gaps[-1])
            with suppress(SolverError):
                self._follow_path(is_last=gap == gaps[-1])
            if self._best[0] <= max(100 * qp.accuracy, 1e-6 * min(residual, size)):
                break
        return self._best[1] if self._best[0] <= 0.1 * residual else None

    def _first_gaps(self, residual: float, size: float) -> Iterator[float]:
        """For a step that changes little, for any other, and for one that pays hard penalties."""
        box, y = self._box, self._qp.y
        penalties = (box.upper / self._unit)[box.is_hard]
        is_paying = self._variables.sum(
            bool((y[box.positions] > box.upper / 10)[box.is_hard].any())
        )
        if residual < 1e-3 * size:
            yield residual**2
        if not is_paying:
            size = max(size, residual)
            yield 10 * size**2 / self._count
        typical = self._variables.sum(float(penalties.sum())) / self._count
        yield max(typical, 1e4 * size / self._count**0.5) * 10 * size / self._count**0.5

    def _start(self, slope: np.ndarray, gap: float, is_blind: bool) -> None:
        """As near to a projected gradient step as this gap allows, or in the box's middle."""
        box, unit, limited = self._box, self._unit, self._limited
        y = self._qp.y[box.positions]
        trial = y - box.signs * unit**2 * slope[box.positions]
        room = np.where(limited, np.array([trial - box.lower, box.upper - trial]) / unit, 0)
        wide = (np.abs(room) + np.sqrt(room**2 + 4 * gap)) / 2
        slacks = np.where(room > 0, wide, gap / wide)
        both = limited.all(axis=0)
        if is_blind:
            slacks[:, both] = 1
        slacks[:, both] *= (box.upper - box.lower)[both] / (unit * slacks.sum(axis=0))[both]
        self._step = np.zeros_like(slope)
        self._set_slacks(np.where(limited, slacks, 1.0))
        self._duals = limited * gap / self._slacks

    def _set_slacks(self, slacks: np.ndarray) -> None:
        """The step follows the nearer one, and so keeps no round-off from where it started."""
        box, unit, self._slacks = self._box, self._unit, slacks
        nearer = np.where(self._limited, slacks, np.inf).argmin(axis=0)
        inside = np.where(nearer, box.upper - unit * slacks[1], box.lower + unit * slacks[0])
        is_boxed = self._limited.any(axis=0)
        self._step[box.positions[is_boxed]] = (inside - self._qp.y[box.positions])[is_boxed]

    def _mean(self, products: np.ndarray) -> float:
        return self._variables.sum(float(products.sum())) / self._count

    def _products(self, direction: _Direction, length: float) -> np.ndarray:
        return (self._slacks + length * direction.slacks) * (self._duals + length * direction.duals)

    def _follow_path(self, is_last: bool) -> None:
        qp, box, lengths = self._qp, self._box, [1.0]
        free, diagonal = box.free(self._pinned), np.zeros_like(self._step)
        for _ in range(_MAX_ITERATIONS):
            slope, gap = qp.slope(self._step), self._mean(self._slacks * self._duals)
            residual = qp.residual(self._step, slope)
            if residual < self._best[0]:
                self._best = residual, self._step.copy()
            if residual <= 2 * qp.accuracy or gap * self._count < 1e-4 * qp.accuracy**2:
                return
            if sum(lengths[-12 if is_last else -3 :]) < _JAMMED:
                return
            barrier = box.signs * (self._duals / self._slacks).sum(axis=0)
            diagonal[box.positions] = qp.regularisation * box.is_control + barrier
            self._kkt.factor(free, diagonal.copy())
            direction = self._corrected(slope, gap)
            lengths.append(length := self._length(direction))
            self._step += length * direction.step
            self._set_slacks(self._slacks + length * direction.slacks)
            self._duals = self._duals + length * direction.duals

    def _corrected(self, slope: np.ndarray, gap: float) -> _Direction:
        predictor = self._direction(slope, np.zeros_like(self._slacks), _TOLERANCES[0])
        reach = min(predictor.reach, 1.0)
        aim = gap * np.clip((self._mean(self._products(predictor, reach)) / gap) ** 3, 1e-4, 1)
        target = aim - reach * predictor.slacks * predictor.duals
        direction = self._direction(slope, target)
        low, high = (share * aim for share in _CENTRAL)
        for _ in range(2):  # pull in the products that would block a longer step
            if direction.reach > 0.5:
                break
            products = self._products(direction, 1.5 * direction.reach + 0.2)
            target = target + np.maximum(products.clip(low, high) - products, -high)
            if (better := self._direction(slope, target)).reach < 1.02 * direction.reach:
                break
            direction = better
        return direction

    def _length(self, direction: _Direction) -> float:
        """No product may fall far below the mean, or the next steps are short."""
        length = min(_TO_BOUNDARY * direction.reach, 1.0)
        for _ in range(8):
            products = self._products(direction, length)
            least = -self._variables.max(np.max(-products[self._limited], initial=-np.inf))
            if least >= _NEIGHBOURHOOD * self._mean(products):
                break
            length *= 0.97
        return length

    def _direction(
        self, slope: np.ndarray, target: np.ndarray, rtol: float = _TOLERANCES[1]
    ) -> _Direction:
        """Towards products of slacks and duals that are `target`."""
        box, slacks, duals, limited = self._box, self._slacks, self._duals, self._limited
        pull, rhs = limited * target / slacks, -slope
        rhs[box.positions] += box.signs * (_SIDES * pull).sum(axis=0) / self._unit
        step = self._kkt.solve(rhs, rtol)
        ds = _SIDES * limited * step[box.positions] / self._unit
        dz = pull - duals * (1 + ds / slacks)
        shrinking = np.append(ds[limited] / slacks[limited], dz[limited] / duals[limited])
        return _Direction(step, ds, dz, 1 / self._variables.max(np.max(-shrinking, initial=0.1)))
