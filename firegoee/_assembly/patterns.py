"""Sparse matrices that are assembled again and again, with the same pattern."""

import numpy as np
from scipy import sparse

from firegoee._factor import product


class Pattern:
    """Adds entry `sources[i]` of an array of `count` values to `rows[i], columns[i]`.

    Its matrices share their `indices`, which so tell their pattern.
    """

    def __init__(
        self, size: int, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, count: int
    ) -> None:
        keys = rows.astype(np.int64) * size + columns
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        keys, index = keys[starts], np.int32 if count < 2**31 else np.int64
        gather = sources[order].astype(index), np.append(starts, len(order)).astype(index)
        self._gather = sparse.csr_array((np.ones(len(order)), *gather), shape=(len(keys), count))
        places = keys % size, np.searchsorted(keys, size * np.arange(size + 1))
        arrays = np.zeros(len(keys)), *(part.astype(np.int32) for part in places)
        self._empty = sparse.csr_array(arrays, shape=(size, size))
        self._empty.has_canonical_format = True
        self._empty.indices.flags.writeable = False

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        # SciPy's constructor takes longer than a small assembly.
        matrix = sparse.csr_array.__new__(sparse.csr_array)
        vars(matrix).update(vars(self._empty))
        matrix.data = product(self._gather, values)
        return matrix
