"""An approximate solver for one interval in 3D, where factors would not fit.

It is smoothed aggregation with one coarse level, and incomplete block LU as the smoother
(Vaněk, Mandel and Brezina, Computing 56, 1996).
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from firegoee._assembly.space import Space
from firegoee._caching import per_owner
from firegoee._factor import Compressed, Factor, Singular, SparseLU, factorised, on_arrays

_AGGREGATE = 64  # vertices at most
_ACCURACY = 1e-2  # of one interval's solve; the sweep itself is no more exact
_MOST_CYCLES = 10  # beyond which factors are cheaper


@per_owner
def _coarse_functions(space: Space) -> dict[int, sparse.csr_array]:
    return {}


def coarse_functions(space: Space, free: np.ndarray, block: int) -> sparse.csr_array:
    """A column for each cluster of vertices and each unknown of a vertex, on the `free` ones."""
    known = _coarse_functions(space)
    if block not in known:
        cells, points = space.mesh.cells, space.mesh.points
        labels, count = np.zeros(len(points), dtype=int), 0
        nodes = [cKDTree(points, leafsize=_AGGREGATE).tree]
        while nodes:
            node = nodes.pop()
            if node.lesser is None:
                labels[node.indices], count = count, count + 1
            else:
                nodes += [node.lesser, node.greater]
        pairs = cells.repeat(cells.shape[1]), labels[np.tile(cells, cells.shape[1])].ravel()
        counts = sparse.csr_array((np.ones(len(pairs[0])), pairs))
        smoothed = (sparse.diags_array(1 / counts.sum(axis=1)) @ counts)[free]
        smoothed = smoothed[:, np.flatnonzero(smoothed.max(axis=0).toarray() > 0.5)]
        known[block] = sparse.kron(smoothed, sparse.eye_array(block), format="csr")
    return known[block]


class _Cycles(Factor):
    """A fixed `count` of them, so that it is linear."""

    def __init__(self, functions: Any, block: int, matrix: Any, units: np.ndarray) -> None:
        down, up = (sparse.diags_array(1 / unit) @ functions for unit in units)
        self._coarse = factorised(Compressed.of(down.T.tocsr() @ (matrix @ up)), block=block)
        self._smoother = SparseLU(Compressed.of(matrix), block, "ilu")
        self._functions = functions
        self._restriction = functions.T
        self._units = units
        self.count = 1

    def improve(self, solution: np.ndarray, rhs: np.ndarray, is_zero: bool = False) -> np.ndarray:
        product = partial(on_arrays, self._smoother.operator.mult)
        residual = (rhs if is_zero else rhs - product(solution)) / self._units[0]
        solution += (
            self._functions @ self._coarse.solve(self._restriction @ residual) / self._units[1]
        )
        solution += self._smoother.solve(rhs - product(solution))
        return solution

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        solution = np.zeros_like(rhs)
        for cycle in range(self.count):
            self.improve(solution, rhs, is_zero=not cycle)
        return solution


def two_level(functions: Any, block: int, matrix: sparse.csr_array, units: np.ndarray) -> Factor:
    """Where the cycles do not converge, it factorises. `units` are the rows' and the columns'."""
    with suppress(Singular), np.errstate(all="ignore"):
        cycles = _Cycles(functions, block, matrix, units)
        error = (1 + 0.3 * np.cos(np.arange(len(units[1])))) / units[1]
        error *= np.resize(1 / np.linalg.norm(error.reshape(-1, block), axis=0), len(error))
        for cycles.count in range(1, _MOST_CYCLES + 1):
            if np.linalg.norm(cycles.improve(error, 0 * error)) <= _ACCURACY * block**0.5:
                return cycles
    return factorised(Compressed.of(matrix), block=block)
