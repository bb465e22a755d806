"""Higher-order weights: how far a smooth function lies from its P1 interpolant.

A quadratic is fitted by least squares to the values around each vertex. Its curvature along an
edge gives the defect at the edge's midpoint. The result is exact for quadratics.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from firegoee._assembly.space import Space
from firegoee._grid import simplices
from firegoee._grid.mesh import Mesh

_BATCH = 4096  # vertices fitted at once


class Recovery:
    """Maps values at a mesh's vertices to defects at the midpoints of its edges.

    It uses the given cells or facets only. No fit reaches from one group of them into another,
    because the solution has kinks between materials and at the corners of the boundary.
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, groups: np.ndarray) -> None:
        vertex_count = len(mesh.points)
        codes, nodes = np.unique(groups[:, None] * vertex_count + cells, return_inverse=True)
        nodes, vertices = nodes.reshape(cells.shape), codes % vertex_count
        points = mesh.points[vertices]
        self._curvatures = _fit(points, _two_rings(nodes), vertices, vertex_count)

        edges = mesh.edges_of(cells)
        first = np.unique(groups[:, None] * len(mesh.edges) + edges, return_index=True)[1]
        ends = nodes[:, simplices.local_edges(cells.shape[1])].reshape(-1, 2)[first]
        edges = edges.ravel()[first]
        along = _squares(points[ends[:, 1]] - points[ends[:, 0]])
        along *= -1 / (8 * np.bincount(edges)[edges, None])  # the mean over ends and groups
        width = along.shape[1]
        columns = ends[:, :, None] * width + np.arange(width)
        self._along_edges = sparse.csr_array(
            (np.tile(along, 2).ravel(), (np.repeat(edges, 2 * width), columns.ravel())),
            shape=(len(mesh.edges), len(points) * width),
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._along_edges @ (self._curvatures @ values)


def _squares(offsets: np.ndarray) -> np.ndarray:
    first, second = np.array(list(combinations_with_replacement(range(offsets.shape[-1]), 2))).T
    return offsets[..., first] * offsets[..., second]


def _two_rings(cells: np.ndarray) -> sparse.csr_array:
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    incidence = sparse.csr_array((np.ones(cells.size, dtype=bool), cells.ravel(), starts))
    ring = (incidence.T @ incidence).tocsr()
    return ring @ ring


def _fit(
    points: np.ndarray, rings: sparse.csr_array, vertices: np.ndarray, vertex_count: int
) -> sparse.csr_array:
    """The map from vertex values to each point's coefficients of the squares."""
    linear, sizes = points.shape[1] + 1, np.diff(rings.indptr)
    entries, columns = [], []
    for start in range(0, len(points), _BATCH):
        batch = slice(start, start + _BATCH)
        slots = np.arange(sizes[batch].max())
        used = slots < sizes[batch, None]
        near = rings.indices[np.where(used, rings.indptr[:-1][batch, None] + slots, 0)]
        offsets = (points[near] - points[batch, None]) * used[..., None]
        spread = np.einsum("nkd,nkd->n", offsets, offsets) / sizes[batch]
        offsets /= np.sqrt(spread)[:, None, None]
        design = np.concatenate([used[..., None], offsets, _squares(offsets)], axis=2)
        # The nearest points matter most.
        weights = (0.1 + np.einsum("nkd,nkd->nk", offsets, offsets)) ** -4
        weighted = (design * weights[..., None]).transpose(0, 2, 1)
        # Where the points do not determine a quadratic, prefer the flattest.
        ridge = np.where(np.arange(design.shape[2]) < linear, 1e-10, 1e-7)
        inverse = np.linalg.inv(weighted @ design + np.diag(ridge))
        rows = inverse[:, linear:] @ weighted / spread[:, None, None]
        kept = np.broadcast_to(used[:, None], rows.shape)
        entries.append(rows[kept])
        columns.append(np.broadcast_to(vertices[near][:, None], rows.shape)[kept])
    width = rows.shape[1]
    starts = np.concatenate([[0], np.cumsum(np.repeat(sizes, width))])
    return sparse.csr_array(
        (np.concatenate(entries), np.concatenate(columns), starts),
        shape=(len(points) * width, vertex_count),
    )


def recoveries(space: Space) -> tuple[Recovery, Recovery | None]:
    """The recoveries for state and adjoint, and for the control if it varies along edges."""
    if Recovery not in space.kept:
        mesh, support = space.mesh, space.control_simplices
        tags = [mesh.cell_mask((tag,)) for tag in mesh.root.cell_tags]
        state = Recovery(mesh, mesh.cells, _groups(np.array(tags).T, len(mesh.cells)))
        control: Recovery | None = state
        if not len(space.edges.control_nodes):
            control = None
        elif space.on_boundary:
            control = Recovery(mesh, support, _groups(_planes(mesh.points[support]), len(support)))
        elif len(support) < len(mesh.cells):
            control = Recovery(mesh, support, np.zeros(len(support), dtype=int))
        space.kept[Recovery] = state, control
    return space.kept[Recovery]


def _groups(features: np.ndarray, count: int) -> np.ndarray:
    if not features.size:
        return np.zeros(count, dtype=int)
    return np.unique(features, axis=0, return_inverse=True)[1].ravel()


def _planes(facets: np.ndarray) -> np.ndarray:
    """A row that is equal for parallel facets."""
    normals = np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1]
    return np.round(1e6 * _squares(normals)).astype(int)
