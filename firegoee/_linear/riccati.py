"""The exact sweep: each interval's dense system, with the whole Riccati operator.

It costs the cube of an interval's size, but knows of holds, rate costs and bounds.
"""

from contextlib import suppress
from typing import cast

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from firegoee import _clock, _parallel
from firegoee._assembly.slab import Slab
from firegoee._factor import Singular
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.sweep import Sweep, suits_the_sweep

_SIZES = 100, 360  # of an interval, up to which it pays: if the sweep could share factors, or not
_MOST_ENTRIES = 2e7
_FLOOR = 1e-11  # of a control's curvature; keeps one that changes nothing from growing


def suits_riccati(discretisation: Discretisation) -> bool:
    """Not with constraints: one that an interval's own controls cannot keep costs it all digits."""
    model = discretisation.model
    if model.limits or len(model.rated):
        return False
    sizes = np.array(_parallel.joined(slab.size for slab in discretisation.slabs), dtype=float)
    is_plain = model.is_quadratic and not model.problem.control.is_bounded
    most = _SIZES[not (is_plain and suits_the_sweep(discretisation))]
    return bool(np.mean(sizes**3) <= most**3 and np.sum(sizes**2) <= _MOST_ENTRIES)


def _inverse(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`rows` and `columns` are units. Where they are zero, so is the result."""
    if not matrix.size:
        return matrix
    scaled = rows[:, None] * matrix * columns
    scaled.reshape(-1)[:: len(matrix) + 1] += columns == 0
    lu, pivots, failed = dgetrf(scaled.T, overwrite_a=True)
    if failed or not np.isfinite(lu[-1, -1]):
        raise Singular
    return columns[:, None] * dgetri(lu, pivots, 64 * len(lu), overwrite_lu=True)[0].T * rows


class _Dense:
    """A block without the adjoint, the inverse of its time step, and the effect of its control."""

    def __init__(self, slab: Slab, step: StepMatrix, unit: np.ndarray) -> None:
        matrix, unit = step.matrix.toarray(), unit * slab.free
        self.primal = matrix[: slab.adjoint.start, : slab.adjoint.start].copy()
        self.inverse = _inverse(matrix[slab.adjoint, slab.x], unit[slab.adjoint], unit[slab.x])
        self.effect = self.inverse @ -matrix[slab.adjoint, slab.u.start : slab.adjoint.start]


class _Eliminated:
    """Solves an interval's system by way of its free controls and multipliers, the kept ones."""

    def __init__(
        self, slab: Slab, dense: _Dense, primal: np.ndarray, free: np.ndarray, unit: np.ndarray
    ) -> None:
        x, kept = slab.x, slab.u.start + np.flatnonzero(free[slab.u.start : slab.adjoint.start])
        self._slab, self._kept, self._unit, self._inverse = slab, kept, unit[kept], dense.inverse
        self._cost, self._effect = primal[x, x], dense.effect[:, kept - slab.u.start]
        rows = primal[kept]
        self._coupling = rows[:, x] + self._effect.T @ self._cost
        self._matrix = rows[:, kept] + self._coupling @ self._effect + (rows[:, x] @ self._effect).T
        self._reduced = _inverse(self._matrix, self._unit, self._unit)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        slab, solution = self._slab, np.empty_like(rhs)
        state, pull = self._inverse @ rhs[slab.adjoint], rhs[slab.x]
        kept = self._reduced @ (rhs[self._kept] + pull @ self._effect - self._coupling @ state)
        solution[slab.x] = state + self._effect @ kept
        solution[slab.u.start : slab.adjoint.start] = 0
        solution[self._kept] = kept
        solution[slab.adjoint] = (pull - self._cost @ state - kept @ self._coupling) @ self._inverse
        return solution

    def last_of_inverse(self, size: int) -> np.ndarray:
        """So many of its last rows and columns: the adjoint's, or all but the state's."""
        coupling, count = self._coupling @ self._inverse, len(self._inverse)
        gain = self._reduced @ coupling
        adjoints = coupling.T @ gain - self._inverse.T @ (self._cost @ self._inverse)
        if size == count:
            return adjoints
        block, kept = np.zeros((size, size)), self._kept - self._slab.u.start
        block[kept[:, None], kept], block[-count:, -count:] = self._reduced, adjoints
        block[kept, -count:], block[-count:, kept] = -gain, -gain.T
        return block

    def surplus(self) -> int:
        """The negative eigenvalues that no multiplier accounts for."""
        values = np.linalg.eigvalsh(self._unit[:, None] * self._matrix * self._unit)
        return int((values <= 0).sum() - (self._kept >= self._slab.u.stop).sum())


class Riccati(Sweep):
    cutoff = 0.0

    def _factorise(self, lagrangian: TapedFunctional, *vectors: np.ndarray) -> None:
        discretisation = self._discretisation
        widths = [outflow.size if outflow else 0 for outflow in self._outflows]
        before = _parallel.relay(widths and widths[-1], discretisation.right, discretisation.left)
        arrays = lagrangian.blocks, *map(discretisation.split, vectors), [before, *widths]
        ahead = _parallel.relay(None, None, discretisation.right)  # the next inverse's last block
        with suppress(Singular), np.errstate(all="ignore"):
            for block, free, unit, shift, width in reversed(list(zip(*arrays, strict=False))):
                _clock.tick()
                slab, step, following, ahead = block.interval.slab, block.step_matrix, ahead, None
                if _Dense not in step.summaries:
                    step.summaries[_Dense] = _Dense(slab, step, unit)
                primal = step.summaries[_Dense].primal.copy()
                diagonal = primal.reshape(-1)[:: len(primal) + 1]
                diagonal[slab.u] += _FLOOR / unit[slab.u] ** 2
                diagonal += (shift / unit**2)[: len(primal)]
                if block.outflow:
                    if following is None:
                        raise Singular
                    riccati = block.outflow.backward(block.outflow.backward(following).T)
                    primal[: len(riccati), : len(riccati)] -= (riccati + riccati.T) / 2
                solver = _Eliminated(slab, step.summaries[_Dense], primal, free, unit)
                self.solvers.insert(0, solver)
                ahead = solver.last_of_inverse(width) if width else None
        _parallel.relay(ahead, discretisation.left, None)

    def is_minimum(self) -> bool:
        """Whether L'' is positive on the linearised dynamics, which its inertia tells."""
        return not _parallel.total(sum(cast(_Eliminated, each).surplus() for each in self.solvers))
