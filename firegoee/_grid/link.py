"""The correspondence between a Firedrake mesh and its array twin."""

import gc
import itertools
from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from pyadjoint import no_annotations

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._grid import simplices
from firegoee._grid.elements import kernel_order
from firegoee._grid.mesh import Mesh, check_cells, root_mesh
from firegoee._grid.nodes import lattice
from firegoee._parallel import space_comm
from firegoee._problem.meshes import check_mesh, tagged_points

# Dropped Firedrake meshes are cyclic garbage, whose size Python's collector does not see.
_EXPORTS_PER_COLLECTION = 32
_exports = itertools.count(1)


class Link:
    """A Firedrake mesh, its twin `mesh`, and the permutations between them.

    A distributed Firedrake mesh has a whole twin on every rank.
    """

    def __init__(self, source: firedrake.MeshGeometry, twin: Mesh | None = None) -> None:
        self.source = source
        self.coordinates = source.coordinates.dat.data_ro.copy()
        self._tags = [tagged_points(source, kind) for kind in ("cell", "facet")]
        space = source.coordinates.function_space()
        nodes = space.cell_node_map().values
        numbers = space.dof_dset.scalar_lgmap.indices
        points = self.gathered(self.coordinates.reshape(-1, source.geometric_dimension))
        order = simplices.row_order(points)
        points = points[order]
        self._local_cells = simplices.inverse_permutation(order)[numbers[nodes]]
        cells = self.gathered(self._local_cells)
        if twin is None:
            check_cells(points, cells)
        self.cell_order = simplices.row_order(np.sort(cells, axis=1))
        if twin is not None:
            self.cell_order = self.cell_order[
                simplices.inverse_permutation(simplices.row_order(twin.cells))
            ]
        cells = cells[self.cell_order].astype(np.int64)
        self.corners = points[cells]  # in Firedrake's local vertex order
        self.mesh = twin or self._twin(points, cells)
        self._numbers: dict[int, np.ndarray] = {}
        self.cell_nodes: dict[Any, np.ndarray] = {}  # global numbers, by a space's cell node map
        self._finer: dict[int, Link] = {0: self}
        source.firegoee_link = self

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all ranks that share the Firedrake mesh."""
        comm = self.source.comm
        return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """Rows for this rank's Firedrake cells, as rows for all of the twin's cells."""
        return self.gathered(rows[: self.source.cell_set.size])[self.cell_order]

    def _twin(self, points: np.ndarray, cells: np.ndarray) -> Mesh:
        source, local = self.source, np.argsort(cells, axis=1)
        cell_tags = {
            tag: self.by_cell(np.isin(source.cell_closure[:, -1], tagged))
            for tag, tagged in self._tags[0].items()
        }
        facet_tags = {
            tag: np.take_along_axis(self.by_cell(np.isin(_facet_points(source), tagged)), local, 1)
            for tag, tagged in self._tags[1].items()
        }
        return root_mesh(points, np.sort(cells, axis=1), cell_tags, facet_tags)

    def is_current(self) -> bool:
        """Whether the Firedrake mesh still has the coordinates and tags of its twin."""
        source = self.source
        is_same = np.array_equal(self.coordinates, source.coordinates.dat.data_ro)
        for kind, old in zip(("cell", "facet"), self._tags, strict=True):
            new = tagged_points(source, kind)
            is_same &= old.keys() == new.keys() and all(np.array_equal(old[t], new[t]) for t in old)
        return not source.comm.allreduce(not is_same)

    def check_current(self, user: str) -> None:
        if not self.is_current():
            raise InputError(
                f"The mesh's coordinates or tags have changed since the {user} was made. "
                f"Make a new {user}."
            )

    @property
    def serial(self) -> "Link":
        """A link to the same mesh whose Firedrake side lives on this rank alone."""
        return self if self.source.comm.size == 1 and self.is_current() else export(self.mesh)

    def to(self, mesh: Mesh) -> "Link":
        """A link on this rank alone to one of this mesh's refinements, or to itself."""
        return self.serial if mesh is self.mesh else export(mesh)

    @no_annotations
    def function(self, element: Any, values: np.ndarray, name: str) -> firedrake.Function:
        """A Function from a row of components per node of its highest degree."""
        function = firedrake.Function(firedrake.FunctionSpace(self.source, element), name=name)
        values, column = values.reshape(len(values), -1), 0
        for part in function.subfunctions:
            space, data = part.function_space(), part.dat.data
            is_lumped = space.ufl_element().family() == "Real"
            rows = 0 if is_lumped else self._nodes_of(space)[: len(data)]
            data[:] = values[rows, column : column + space.block_size].reshape(data.shape)
            column += space.block_size
        return function

    def rows(self, function: Any, read: Callable[[Any], np.ndarray]) -> np.ndarray | None:
        """The inverse of `function`, on one rank and for Lagrange parts of one degree."""
        parts = function.subfunctions
        kinds = {(e.family(), e.degree()) for e in (part.ufl_element() for part in parts)}
        if self.source.comm.size > 1 or kinds not in ({("Lagrange", 1)}, {("Lagrange", 2)}):
            return None
        numbers = self._nodes_of(parts[0].function_space())
        values = np.hstack([read(part).reshape(len(numbers), -1) for part in parts])
        return values[simplices.inverse_permutation(numbers)]

    def _nodes_of(self, space: Any) -> np.ndarray:
        """The twin's number for each node of a Lagrange space that this rank's cells have."""
        degree, dimension = space.ufl_element().embedded_superdegree, self.mesh.dimension
        if degree not in self._numbers:
            local = lattice(dimension + 1, degree)[kernel_order(dimension, degree)]
            carriers = np.sort(self._local_cells[:, local], axis=2)
            numbers = self._numbers[degree] = np.zeros(space.node_count, dtype=int)
            numbers[space.cell_node_map().values] = self.mesh.nodes(degree).numbers(carriers)
        return self._numbers[degree]

    @no_annotations
    def cell_function(self, values: np.ndarray, name: str) -> firedrake.Function:
        """A DG0 Function from one value, or one row, per cell."""
        if values.ndim == 1:
            space = firedrake.FunctionSpace(self.source, "DG", 0)
        else:
            space = firedrake.VectorFunctionSpace(self.source, "DG", 0, dim=values.shape[1])
        function = firedrake.Function(space, name=name)
        nodes = space.cell_node_map().values[self.cell_order, 0]
        function.dat.data.reshape(len(values), -1)[nodes] = values.reshape(len(values), -1)
        return function

    @no_annotations
    def uniformly_refined(self, times: Any) -> "Link":
        """The finest mesh of a `MeshHierarchy` with this many refinements."""
        times = _checks.count(times, "refinements", least=0, most=30)
        if times not in self._finer:
            cells = len(self.mesh.cells) * 2 ** (self.mesh.dimension * times)
            name = f"The number of cells after {times} refinements"
            _checks.within_limit(cells, _checks.MAX_CELLS, name)
            self._finer[times] = link(firedrake.MeshHierarchy(export(self.mesh).source, times)[-1])
        return self._finer[times]


def _facet_points(source: firedrake.MeshGeometry) -> np.ndarray:
    """DMPlex points of each cell's facets, facet i opposite vertex i."""
    vertices = source.geometric_dimension + 1
    facets = source.cell_closure[:, -1 - vertices : -1]
    return facets[:, ::-1] if vertices == 2 else facets


def link(source: firedrake.MeshGeometry) -> Link:
    """The link of a user's mesh, made again if the mesh has been moved or tagged."""
    known = getattr(source, "firegoee_link", None)
    if known is not None and known.is_current():
        return known
    check_mesh(source)
    return Link(source)


@no_annotations
def export(mesh: Mesh) -> Link:
    """The link to a Firedrake mesh with these cells and tags, on this rank alone."""
    if mesh.exported is not None and mesh.exported.is_current():
        return mesh.exported
    if next(_exports) % _EXPORTS_PER_COLLECTION == 0:
        gc.collect()
    cell_tags = {tag: np.flatnonzero(mesh.cell_mask((tag,))) for tag in mesh.root.cell_tags}
    facet_tags = {
        tag: mesh.facet_vertices(*np.nonzero(mesh.facet_mask((tag,))))
        for tag in mesh.root.facet_tags
    }
    source = firedrake_mesh(mesh.points, mesh.cells, cell_tags, facet_tags, space_comm())
    mesh.exported = Link(source, mesh)
    return mesh.exported


@no_annotations
def firedrake_mesh(
    points: np.ndarray,
    cells: np.ndarray,
    cell_tags: dict[int, np.ndarray],
    facet_tags: dict[int, np.ndarray],
    comm: Any,
) -> firedrake.MeshGeometry:
    """Tags list cells by number and facets by their vertices. The first rank's arrays count."""
    dimension, cells = points.shape[1], cells.copy()
    # DMPlex wants a consistent orientation, which for tetrahedra is the left-handed one.
    flip = (np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0) != (dimension == 3)
    cells[flip, :2] = cells[flip, 1::-1]
    plex = plex_from_cell_list(dimension, cells, points, comm)
    for label, tags in ((CELL_SETS_LABEL, cell_tags), (FACE_SETS_LABEL, facet_tags)):
        if tags:
            plex.createLabel(label)
        for tag, members in tags.items() if comm.rank == 0 else ():
            for point in members.tolist():
                if label == FACE_SETS_LABEL:
                    vertices = [len(cells) + vertex for vertex in point]
                    (point,) = vertices if dimension == 1 else plex.getFullJoin(vertices)
                plex.setLabelValue(label, point, tag)
    return firedrake.Mesh(plex, comm=comm)
