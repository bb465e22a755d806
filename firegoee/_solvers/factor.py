"""The sparse factorisation of one interval's matrix."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


class Factor:
    """Solves with the rows and columns `free` of a matrix; the other unknowns are zero.

    `pivots[i]` is the row that should eliminate unknown i.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        unit: np.ndarray | None = None,
        pivots: np.ndarray | None = None,
    ) -> None:
        self._size = len(free)
        self._columns = np.flatnonzero(free)
        self._rows = self._columns if pivots is None else pivots[self._columns]
        unit = np.ones(self._size) if unit is None else unit
        self._row_unit, self._column_unit = unit[self._rows], unit[self._columns]
        reduced = matrix[self._rows][:, self._columns].tocsc()
        reduced.data *= self._row_unit[reduced.indices]
        reduced.data *= np.repeat(self._column_unit, np.diff(reduced.indptr))
        if not np.isfinite(reduced.data).all():
            raise Singular
        self._lu = _factorised(reduced)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.zeros(self._size)
        solution[self._columns] = self._column_unit * self._lu.solve(
            self._row_unit * rhs[self._rows]
        )
        return solution


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    """Pivot only if that proves necessary: it forbids the symmetric ordering, which fills least."""
    with suppress(RuntimeError), np.errstate(all="ignore"):
        lu = splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
        probe = np.cos(np.arange(matrix.shape[0]))
        rhs = matrix @ probe
        if np.linalg.norm(matrix @ lu.solve(rhs) - rhs) <= 1e-10 * np.linalg.norm(rhs):
            return lu
    try:
        return splu(matrix)
    except RuntimeError:
        raise Singular from None
