"""The exact sweep: each interval's dense system, with the whole Riccati operator.

It costs the cube of an interval's size, but knows of ties, bounds and constraints.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dsytrf

from firegoee import _clock, _parallel
from firegoee._assembly.slab import Slab
from firegoee._factor import Factor, Singular
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.sweep import SMALLEST_SHIFT, Sweep, suits_the_sweep

_SIZES = 100, 300  # of an interval, up to which it pays: if the sweep could share factors, or not
_MOST_ENTRIES = 2e7


def suits_riccati(discretisation: Discretisation) -> bool:
    model = discretisation.model
    sizes = np.array(_parallel.joined(slab.size for slab in discretisation.slabs), dtype=float)
    is_plain = model.is_quadratic and not model.problem.control.is_bounded
    most = _SIZES[not (is_plain and suits_the_sweep(discretisation) and not model.limits)]
    return bool(np.mean(sizes**3) <= most**3 and np.sum(sizes**2) <= _MOST_ENTRIES)


class Riccati(Sweep):
    cutoff = 0.0

    def _factorise(self, lagrangian: TapedFunctional, *vectors: np.ndarray) -> None:
        discretisation, self._systems = self._discretisation, []
        widths = [outflow.size if outflow else 0 for outflow in self._outflows]
        before = _parallel.relay(widths and widths[-1], discretisation.right, discretisation.left)
        arrays = lagrangian.blocks, *map(discretisation.split, vectors), [before, *widths]
        parts = zip(*arrays, strict=False)
        ahead = _parallel.relay(None, None, discretisation.right)  # the next inverse's last block
        with suppress(Singular), np.errstate(all="ignore"):
            for block, free, unit, shift, width in reversed(list(parts)):
                _clock.tick()
                slab, matrix = block.interval.slab, block.step_matrix.matrix.toarray()
                diagonal = matrix.reshape(-1)[:: slab.size + 1]
                costless = diagonal[slab.u] == 0
                diagonal += shift / unit**2
                diagonal[slab.u] += SMALLEST_SHIFT * costless / unit[slab.u] ** 2
                if block.outflow:
                    if ahead is None:
                        raise Singular
                    riccati = block.outflow.backward(block.outflow.backward(ahead).T)
                    matrix[: len(riccati), : len(riccati)] -= riccati
                ahead, factor = None, Factor(matrix, np.flatnonzero(free), unit=unit)
                self.solvers.insert(0, factor)
                self._systems.append((slab, matrix, free, unit))
                ahead = factor.last_of_inverse(width) if width else None
        _parallel.relay(ahead, discretisation.left, None)

    def is_minimum(self) -> bool:
        """Whether L'' is positive on the linearised dynamics, which its inertia tells."""
        return not _parallel.total(sum(_surplus(*system) for system in self._systems))


def _surplus(slab: Slab, matrix: np.ndarray, free: np.ndarray, unit: np.ndarray) -> int:
    """The negative eigenvalues that no adjoint or multiplier accounts for."""
    factors, pivots, _ = dsytrf(
        (unit[:, None] * matrix * unit)[free][:, free], lwork=64 * slab.size
    )
    # A pivot of two rows has one eigenvalue of each sign.
    negative = (pivots < 0).sum() // 2 + (factors.diagonal()[pivots > 0] <= 0).sum()
    return int(negative - free[slab.u.stop :].sum())
