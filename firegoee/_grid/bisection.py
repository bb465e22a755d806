"""Conforming longest-edge bisection, in any dimension (Rivara's algorithm, in batches).

How a cell splits depends on its geometry alone. So any two meshes from one root are nested cell
by cell, and a mesh is coarsened by refining the root less.
"""

import numpy as np

from firegoee._grid import simplices
from firegoee._grid.mesh import PATH_BITS, Mesh, interned

MAX_DEPTH = PATH_BITS - 4  # closure may go a few levels below a marked cell


def refine(mesh: Mesh, marked: np.ndarray) -> Mesh:
    """Halve each cell's size `marked` times, and bisect what conformity requires."""
    return refine_to(mesh, mesh.keys, mesh.depths + mesh.dimension * marked)


def coarsen(mesh: Mesh, marked: np.ndarray, base: Mesh) -> Mesh:
    """Double the size of marked cells where all that would merge are marked, down to `base`."""
    return refine_to(base, mesh.keys, mesh.depths - mesh.dimension * marked)


def refine_to(mesh: Mesh, keys: np.ndarray, depths: np.ndarray) -> Mesh:
    """The coarsest refinement of `mesh` that is `depths` deep on the leaves `keys`."""
    wanted = np.append(np.minimum(depths, MAX_DEPTH), 0)
    work = _Bisection(mesh)
    while True:
        first = np.searchsorted(keys, work.keys, side="right") - 1
        deepest = np.maximum.reduceat(wanted, first)
        split = (work.depths < deepest) | work.has_hanging_node()
        if not split.any():
            return work.result()
        work.bisect(split)


class _Bisection:
    """A mesh under refinement. Cells stay sorted by key."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.points, self.cells, self.origins = mesh.points, mesh.cells, mesh.facet_origins
        self.keys, self.depths = mesh.keys, mesh.depths
        self.local_edges = simplices.local_edges(mesh.dimension + 1)
        # Codes of the edges split so far, sorted and closed by a sentinel, and their midpoints.
        self.split_edges = np.array([np.iinfo(np.int64).max])
        self.midpoints = np.array([-1])

    def has_hanging_node(self) -> np.ndarray:
        codes = _codes(*np.moveaxis(self.cells[:, self.local_edges], 2, 0))
        return (self.split_edges[np.searchsorted(self.split_edges, codes)] == codes).any(axis=1)

    def bisect(self, split: np.ndarray) -> None:
        parents = self.cells[split]
        ends = self._longest_edges(parents)
        midpoints = self._midpoints(*np.take_along_axis(parents, ends, axis=1).T)
        copies = 1 + split
        first_child = (np.cumsum(copies) - copies)[split]
        self.cells, self.origins, self.keys, self.depths = (
            np.repeat(array, copies, axis=0)
            for array in (self.cells, self.origins, self.keys, self.depths)
        )
        for side in (0, 1):
            child = first_child + side
            self.cells[child, ends[:, 1 - side]] = midpoints
            self.origins[child, ends[:, side]] = -1
            self.depths[child] += 1
            self.keys[child] += side << (PATH_BITS - self.depths[child])

    def _longest_edges(self, cells: np.ndarray) -> np.ndarray:
        """Local ends of each cell's longest edge. Ties and order go by coordinates."""
        starts, stops = np.moveaxis(self.points[cells[:, self.local_edges]], 2, 0)
        best = np.ones(starts.shape[:2], dtype=bool)
        for criterion in (((stops - starts) ** 2).sum(axis=2), *np.moveaxis(starts + stops, 2, 0)):
            candidates = np.where(best, criterion, -np.inf)
            best = candidates == candidates.max(axis=1, keepdims=True)
        rows, edge = np.arange(len(cells)), best.argmax(axis=1)
        span = stops[rows, edge] - starts[rows, edge]
        ascending = span[rows, (span != 0).argmax(axis=1)] > 0
        ends = self.local_edges[edge]
        return np.where(ascending[:, None], ends, ends[:, ::-1])

    def _midpoints(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        codes = _codes(starts, stops)
        known = self.split_edges[np.searchsorted(self.split_edges, codes)] == codes
        new = np.unique(codes[~known])
        numbers = len(self.points) + np.arange(len(new))
        halfway = (self.points[new >> 32] + self.points[new & 0xFFFFFFFF]) / 2
        self.points = np.concatenate([self.points, halfway])
        edges = np.concatenate([self.split_edges, new])
        order = np.argsort(edges, kind="stable")
        self.split_edges = edges[order]
        self.midpoints = np.concatenate([self.midpoints, numbers])[order]
        return self.midpoints[np.searchsorted(self.split_edges, codes)]

    def result(self) -> Mesh:
        if len(self.cells) == len(self.mesh.cells):
            return self.mesh
        order = simplices.row_order(self.points)
        cells = simplices.inverse_permutation(order)[self.cells]
        local = np.argsort(cells, axis=1)
        cells, origins = (np.take_along_axis(a, local, axis=1) for a in (cells, self.origins))
        return interned(self.mesh.root, self.points[order], cells, self.keys, self.depths, origins)


def _codes(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return np.minimum(starts, stops) << 32 | np.maximum(starts, stops)
