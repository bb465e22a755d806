"""The sparse factorisation of one interval's matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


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
        try:
            self._lu = splu(
                reduced,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-3,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise Singular from None

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.zeros(self._size)
        solution[self._columns] = self._column_unit * self._lu.solve(
            self._row_unit * rhs[self._rows]
        )
        return solution
