"""LU factors of sparse matrices on one rank. A factorisation that fails raises `Singular`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csgraph

_DENSE, _DENSE_PIVOTED = 64, 300  # rows, up to which LAPACK beats PETSc's own LU, and MUMPS
_LARGE, _WIDE = 3000, 600  # rows, in all and across the mesh, from which MUMPS's dense kernels pay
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
        matrix.sum_duplicates()
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)

    @property
    def pattern(self) -> Hashable:
        return self.indptr.tobytes(), self.indices.tobytes()

    def as_sparse(self) -> sparse.csr_array:
        return sparse.csr_array(self[:3], shape=self.shape)

    def as_dense(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[np.arange(self.shape[0]).repeat(np.diff(self.indptr)), self.indices] = self.data
        return matrix

    def for_products(self) -> np.ndarray | sparse.csr_array:
        return self.as_dense() if self.shape[1] <= _DENSE else self.as_sparse()

    def as_petsc(self, block: int = 1) -> PETSc.Mat:
        """Without blocks, it shares the values."""
        parts: Any = self.as_sparse().tobsr((block, block)).sorted_indices() if block > 1 else self
        arrays = parts.indptr.astype(PETSc.IntType), parts.indices.astype(PETSc.IntType), parts.data
        if block > 1:
            return PETSc.Mat().createBAIJ(self.shape, block, csr=arrays, comm=PETSc.COMM_SELF)
        return PETSc.Mat().createAIJWithArrays(self.shape, arrays, comm=PETSc.COMM_SELF)


def submatrices(
    matrix: sparse.csr_array, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]
) -> Iterator[Compressed]:
    """`matrix[rows[i]][:, columns[i]]` for each i, where no other of those columns has entries."""
    chosen, top, left = matrix[np.concatenate(rows)], 0, 0
    if not np.array_equal(order := np.concatenate(columns), np.arange(matrix.shape[1])):
        chosen = chosen[:, order]
    chosen.sum_duplicates()
    chosen.eliminate_zeros()
    for height, width in zip(map(len, rows), map(len, columns), strict=True):
        indptr = chosen.indptr[top : top + height + 1]
        entries = slice(indptr[0], indptr[-1])
        indices = chosen.indices[entries] - left
        yield Compressed(chosen.data[entries], indices, indptr - indptr[0], (height, width))
        top, left = top + height, left + width


def vector(array: np.ndarray) -> PETSc.Vec:
    """A view of it."""
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)


@lru_cache(64)
def _workspace(size: int) -> tuple[Any, ...]:
    arrays = np.zeros((2, size))
    return *arrays, *map(vector, arrays)


def on_arrays(function: Callable[[PETSc.Vec, PETSc.Vec], None], given: np.ndarray) -> np.ndarray:
    source, result, *vectors = _workspace(len(given))
    source[:] = given
    function(*vectors)
    return result.copy()


class Factor:
    """It solves for arrays, with columns too, and for PETSc's vectors. One gives the other."""

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        way = partial(on_arrays, self.apply_transposed if transposed else self.apply)
        return way(rhs) if rhs.ndim == 1 else np.reshape(list(map(way, rhs.T)), rhs.T.shape).T

    def apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self.solve(rhs.array_r)

    def apply_transposed(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self.solve(rhs.array_r, True)


class DenseLU(Factor):
    """It pivots on rows that are multiplied by `scale`, and may overwrite the matrix."""

    def __init__(self, matrix: np.ndarray, scale: np.ndarray | None = None) -> None:
        self._scale, matrix = scale, matrix if scale is None else scale[:, None] * matrix
        if matrix.size:
            self._lu, self._pivots, failed = dgetrf(matrix, overwrite_a=True)
            if failed or not np.isfinite(self._lu.sum()):
                raise Singular

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not rhs.size:
            return rhs
        if self._scale is None:
            return dgetrs(self._lu, self._pivots, rhs, transposed)[0]
        if transposed:
            return (dgetrs(self._lu, self._pivots, rhs, True)[0].T * self._scale).T
        return dgetrs(self._lu, self._pivots, (rhs.T * self._scale).T)[0]


class SparseLU(Factor):
    """PETSc's "lu" or "ilu" without pivots, whose solves take a third of the time of SuperLU's.

    Given some `room`, it is MUMPS's, which keeps a good ordering while it pivots.
    """

    def __init__(self, matrix: Compressed, block: int = 1, kind: str = "lu", room: int = 0) -> None:
        self.matrix, self.operator = matrix if block == 1 else None, matrix.as_petsc(block)
        self._lu = lu = PETSc.PC().create(PETSc.COMM_SELF)
        lu.setOperators(self.operator)
        lu.setType(kind)
        if room:
            lu.setFactorSolverType("mumps")
            lu.setFactorSetUpSolverType()
            lu.getFactorMatrix().setMumpsIcntl(7, 6)  # an ordering that copes with dense rows
            lu.getFactorMatrix().setMumpsIcntl(14, room)
        else:
            lu.setFactorOrdering("amd" if kind == "lu" else "natural")
            lu.setFactorPivot(zeropivot=np.finfo(float).tiny)
        vars(self).update(apply=lu.apply, apply_transposed=lu.applyTranspose)
        self._factorise()

    def _factorise(self) -> None:
        with suppress(PETSc.Error):
            self._lu.setUp()
            if not self._lu.getFailedReason():
                return
        raise Singular

    def refactorised(self, matrix: Compressed) -> "SparseLU":
        """In place, for another matrix of the same pattern. That saves two thirds of the time."""
        assert self.matrix is not None
        self.matrix.data[:] = matrix.data
        self.operator.stateIncrease()
        self._factorise()
        return self


Spares = dict[Hashable, list[SparseLU]]  # factors that may be overwritten, by their `pattern`


def factorised(
    matrix: Compressed,
    units: np.ndarray | None = None,
    block: int = 1,
    spares: Spares | None = None,
    is_shared: bool = False,
) -> Factor:
    """Pivot only if that proves necessary: it forbids the symmetric ordering, which fills least.

    `units` are those of the rows and the columns. A `block` above one says that these come in such
    groups, with a common sparsity. If it `is_shared` by many intervals, only its solves' time
    counts.
    """
    size = matrix.shape[0]
    spare = spares and spares.get(matrix.pattern)
    if spare or ((size > _DENSE or is_shared) and not _fills_heavily(matrix)):
        with suppress(Singular), np.errstate(all="ignore"):
            lu = spare.pop().refactorised(matrix) if spare else SparseLU(matrix, block)
            scale, probe = (
                (1.0, _probe(size)) if units is None else (units[0], units[1] * _probe(size))
            )
            rhs = on_arrays(lu.operator.mult, probe)
            error = scale * (on_arrays(lu.operator.mult, on_arrays(lu.apply, rhs)) - rhs)
            if error @ error <= _STABLE**2 * np.square(scale * rhs).sum():
                return lu
    return pivoted(matrix, None if units is None else units[0])


@lru_cache(64)
def _probe(size: int) -> np.ndarray:
    return np.cos(np.arange(size))


def _fills_heavily(matrix: Compressed) -> bool:
    """As on a mesh in 3D, which a search crosses in few steps."""
    if matrix.shape[0] < _LARGE:
        return False
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero((counts > 1) & (counts < _DENSE_ROW))
    graph = abs(matrix.as_sparse()[rows][:, rows])
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    steps = csgraph.dijkstra(graph, indices=0, unweighted=True) if len(rows) else [0]
    return np.bincount(np.extract(np.isfinite(steps), steps).astype(int)).max() > _WIDE


def pivoted(matrix: Compressed, scale: np.ndarray | None = None) -> Factor:
    if matrix.shape[0] <= _DENSE_PIVOTED:
        return DenseLU(matrix.as_dense(), scale)
    for room in _EXTRA_ROOM if np.isfinite(matrix.data.sum()) else ():
        with suppress(Singular):
            return SparseLU(matrix, room=room)
    raise Singular


class Restricted(Factor):
    """Of a matrix's rows and columns that are `free`, by their numbers. Other unknowns are zero."""

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray) -> None:
        self._free, self._factor = free, factorised(next(submatrices(matrix, [free], [free])))

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        solution = np.zeros(rhs.shape)
        solution[self._free] = self._factor.solve(rhs[self._free], transposed)
        return solution
