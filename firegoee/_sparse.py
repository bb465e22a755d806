"""Stacks of sparse matrices: one pattern, and a row of values for each matrix."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_LONG = 4000  # entries of a vector, from which transposing several costs more than a call for each
_REMEMBERED_SUMS = 5  # a Lagrangian's two, a goal's, and those of a start at which blocks were zero

Placement = tuple[range, ...]  # where consecutive rows or columns go; negative ones are dropped


def apply(matrix: sparse.sparray, vectors: np.ndarray) -> np.ndarray:
    """The product with each vector along the last axis."""
    leading = vectors.shape[:-1]
    rows = vectors.reshape(math.prod(leading), vectors.shape[-1])
    if len(rows) == 1:
        return (matrix @ rows[0]).reshape(*leading, -1)
    if rows.shape[1] < _LONG:
        return (matrix @ rows.T).T.reshape(*leading, matrix.shape[0])
    result = np.empty((len(rows), matrix.shape[0]))
    for target, row in zip(result, rows, strict=True):
        target[:] = matrix @ row
    return result.reshape(*leading, -1)


def accumulate(positions: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """`numpy.bincount` for each row of `values`."""
    if len(values) > 1:
        positions = positions + size * np.arange(len(values))[:, None]
    total = np.bincount(positions.ravel(), values.ravel(), size * len(values))
    return total.astype(float, copy=False).reshape(len(values), size)


class Pattern:
    """Where a matrix has entries, in compressed rows."""

    def __init__(self, shape: tuple[int, int], indptr: np.ndarray, indices: np.ndarray) -> None:
        self.shape, self.indptr, self.indices = shape, indptr, indices
        self._repeated = 1, indices, indptr

    @cached_property
    def rows(self) -> np.ndarray:
        return np.arange(self.shape[0], dtype=self.indices.dtype).repeat(np.diff(self.indptr))

    def repeated(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices and row pointers of so many copies along a diagonal."""
        if count == 1:
            return self.indices, self.indptr
        if self._repeated[0] != count:
            copies, entries = np.arange(count, dtype=np.int32)[:, None], len(self.indices)
            indptr = np.append(self.indptr[:-1] + entries * copies, np.int32(entries * count))
            self._repeated = count, (self.indices + self.shape[1] * copies).ravel(), indptr
        return self._repeated[1:]


class Stack:
    """A matrix for each row of `values`. A stack of one stands for any number of equal ones.

    Vectors have the stack's axis before their last.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern, self.values = pattern, values

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Stack":
        matrix = matrix.tocsr()
        matrix.sum_duplicates()  # SciPy 1.13.0's constructor leaves them
        return cls(Pattern(matrix.shape, matrix.indptr, matrix.indices), matrix.data[None])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """All of them along a diagonal."""
        count, (height, width) = len(self.values), self.pattern.shape
        arrays = self.values.ravel(), *self.pattern.repeated(count)
        return sparse.csr_array(arrays, shape=(count * height, count * width))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def dot(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix, count = self._transposed if transposed else self.matrix, len(self.values)
        if count == 1:
            return apply(matrix, vectors)
        *leading, given, size = vectors.shape if vectors.ndim > 1 else (1, len(vectors))
        if given != count:
            vectors = np.broadcast_to(vectors, (*leading, count, size))
        images = apply(matrix, vectors.reshape(*leading, count * size))
        return images.reshape(*leading, count, self.pattern.shape[transposed])

    def chosen(self, numbers: Sequence[int]) -> "Stack":
        return self if len(self.values) == 1 else Stack(self.pattern, self.values[list(numbers)])

    def repeated(self, count: int) -> "Stack":
        """With values for each of so many matrices."""
        return (
            self if len(self.values) == count else Stack(self.pattern, self.values.repeat(count, 0))
        )

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Stack":
        return Stack(self.pattern, function(self.values))

    def scaled(self, factors: np.ndarray | float) -> "Stack":
        """With a factor for each matrix, or for each of its rows."""
        if np.ndim(factors) and np.shape(factors)[-1] > 1:
            factors = np.take(factors, self.pattern.rows, axis=-1)
        return Stack(self.pattern, times(factors, self.values))

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal().reshape(len(self.values), -1)


def times(factors: np.ndarray | float, values: Any) -> np.ndarray:
    """Their product, which is zero where the factor is, even if the value is NaN there."""
    if np.count_nonzero(factors) == np.size(factors):
        return factors * values
    return factors * np.where(factors, values, 0.0)


class Scatter:
    """Adds entry `sources[i]` of `count` values, times `factors[i]`, to `rows[i], columns[i]`."""

    def __init__(
        self,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        sources: np.ndarray,
        count: int,
        factors: np.ndarray | None = None,
    ) -> None:
        keys = rows.astype(np.int64) * shape[1] + columns
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        first, index = order[starts], np.int32 if max(count, len(order)) < 2**31 else np.int64
        weights = np.ones(len(order)) if factors is None else factors[order]
        arrays = weights, sources[order].astype(index), np.append(starts, len(order)).astype(index)
        self._gather = sparse.csr_array(arrays, shape=(len(starts), count))
        indptr = np.append(0, np.cumsum(np.bincount(rows[first], minlength=shape[0])))
        self.pattern = Pattern(shape, indptr.astype(np.int32), columns[first].astype(np.int32))

    @classmethod
    def product(cls, left: sparse.csr_array, right: Pattern) -> "Scatter":
        """From the values of a matrix with the pattern `right` to those of `left` times it."""
        outer = Stack.of(left).pattern
        counts = np.diff(right.indptr)[outer.indices]
        shifts = right.indptr[outer.indices] - (np.cumsum(counts) - counts)
        sources = np.arange(counts.sum()) + shifts.repeat(counts)
        places = outer.rows.repeat(counts), right.indices[sources], sources
        shape = outer.shape[0], right.shape[1]
        return cls(shape, *places, len(right.indices), left.data.repeat(counts))

    def __call__(self, values: np.ndarray) -> Stack:
        return Stack(self.pattern, np.ascontiguousarray(apply(self._gather, values)))


class Block(NamedTuple):
    """A term of a sum. If it is `mirrored`, so is its transpose."""

    stack: Stack
    rows: Placement
    columns: Placement
    mirrored: bool = False


def placed(placement: Placement) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop, dtype=np.int32) for run in placement])


def dropped(count: int) -> range:
    return range(-count, 0)


class Summation:
    """Sums blocks into matrices of one shape, and remembers how for the latest patterns."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._scatters: dict[tuple[tuple[Pattern, Placement, Placement, bool], ...], Scatter] = {}

    def __call__(self, blocks: Sequence[Block]) -> Stack:
        key = tuple((block.stack.pattern, *block[1:]) for block in blocks)
        scatter = self._scatters.pop(key, None) or self._scatter(blocks)
        self._scatters[key] = scatter
        if len(self._scatters) > _REMEMBERED_SUMS:
            del self._scatters[next(iter(self._scatters))]
        count = max((len(block.stack.values) for block in blocks), default=1)
        values = [
            np.broadcast_to(values, (count, values.shape[1])) if len(values) < count else values
            for values in (block.stack.values for block in blocks)
        ]
        return scatter(np.hstack([np.zeros((count, 0)), *values]))

    def _scatter(self, blocks: Sequence[Block]) -> Scatter:
        entries, count = [np.zeros((3, 0), np.int32)], 0
        for stack, row_runs, column_runs, mirrored in blocks:
            rows = placed(row_runs)[stack.pattern.rows]
            columns = placed(column_runs)[stack.pattern.indices]
            sources = np.arange(count, count := count + len(rows), dtype=np.int32)
            entry = np.array([rows, columns, sources])
            if min(run.start for run in (*row_runs, *column_runs)) < 0:
                entry = entry.compress(np.minimum(rows, columns) >= 0, axis=1)
            entries += [entry, entry[[1, 0, 2]]] if mirrored else [entry]
        rows, columns, sources = np.hstack(entries)
        return Scatter(self._shape, rows, columns, sources, count)
