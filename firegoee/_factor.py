"""LU factors of sparse matrices on one rank. A factorisation that fails raises `Singular`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

Solve = Callable[[np.ndarray, bool], np.ndarray]  # of a vector or columns; transposed or not

_DENSE = 64  # rows; up to here, sparsity costs more than it saves
_SMALL = 300  # rows; below this no ordering matters
_LARGE, _WIDE = 3000, 600  # rows, in all and across the mesh, from which dense kernels pay
_DENSE_ROW = 200  # entries, beyond which a row is no mesh node's
_STABLE = 1e-10  # the relative residual that a factorisation without pivots must reach
_EXTRA_ROOM = 40, 200, 1000  # per cent of MUMPS's estimate, for the pivots that it delays


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


class Compressed(NamedTuple):
    """A matrix in compressed rows, for where SciPy's constructor would cost more than the work."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Compressed":
        matrix.sort_indices()
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)

    def as_sparse(self) -> sparse.csr_array:
        return sparse.csr_array(self[:3], shape=self.shape)

    def dense(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[np.arange(self.shape[0]).repeat(np.diff(self.indptr)), self.indices] = self.data
        return matrix

    def for_products(self) -> np.ndarray | sparse.csr_array:
        return self.dense() if self.shape[0] * self.shape[1] <= 2 * _DENSE**2 else self.as_sparse()

    def scaled(self, of_rows: np.ndarray, of_columns: np.ndarray) -> "Compressed":
        factors = of_rows.repeat(np.diff(self.indptr)) * of_columns[self.indices]
        return self._replace(data=factors * self.data)


def submatrices(
    matrix: sparse.csr_array, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]
) -> Iterator[Compressed]:
    """`matrix[rows[i]][:, columns[i]]` for each i, where no other of those columns has entries."""
    if not rows:
        return
    chosen = matrix[np.concatenate(rows)][:, np.concatenate(columns)]
    chosen.eliminate_zeros()
    chosen.sort_indices()
    top = left = 0
    for height, width in zip(map(len, rows), map(len, columns), strict=True):
        indptr = chosen.indptr[top : top + height + 1]
        entries = slice(indptr[0], indptr[-1])
        indices = chosen.indices[entries] - left
        yield Compressed(chosen.data[entries], indices, indptr - indptr[0], (height, width))
        top, left = top + height, left + width


class Factor:
    """Solves some `rows` of a system for the unknowns `columns`; the others are zero.

    `matrix` has just those, and its row i is the pivot for its column i. `unit` has a scale for
    each of the system's unknowns. `method` factorises the scaled matrix.
    """

    def __init__(
        self,
        matrix: Compressed,
        rows: np.ndarray,
        columns: np.ndarray,
        unit: np.ndarray | None = None,
        method: Callable[[Compressed], Solve] | None = None,
    ) -> None:
        units = (None, None) if unit is None else (unit[rows], unit[columns])
        self._sides = (rows, units[0]), (columns, units[1])
        self._solve = (method or factorised)(matrix if unit is None else matrix.scaled(*units))

    @classmethod
    def of(cls, matrix: sparse.csr_array, free: np.ndarray) -> "Factor":
        """Of the rows and columns with these numbers."""
        return cls(next(submatrices(matrix, [free], [free])), free, free)

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For a vector, or for each column."""
        (rows, row_unit), (columns, column_unit) = self._sides[:: -1 if transposed else 1]
        solution = np.zeros(rhs.shape)
        if row_unit is None:
            solution[columns] = self._solve(rhs[rows], transposed)
        else:
            solution[columns] = (
                self._solve((rhs[rows].T * row_unit).T, transposed).T * column_unit
            ).T
        return solution


def dense_lu(matrix: np.ndarray) -> Solve:
    """It may overwrite the matrix."""
    if not matrix.size:
        return lambda rhs, transposed: rhs
    lu, pivots, failed = dgetrf(matrix.T, overwrite_a=True)  # LAPACK goes by columns
    if failed or not np.isfinite(lu.sum()):
        raise Singular
    return lambda rhs, transposed: dgetrs(lu, pivots, rhs, not transposed)[0]


def factorised(matrix: Compressed, block: int = 1) -> Solve:
    """Pivot only if that proves necessary: it forbids the symmetric ordering, which fills least.

    A `block` above one says that rows and columns come in such groups, with a common sparsity.
    """
    if matrix.shape[0] <= _DENSE:
        return dense_lu(matrix.dense())
    if not np.isfinite(matrix.data.sum()):
        raise Singular
    if not _fills_heavily(matrix):
        with suppress(Singular), np.errstate(all="ignore"):
            solve, product = unpivoted(matrix, block, "lu")
            rhs = product(np.cos(np.arange(matrix.shape[0])))
            error = product(solve(rhs, False)) - rhs
            if error @ error <= _STABLE**2 * (rhs @ rhs):
                return solve
    return pivoted(matrix)


def _fills_heavily(matrix: Compressed) -> bool:
    """As on a mesh in 3D, which a search crosses in few steps."""
    if matrix.shape[0] < _LARGE:
        return False
    sparse_rows = np.flatnonzero(np.diff(matrix.indptr) < _DENSE_ROW)
    graph = abs(matrix.as_sparse()[sparse_rows][:, sparse_rows])
    steps = csgraph.dijkstra(graph, indices=0, unweighted=True) if len(sparse_rows) else [0]
    return np.bincount(np.extract(np.isfinite(steps), steps).astype(int)).max() > _WIDE


def pivoted(matrix: Compressed) -> Solve:
    """MUMPS keeps a good ordering while it pivots, which SuperLU cannot."""
    if matrix.shape[0] < _SMALL:
        try:
            superlu = splu(matrix.as_sparse().tocsc())
        except RuntimeError:
            raise Singular from None
        return lambda rhs, transposed: superlu.solve(rhs, "T" if transposed else "N")
    operator = _operator(matrix)
    for room in _EXTRA_ROOM:
        lu = _lu(operator)
        lu.setFactorSolverType("mumps")
        lu.setFactorSetUpSolverType()
        lu.getFactorMatrix().setMumpsIcntl(7, 6)  # an ordering that copes with dense rows
        lu.getFactorMatrix().setMumpsIcntl(14, room)
        with suppress(Singular):
            return _factorised(lu)
    raise Singular


def unpivoted(
    matrix: Compressed, block: int, kind: str
) -> tuple[Solve, Callable[[np.ndarray], np.ndarray]]:
    """PETSc's "lu" or "ilu", and product. Its solves take a third of the time of SuperLU's."""
    operator = _operator(matrix, block)
    lu = _lu(operator, kind)
    lu.setFactorOrdering("amd" if kind == "lu" else "natural")
    lu.setFactorPivot(zeropivot=np.finfo(float).tiny)
    return _factorised(lu), _on_arrays(operator.mult, matrix.shape[0])


def _operator(matrix: Compressed, block: int = 1) -> PETSc.Mat:
    if block == 1:
        return PETSc.Mat().createAIJWithArrays(matrix.shape, _arrays(matrix), comm=PETSc.COMM_SELF)
    blocks = matrix.as_sparse().tobsr((block, block))
    blocks.sort_indices()
    return PETSc.Mat().createBAIJ(matrix.shape, block, csr=_arrays(blocks), comm=PETSc.COMM_SELF)


def _arrays(matrix: Any) -> tuple[np.ndarray, ...]:
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data


def _lu(operator: PETSc.Mat, kind: str = "lu") -> PETSc.PC:
    lu = PETSc.PC().create(PETSc.COMM_SELF)
    lu.setOperators(operator)
    lu.setType(kind)
    return lu


def _factorised(lu: PETSc.PC) -> Solve:
    try:
        lu.setUp()
    except PETSc.Error:
        raise Singular from None
    if lu.getFailedReason():
        raise Singular
    size = lu.getOperators()[0].getSize()[0]
    ways = [_on_arrays(way, size) for way in (lu.apply, lu.applyTranspose)]

    def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        way = ways[transposed]
        return way(rhs) if rhs.ndim == 1 else np.array(list(map(way, rhs.T))).reshape(-1, size).T

    return solve


@lru_cache(64)
def _workspace(size: int) -> tuple[Any, ...]:
    """Two arrays, and PETSc's vectors on them."""
    first, second = np.zeros((2, size))
    vectors = (PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in (first, second))
    return first, second, *vectors


def _on_arrays(function: Callable[..., None], size: int) -> Callable[[np.ndarray], np.ndarray]:
    given, result, *vectors = _workspace(size)

    def call(vector: np.ndarray) -> np.ndarray:
        given[:] = vector
        function(*vectors)
        return result.copy()

    return call
