"""The correspondence between a Firedrake mesh and its array twin."""

import gc
import itertools
from typing import Any

import firedrake
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from pyadjoint import no_annotations

from firegoee import _checks, _parallel
from firegoee._errors import InputError
from firegoee._grid import simplices
from firegoee._grid.mesh import Mesh, root_mesh
from firegoee._problem.meshes import check_mesh, tags_of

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
        space = source.coordinates.function_space()
        nodes = space.cell_node_map().values
        numbers = space.dof_dset.scalar_lgmap.indices
        self._owned_nodes = numbers[: len(self.coordinates)]
        points = self._gathered(self.coordinates.reshape(-1, source.geometric_dimension))
        self._node_order = simplices.row_order(points)
        points = points[self._node_order]
        _check_points(points)
        cells = simplices.inverse_permutation(self._node_order)[self._gathered(numbers[nodes])]
        self.cell_order = simplices.row_order(np.sort(cells, axis=1))
        if twin is not None:
            self.cell_order = self.cell_order[
                simplices.inverse_permutation(simplices.row_order(twin.cells))
            ]
        cells = cells[self.cell_order].astype(np.int64)
        self.corners = points[cells]  # in Firedrake's local vertex order
        self.mesh = twin or self._twin(points, cells)
        self._finer: dict[int, Link] = {0: self}
        source._firegoee_link = self

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        comm = self.source.comm
        return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """Rows for this rank's Firedrake cells, as rows for all of the twin's cells."""
        return self._gathered(rows[: self.source.cell_set.size])[self.cell_order]

    def _twin(self, points: np.ndarray, cells: np.ndarray) -> Mesh:
        source = self.source
        cell_tags, facet_tags = {}, {}
        for tag in tags_of(source, "cell"):
            mask = np.zeros(source.cell_set.total_size, dtype=bool)
            mask[source.cell_subset(tag).indices] = True
            cell_tags[tag] = self.by_cell(mask)
        local = np.argsort(cells, axis=1)
        for tag in tags_of(source, "facet"):
            tagged = source.topology_dm.getStratumIS(FACE_SETS_LABEL, tag)
            mask = np.isin(_facet_points(source), tagged.indices if tagged else [])
            facet_tags[tag] = np.take_along_axis(self.by_cell(mask), local, axis=1)
        mesh = root_mesh(points, np.sort(cells, axis=1), cell_tags, facet_tags)
        if not mesh.volumes.min() > 0:
            raise InputError("The mesh has a cell without volume. Mesh the domain again.")
        return mesh

    @property
    def serial(self) -> "Link":
        """A link to the same mesh whose Firedrake side lives on this rank alone."""
        return self if self.source.comm.size == 1 else export(self.mesh)

    @no_annotations
    def function(self, element: Any, values: np.ndarray, name: str) -> firedrake.Function:
        """A P1 Function from one row of components per vertex."""
        function = firedrake.Function(firedrake.FunctionSpace(self.source, element), name=name)
        values = values.reshape(len(self._node_order), -1)
        values = values[simplices.inverse_permutation(self._node_order)[self._owned_nodes]]
        column = 0
        for part in function.subfunctions:
            data, width = part.dat.data, part.function_space().block_size
            data[:] = values[:, column : column + width].reshape(data.shape)
            column += width
        return function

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


def _check_points(points: np.ndarray) -> None:
    if not np.isfinite(points).all():
        raise InputError("The mesh has NaN or infinite coordinates. Mesh the domain again.")
    if (points[1:] == points[:-1]).all(axis=1).any():
        raise InputError(
            "The mesh has two vertices at one place, so its parts are not joined. "
            "Merge them (in Gmsh: Coherence)."
        )


def _facet_points(source: firedrake.MeshGeometry) -> np.ndarray:
    """DMPlex points of each cell's facets, facet i opposite vertex i."""
    vertices = source.geometric_dimension + 1
    facets = source.cell_closure[:, -1 - vertices : -1]
    return facets[:, ::-1] if vertices == 2 else facets


def link(source: firedrake.MeshGeometry) -> Link:
    """The link of a user's mesh, made again if the mesh has been moved."""
    known = getattr(source, "_firegoee_link", None)
    if known is not None:
        moved = not np.array_equal(known.coordinates, source.coordinates.dat.data_ro)
        if not source.comm.allreduce(moved):
            return known
    check_mesh(source)
    return Link(source)


@no_annotations
def export(mesh: Mesh) -> Link:
    """The link to a Firedrake mesh with these cells and tags, on this rank alone."""
    if mesh.exported is not None:
        return mesh.exported
    if next(_exports) % _EXPORTS_PER_COLLECTION == 0:
        gc.collect()
    comm = _parallel.space_comm()
    cells = mesh.cells.copy()
    # DMPlex wants a consistent orientation, which for tetrahedra is the left-handed one.
    flip = (np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]) < 0) != (mesh.dimension == 3)
    cells[flip, :2] = cells[flip, 1::-1]
    plex = plex_from_cell_list(mesh.dimension, cells, mesh.points, comm)
    for tag in mesh.root.cell_tags:
        for cell in np.flatnonzero(mesh.cell_mask((tag,))):
            plex.setLabelValue(CELL_SETS_LABEL, cell, tag)
    for tag in mesh.root.facet_tags:
        for vertices in len(cells) + mesh.facet_vertices(*np.nonzero(mesh.facet_mask((tag,)))):
            facet = vertices if mesh.dimension == 1 else plex.getFullJoin(vertices.tolist())
            plex.setLabelValue(FACE_SETS_LABEL, facet[0], tag)
    mesh.exported = Link(firedrake.Mesh(plex, comm=comm), mesh)
    return mesh.exported
