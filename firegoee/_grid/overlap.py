"""Where two meshes of one domain meet: their common refinement, and point location."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh, disjoint
from firegoee._grid.nodes import basis

ROUND_OFF = 1e-11  # in barycentric coordinates


class Overlap(NamedTuple):
    """Simplices that tile the domain, each inside one cell of both meshes."""

    corners: np.ndarray
    first_cells: np.ndarray
    second_cells: np.ndarray


def related(first: Mesh, second: Mesh) -> bool:
    return first.root.fingerprint == second.root.fingerprint


def overlap(first: Mesh, second: Mesh, shift: int = 0) -> Overlap:
    """Part i of `second` lies over part i + `shift` of `first`, if there is one."""
    if first is second and not shift:
        return Overlap(first.corners, *[np.arange(len(first.cells))] * 2)
    if not related(first, second):
        return _intersections(first, second)
    # A key has no bits to spare for the part, but its rank among all keys has.
    ranks = np.unique(np.append(first.keys, second.keys), return_inverse=True)[1]
    codes = np.append(first.parts.index, second.parts.index + shift) * len(ranks) + ranks
    shared = max(shift, 0), min(first.parts.count, second.parts.count + shift)
    leaves = np.unique(codes)
    leaves = leaves[slice(*np.searchsorted(leaves, np.multiply(shared, len(ranks))))]
    a, b = (
        np.searchsorted(each, leaves, side="right") - 1
        for each in np.split(codes, [len(first.keys)])
    )
    first_is_finer = first.depths[a] >= second.depths[b]
    corners = np.where(first_is_finer[:, None, None], first.corners[a], second.corners[b])
    return Overlap(corners, a, b)


def _intersections(first: Mesh, second: Mesh) -> Overlap:
    """Clip the cells of `second` by the facets of the cells of `first` that they touch."""
    a, b = _touching_boxes(first.corners, second.corners)
    pieces = first.barycentric(a, second.corners[b])
    pieces[np.abs(pieces) < ROUND_OFF] = 0
    pairs = np.flatnonzero(_largest(pieces).min(axis=1) > 0)
    pieces = pieces[pairs]
    for facet in range(first.dimension + 1):
        pieces, pairs = _clipped(pieces, pairs, facet)
    a, b = a[pairs], b[pairs]
    shares = np.abs(np.linalg.det(pieces))
    covered = float(shares @ first.volumes[a])
    sizes = first.volumes.sum(), second.volumes.sum()
    if max(abs(covered / size - 1) for size in sizes) > 1e-7:
        raise InputError(
            f"Two meshes do not cover the same domain: their sizes are {sizes[0]:.8g} and "
            f"{sizes[1]:.8g}, and they share {covered:.8g}. Use meshes of one domain."
        )
    solid = shares > 0
    return Overlap(pieces[solid] @ first.corners[a[solid]], a[solid], b[solid])


def _clipped(pieces: np.ndarray, pairs: np.ndarray, facet: int) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the pieces on which barycentric coordinate `facet` is positive."""
    inside = []
    while True:
        heights = pieces[:, :, facet]
        above, below = _largest(heights) > 0, _largest(-heights) > 0
        inside.append((pieces[above & ~below], pairs[above & ~below]))
        cut = above & below
        if not cut.any():
            return np.concatenate([k[0] for k in inside]), np.concatenate([k[1] for k in inside])
        pieces, pairs, heights = pieces[cut], pairs[cut], heights[cut]
        rows, high, low = np.arange(len(pieces)), heights.argmax(axis=1), heights.argmin(axis=1)
        top, bottom = heights[rows, high, None], heights[rows, low, None]
        crossing = (top * pieces[rows, low] - bottom * pieces[rows, high]) / (top - bottom)
        crossing[np.abs(crossing) < ROUND_OFF] = 0
        pieces, pairs = np.concatenate([pieces, pieces]), np.concatenate([pairs, pairs])
        pieces[rows, low] = pieces[len(rows) + rows, high] = crossing


def _largest(values: np.ndarray) -> np.ndarray:
    """The maximum over axis 1; NumPy's own is slow on so short an axis."""
    result = values[:, 0]
    for i in range(1, values.shape[1]):
        result = np.maximum(result, values[:, i])
    return result


def _touching_boxes(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of point sets whose bounding boxes touch."""
    boxes = [(_largest(corners), -_largest(-corners)) for corners in (first, second)]
    (centres_a, radii_a), (centres_b, radii_b) = (((h + m) / 2, (h - m) / 2) for h, m in boxes)
    slack = 1 + 1e-7
    pairs = []
    trees_b = _trees_by_size(centres_b, radii_b)
    for members_a, tree_a, radius_a in _trees_by_size(centres_a, radii_a):
        for members_b, tree_b, radius_b in trees_b:
            reach = slack * (radius_a + radius_b)
            near = tree_a.sparse_distance_matrix(tree_b, reach, p=np.inf, output_type="ndarray")
            pairs.append((members_a[near["i"]], members_b[near["j"]]))
    a, b = (np.concatenate(side) for side in zip(*pairs, strict=True))
    touching = (
        _largest(np.abs(centres_a[a] - centres_b[b]) - slack * (radii_a[a] + radii_b[b])) <= 0
    )
    return a[touching], b[touching]


def _trees_by_size(
    centres: np.ndarray, radii: np.ndarray
) -> list[tuple[np.ndarray, cKDTree, float]]:
    """One search tree per size class, so that large cells do not widen every search."""
    radius = _largest(radii)
    classes = np.frexp(radius)[1]
    groups = [np.flatnonzero(classes == size) for size in np.unique(classes)]
    return [(group, cKDTree(centres[group]), radius[group].max()) for group in groups]


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell that holds each point, and the point's barycentric coordinates there."""
    cells, owners = _touching_boxes(mesh.corners, points[:, None])
    coordinates = mesh.barycentric(cells, points[owners, None])[:, 0]
    outside = _largest(-coordinates)
    order = np.lexsort((outside, owners))
    best = order[np.unique(owners[order], return_index=True)[1]]
    if len(best) < len(points) or outside[best].max() > 1e-6:
        raise InputError(
            "Two meshes do not cover the same domain: points of one lie outside the other. "
            "Use meshes of one domain."
        )
    return cells[best], coordinates[best]


def hosts_of(source: Mesh, target: Mesh, degree: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """For each node of `target`: a cell of `source` that holds it, and its coordinates there."""
    nodes = target.nodes(degree)
    if not related(source, target):
        return locate(source, nodes.points)
    _, cells, target_cells = overlap(source, target)
    numbers = nodes.cells[target_cells]
    coordinates = source.barycentric(cells, nodes.points[numbers]).reshape(numbers.size, -1)
    order = np.argsort(-_largest(-coordinates))
    best = np.empty(nodes.count, dtype=int)
    best[numbers.ravel()[order]] = order  # the last one wins
    return cells[best // numbers.shape[1]], coordinates[best]


def interpolate(values: np.ndarray, source: Mesh, target: Mesh, degree: int = 1) -> np.ndarray:
    """Values with a row per node of `source`, at the nodes of this degree of `target`."""
    given = source.nodes_for(values)
    if source is target and given.degree == degree:
        return values
    if source is target and given.degree == 1:
        return values[target.nodes(degree).carriers].mean(axis=1)
    hosts, coordinates = hosts_of(source, target, degree)
    return np.einsum("vi,vic->vc", basis(coordinates, given.degree), values[given.cells[hosts]])


def interpolate_each(
    values: Sequence[np.ndarray], sources: Sequence[Mesh], targets: Sequence[Mesh], degree: int = 1
) -> list[np.ndarray]:
    """`interpolate` for many pairs of meshes, of which all that are related make one pair."""
    triples = list(zip(values, sources, targets, strict=True))
    joint = [i for i, (_, a, b) in enumerate(triples) if a is not b and related(a, b)]
    moved: dict[int, np.ndarray] = {}
    if joint:
        source, target = (disjoint([meshes[i] for i in joint]) for meshes in (sources, targets))
        given = np.concatenate([values[i] for i in joint])
        rows = np.empty_like(given)
        rows[source.node_parts(source.nodes_for(given)).order] = given
        rows = interpolate(rows, source, target, degree)
        parts = target.node_parts(target.nodes(degree)).split()
        moved = {i: rows[part] for i, part in zip(joint, parts, strict=True)}
    return [
        moved[i] if i in moved else interpolate(*triples[i], degree) for i in range(len(values))
    ]


def interpolation(source: Mesh, target: Mesh) -> sparse.csr_array:
    """The matrix of `interpolate` for P1."""
    hosts, weights = hosts_of(source, target)
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    arrays = (weights * (np.abs(weights) > ROUND_OFF)).ravel(), source.cells[hosts].ravel(), starts
    matrix = sparse.csr_array(arrays, shape=(len(target.points), len(source.points)))
    matrix.eliminate_zeros()
    return matrix


def lie_on(simplices: np.ndarray, source: Mesh, target: Mesh) -> np.ndarray:
    """Which vertices of `target` lie on these cells or facets of `source`."""
    if simplices.shape == source.cells.shape:
        return np.ones(len(target.points), dtype=bool)
    hosts, weights = hosts_of(source, target)

    def incidence(vertices: np.ndarray, used: np.ndarray) -> sparse.csr_array:
        positions = np.nonzero(used)[0], vertices[used]
        shape = len(vertices), len(source.points)
        return sparse.csr_array((np.ones(used.sum()), positions), shape=shape)

    # A point lies on a simplex that has all the vertices that carry weight for it.
    needed = weights > 1e-6
    shared = incidence(source.cells[hosts], needed) @ incidence(simplices, simplices >= 0).T
    return shared.max(axis=1).toarray().ravel() == needed.sum(axis=1)
