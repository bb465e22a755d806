"""The factorisation of a sparse matrix on one rank."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

Solve = Callable[[np.ndarray], np.ndarray]

_SMALL = 300  # rows; below this no ordering matters


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


class Factor:
    """Solves `matrix[rows, columns]` for the unknowns `columns`; the others are zero.

    Row i is the pivot for column i. `unit` scales rows and columns. A `block` above one says that
    they come in groups of that size with a common sparsity.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        columns: np.ndarray,
        rows: np.ndarray | None = None,
        unit: np.ndarray | None = None,
        block: int = 1,
    ) -> None:
        self._size = matrix.shape[0]
        self._columns, self._rows = columns, columns if rows is None else rows
        unit = np.ones(self._size) if unit is None else unit
        self._row_unit, self._column_unit = unit[self._rows], unit[self._columns]
        reduced = matrix[self._rows][:, self._columns]
        reduced.data *= self._column_unit[reduced.indices]
        reduced.data *= np.repeat(self._row_unit, np.diff(reduced.indptr))
        self._solve = _factorised(reduced, block)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.zeros(self._size)
        solution[self._columns] = self._column_unit * self._solve(self._row_unit * rhs[self._rows])
        return solution


def _factorised(matrix: sparse.csr_array, block: int) -> Solve:
    """Pivot only if that proves necessary: it forbids the symmetric ordering, which fills least."""
    if not np.isfinite(matrix.data).all():
        raise Singular
    if matrix.diagonal().all():
        with suppress(RuntimeError), np.errstate(all="ignore"):
            solve = _by_blocks(matrix, block) if block > 1 else symmetric_lu(matrix).solve
            rhs = matrix @ np.cos(np.arange(matrix.shape[0]))
            if np.linalg.norm(matrix @ solve(rhs) - rhs) <= 1e-10 * np.linalg.norm(rhs):
                return solve
    return pivoted(matrix)


def pivoted(matrix: sparse.csr_array) -> Solve:
    """MUMPS keeps a good ordering while it pivots, which SuperLU cannot."""
    if matrix.shape[0] < _SMALL:
        try:
            return splu(matrix.tocsc()).solve
        except RuntimeError:
            raise Singular from None
    matrix.sort_indices()
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=_arrays(matrix), comm=PETSc.COMM_SELF)
    for extra_room in (40, 200, 1000):  # per cent, for the pivots that it delays
        lu = _lu(operator)
        lu.setFactorSolverType("mumps")
        lu.setFactorSetUpSolverType()
        lu.getFactorMatrix().setMumpsIcntl(7, 6)  # an ordering that copes with dense rows
        lu.getFactorMatrix().setMumpsIcntl(14, extra_room)
        lu.setUp()
        if not lu.getFailedReason():
            return _as_function(lu)
    raise Singular


def symmetric_lu(matrix: sparse.csr_array) -> SuperLU:
    """With pivots on the diagonal, unless one is exactly zero."""
    return splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )


def _by_blocks(matrix: sparse.csr_array, block: int) -> Solve:
    """PETSc's block LU, whose solves take a quarter of the time of SuperLU's."""
    blocks = matrix.tobsr((block, block))
    blocks.sort_indices()
    lu = _lu(PETSc.Mat().createBAIJ(matrix.shape, block, csr=_arrays(blocks), comm=PETSc.COMM_SELF))
    lu.setFactorOrdering("amd")
    lu.setUp()
    return _as_function(lu)


def _arrays(matrix: sparse.csr_array | sparse.bsr_array) -> tuple[np.ndarray, ...]:
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data


def _lu(operator: PETSc.Mat) -> PETSc.PC:
    lu = PETSc.PC().create(PETSc.COMM_SELF)
    lu.setOperators(operator)
    lu.setType("lu")
    return lu


def _as_function(lu: PETSc.PC) -> Solve:
    source, result = np.zeros((2, lu.getOperators()[0].size[0]))
    vectors = [PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in (source, result)]

    def solve(rhs: np.ndarray) -> np.ndarray:
        source[:] = rhs
        lu.apply(*vectors)
        return result.copy()

    return solve
