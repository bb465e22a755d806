"""All of L'' as a band matrix, factorised by LAPACK's LU with partial pivoting.

With each interval's unknowns in the order (λ, u, x, μ), the half-bandwidth is about the number of
states and controls. So the cost is that of a dense Riccati recursion, in one call (S. J. Wright,
Interior point methods for optimal control of discrete time systems, JOTA 77, 1993). The problems
that suit it are small, so every rank factorises the whole.
"""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from firegoee._factor import Singular
from firegoee._kkt.stagewise import by_interval
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTMatrix

_MOST_ENTRIES = 4e7  # of the factors: 320 MB
_FLOOR = 1e-11  # of a control's curvature; keeps one that changes nothing from growing


def bandwidth(discretisation: Discretisation) -> float:
    """About that of L'', or infinity if its factors would be too large."""
    has_moves = discretisation.multipliers.of_holds or discretisation.moves.lengths.any()
    sizes = [
        (each.size, each.size if has_moves else each.adjoint.start)
        for batch in discretisation.batches
        for each in batch.slab.sections * batch.copies
    ]
    counts, widths = np.transpose(discretisation.partition.joined(sizes))
    return widths.max() if 3 * widths.max() * counts.sum() <= _MOST_ENTRIES else np.inf


class Banded:
    def __init__(self, discretisation: Discretisation, unit: np.ndarray) -> None:
        self._discretisation, self._unit = discretisation, unit
        fields = (
            by_interval(discretisation.batches, f) for f in ("adjoint", "u", "x", "multipliers")
        )
        order = [np.zeros(0, int), *(run for runs in zip(*fields, strict=True) for run in runs)]
        self._order, self._numbers = np.concatenate(order), np.empty(discretisation.size, int)
        start = discretisation.partition.offset(discretisation.size)
        self._local = slice(start, start + discretisation.size)
        self._numbers[self._order] = np.arange(self._local.start, self._local.stop)
        self._floor = _FLOOR * discretisation.positions("u")
        self._patterns: list[object] | None = None

    def _gathered(self, vector: np.ndarray) -> np.ndarray:
        return self._discretisation.partition.concatenated(vector[self._order])

    def _place(self, matrix: KKTMatrix) -> None:
        """Where each entry goes in LAPACK's band storage, which has room for the pivots' fill."""
        discretisation, partition = self._discretisation, self._discretisation.partition
        patterns: list[object] = [
            s.pattern for b in matrix.blocks for s in (b.diagonal, *b.off_diagonal)
        ]
        if partition.any(patterns != self._patterns):
            numbers = discretisation.with_ghost(self._numbers)
            self._rows, self._columns = map(partition.concatenated, matrix.positions(numbers))
            self._width = width = int(np.abs(self._rows - self._columns).max())
            self._places = self._columns * 3 * width + 2 * width + self._rows
            self._patterns = patterns

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        self._place(matrix)
        self._scale = scale = self._gathered(self._unit * free)
        values, width = self._discretisation.partition.concatenated(matrix.values()), self._width
        band = np.zeros((len(scale), 3 * width + 1))
        band.ravel()[self._places] = values * scale[self._rows] * scale[self._columns]
        band[:, 2 * width] += self._gathered(np.where(free, diagonal + self._floor, 1))
        self._lu, self._pivots, failed = dgbtrf(band.T, width, width, overwrite_ab=True)
        if failed or not np.isfinite(self._lu[2 * width].sum()):
            raise Singular

    def apply(self, rhs: np.ndarray, is_exact: bool = False) -> np.ndarray:
        scaled = self._scale * self._gathered(rhs)
        solution = self._scale * dgbtrs(self._lu, self._width, self._width, scaled, self._pivots)[0]
        return solution[self._numbers]
