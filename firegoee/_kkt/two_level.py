"""An approximate solver for one interval in 3D, where factors would not fit.

It is smoothed aggregation with one coarse level, and incomplete block LU as the smoother
(Vaněk, Mandel and Brezina, Computing 56, 1996).
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from firegoee._assembly.space import Space
from firegoee._caching import per_owner
from firegoee._factor import Compressed, Singular, Solve, factorised, unpivoted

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


def two_level(
    functions: sparse.csr_array, block: int, matrix: sparse.csr_array, units: np.ndarray
) -> Solve:
    """A fixed number of cycles, so that it is linear. Where they do not converge, it factorises.

    `units` are those of the rows and of the columns.
    """
    with suppress(Singular), np.errstate(all="ignore"):
        down, up = (sparse.diags_array(1 / unit) @ functions for unit in units)
        coarse, restriction = (
            factorised(Compressed.of(down.T.tocsr() @ (matrix @ up)), block),
            functions.T,
        )
        smoother, product = unpivoted(Compressed.of(matrix), block, "ilu")

        def improved(solution: np.ndarray, rhs: np.ndarray, is_zero: bool) -> np.ndarray:
            residual = (rhs if is_zero else rhs - product(solution)) / units[0]
            solution += functions @ coarse(restriction @ residual, False) / units[1]
            solution += smoother(rhs - product(solution), False)
            return solution

        error = (1 + 0.3 * np.cos(np.arange(len(units[1])))) / units[1]
        error *= np.resize(1 / np.linalg.norm(error.reshape(-1, block), axis=0), len(error))
        for cycles in range(1, _MOST_CYCLES + 1):
            if np.linalg.norm(improved(error, 0 * error, False)) <= _ACCURACY * block**0.5:

                def solve(rhs: np.ndarray, transposed: bool, cycles: int = cycles) -> np.ndarray:
                    solution = np.zeros_like(rhs)
                    for cycle in range(cycles):
                        improved(solution, rhs, not cycle)
                    return solution

                return solve
    return factorised(Compressed.of(matrix), block)
