"""Factors and products of a sparse matrix on one rank."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csgraph
from scipy.sparse._sparsetools import csc_matvec, csr_matvec
from scipy.sparse.linalg import splu

Solve = Callable[[np.ndarray, bool], np.ndarray]  # of a vector or columns; transposed or not

DENSE = 150  # rows; up to here, sparsity costs more than it saves
_SMALL = 300  # rows; below this no ordering matters
_LARGE, _WIDE = 3000, 600  # rows, in all and across the mesh


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


def product(matrix: sparse.csr_array, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
    """`matrix @ vector`, without the checks that take SciPy longer than a small product."""
    rows, columns = matrix.shape[::-1] if transposed else matrix.shape
    if vector.shape != (columns,) or type(matrix) is not sparse.csr_array:
        return (matrix.T if transposed else matrix) @ vector
    result, multiply = np.zeros(rows), csc_matvec if transposed else csr_matvec
    multiply(rows, columns, matrix.indptr, matrix.indices, matrix.data, vector, result)
    return result


class Factor:
    """Solves `matrix[rows, columns]` for the unknowns `columns`; the others are zero.

    Row i is the pivot for column i. `unit` scales rows and columns. `method` makes the solver of
    the scaled matrix, and is also given its rows' and its columns' units.
    """

    def __init__(
        self,
        matrix: sparse.csr_array | np.ndarray,
        columns: np.ndarray,
        rows: np.ndarray | None = None,
        unit: np.ndarray | None = None,
        method: Callable[[sparse.csr_array, np.ndarray], Solve] = lambda m, _: factorised(m),
    ) -> None:
        self._size = matrix.shape[0]
        self._columns, self._rows = columns, columns if rows is None else rows
        unit = np.ones(self._size) if unit is None else unit
        self._row_unit, self._column_unit = unit[self._rows], unit[self._columns]
        if not isinstance(matrix, np.ndarray) and self._size <= 2 * DENSE and len(columns) <= DENSE:
            matrix = matrix.toarray()
        if isinstance(matrix, np.ndarray):
            reduced = matrix.take(self._rows, 0).take(columns, 1)
            reduced *= self._row_unit[:, None]
            reduced *= self._column_unit
            self._solve = dense_lu(reduced)
        else:
            reduced = matrix[self._rows][:, self._columns]
            reduced.data *= self._column_unit[reduced.indices]
            reduced.data *= np.repeat(self._row_unit, np.diff(reduced.indptr))
            reduced.eliminate_zeros()
            self._solve = method(reduced, np.array([self._row_unit, self._column_unit]))

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For a vector, or for each column."""
        sides = (self._rows, self._row_unit), (self._columns, self._column_unit)
        (rows, row_unit), (columns, column_unit) = sides[::-1] if transposed else sides
        if rhs.ndim > 1:
            row_unit, column_unit = row_unit[:, None], column_unit[:, None]
        solution = np.zeros((self._size, *rhs.shape[1:]))
        solution[columns] = column_unit * self._solve(row_unit * rhs[rows], transposed)
        return solution


def dense_lu(matrix: np.ndarray) -> Solve:
    """It may overwrite the matrix."""
    if not matrix.size:
        return lambda rhs, transposed: rhs
    lu, pivots, failed = dgetrf(matrix.T, overwrite_a=True)  # LAPACK goes by columns
    if failed or not np.isfinite(lu[-1, -1]):
        raise Singular
    return lambda rhs, transposed: dgetrs(lu, pivots, rhs, not transposed)[0]


def factorised(matrix: sparse.csr_array, block: int = 1) -> Solve:
    """Pivot only if that proves necessary: it forbids the symmetric ordering, which fills least.

    A `block` above one says that rows and columns come in such groups, with a common sparsity.
    """
    if not np.isfinite(matrix.data).all():
        raise Singular
    if matrix.diagonal().all() and not _fills_heavily(matrix):
        with suppress(PETSc.Error), np.errstate(all="ignore"):
            solve = unpivoted(matrix, block, "lu")[0]
            rhs = matrix @ np.cos(np.arange(matrix.shape[0]))
            if np.linalg.norm(matrix @ solve(rhs, False) - rhs) <= 1e-10 * np.linalg.norm(rhs):
                return solve
    return pivoted(matrix)


def _fills_heavily(matrix: sparse.csr_array) -> bool:
    """As on a mesh in 3D, which a search crosses in few steps. That needs MUMPS's dense kernels."""
    if matrix.shape[0] < _LARGE:
        return False
    sparse_rows = np.flatnonzero(np.diff(matrix.indptr) < 200)
    graph = abs(matrix[sparse_rows][:, sparse_rows])
    steps = csgraph.dijkstra(graph, indices=0, unweighted=True) if len(sparse_rows) else [0]
    return np.bincount(np.extract(np.isfinite(steps), steps).astype(int)).max() > _WIDE


def pivoted(matrix: sparse.csr_array) -> Solve:
    """MUMPS keeps a good ordering while it pivots, which SuperLU cannot."""
    if matrix.shape[0] < _SMALL:
        try:
            superlu = splu(matrix.tocsc())
        except RuntimeError:
            raise Singular from None
        return lambda rhs, transposed: superlu.solve(rhs, "T" if transposed else "N")
    operator = _operator(matrix)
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


def unpivoted(
    matrix: sparse.csr_array, block: int, kind: str
) -> tuple[Solve, Callable[[np.ndarray], np.ndarray]]:
    """PETSc's "lu" or "ilu", and product. Its solves take a third of the time of SuperLU's."""
    operator = _operator(matrix, block)
    lu = _lu(operator, kind)
    lu.setFactorOrdering("amd" if kind == "lu" else "natural")
    lu.setFactorPivot(zeropivot=np.finfo(float).tiny)
    lu.setUp()
    return _as_function(lu), _on_arrays(operator.mult)


def _operator(matrix: sparse.csr_array, block: int = 1) -> PETSc.Mat:
    parts = matrix.tobsr((block, block)) if block > 1 else matrix
    parts.sort_indices()
    arrays = parts.indptr.astype(PETSc.IntType), parts.indices.astype(PETSc.IntType), parts.data
    if block > 1:
        return PETSc.Mat().createBAIJ(matrix.shape, block, csr=arrays, comm=PETSc.COMM_SELF)
    return PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)


def _lu(operator: PETSc.Mat, kind: str = "lu") -> PETSc.PC:
    lu = PETSc.PC().create(PETSc.COMM_SELF)
    lu.setOperators(operator)
    lu.setType(kind)
    return lu


@lru_cache(64)
def _workspace(size: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
    arrays = np.zeros((2, size))
    return arrays, [PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in arrays]


def _on_arrays(function: Callable[..., None]) -> Callable[[np.ndarray], np.ndarray]:
    def call(vector: np.ndarray) -> np.ndarray:
        arrays, vectors = _workspace(len(vector))
        arrays[0] = vector
        function(*vectors)
        return arrays[1].copy()

    return call


def _as_function(lu: PETSc.PC) -> Solve:
    ways = [_on_arrays(way) for way in (lu.apply, lu.applyTranspose)]

    def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        way = ways[transposed]
        return way(rhs) if rhs.ndim == 1 else np.array(list(map(way, rhs.T.copy()))).T

    return solve
