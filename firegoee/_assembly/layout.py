"""Where the components of one field have their unknowns on a mesh."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate
from firegoee._grid.parts import Parts
from firegoee._problem.elements import by_degree


class Group:
    """Components of one degree. Their unknowns fill `span`, node by node.

    `cells` has each cell's nodes, of which only the ones in `nodes` have unknowns.
    """

    def __init__(
        self, degree: int, components: list[int], cells: np.ndarray, nodes: np.ndarray, start: int
    ) -> None:
        self.degree, self.components, self.cells, self.nodes = degree, components, cells, nodes
        self.span = slice(start, start + len(nodes) * len(components))
        self.table = np.full((cells.max() + 1, len(components)), -1, dtype=np.int32)
        self.table[nodes] = np.arange(start, self.span.stop).reshape(-1, len(components))

    def positions(self, cells: np.ndarray) -> np.ndarray:
        """By cell, local node and component; -1 where there is no unknown."""
        return self.table[self.cells[cells]]

    def rows(self, vector: np.ndarray) -> np.ndarray:
        shape = len(self.nodes), len(self.components)
        return vector[..., self.span].reshape(*vector.shape[:-1], *shape)


class Layout:
    """The groups' unknowns, and then for each part `extras` numbers, each a component of its own.

    Vectors may have leading axes.
    """

    def __init__(
        self,
        mesh: Mesh,
        groups: Iterable[tuple[int, list[int], np.ndarray, np.ndarray]],
        extras: int = 0,
    ) -> None:
        self.mesh, self.extras, self.size = mesh, extras, 0
        self.groups: list[Group] = []
        for group in groups:
            self.groups.append(Group(*group, self.size))
            self.size = self.groups[-1].span.stop
        self.size += extras * mesh.parts.count
        self.fields = [group for group in self.groups if group.degree]  # all but a lumped one
        self.width = sum(len(group.components) for group in self.groups)
        self.degree = max(group.degree for group in self.groups)

    @classmethod
    def of(cls, mesh: Mesh, degrees: Sequence[int], extras: int = 0) -> "Layout":
        groups = (
            (p, components, cells, np.arange(count))
            for p, components in by_degree(degrees).items()
            for cells, count in [mesh.numbering(p)]
        )
        return cls(mesh, groups, extras)

    @classmethod
    def on(cls, mesh: Mesh, degree: int, width: int, nodes: np.ndarray) -> "Layout":
        """At some nodes only."""
        return cls(mesh, [(degree, list(range(width)), mesh.numbering(degree)[0], nodes)])

    @cached_property
    def enriched(self) -> "Layout":
        """The functions of one degree more that vanish at the vertices. Lumped groups have none."""
        vertices = len(self.mesh.points)
        groups = (
            (degree, group.components, cells, np.arange(vertices, count))
            for group in self.groups
            for degree in [group.degree and group.degree + 1]
            for cells, count in [self.mesh.numbering(degree)]
        )
        return Layout(self.mesh, groups)

    @cached_property
    def broken(self) -> "Layout":
        """One degree more, and discontinuous."""
        groups = (
            (group.degree, group.components, nodes.reshape(group.cells.shape), nodes)
            for group in self.enriched.groups
            for nodes in [np.arange(group.cells.size)]
        )
        return Layout(self.mesh, groups)

    @cached_property
    def component(self) -> np.ndarray:
        """Of each unknown."""
        nodal = [np.tile(group.components, len(group.nodes)) for group in self.groups]
        extras = np.tile(self.width + np.arange(self.extras), self.mesh.parts.count)
        return np.concatenate([*nodal, extras])

    @cached_property
    def parts(self) -> Parts:
        """Of each unknown. A part's unknowns have the order of that mesh's own layout."""
        of_cells, pieces = self.mesh.parts, []
        for group in self.groups:
            of_nodes = np.zeros(len(group.table), dtype=int)
            of_nodes[group.cells] = of_cells.index[:, None]
            pieces.append(of_nodes[group.nodes].repeat(len(group.components)))
        pieces.append(np.arange(of_cells.count).repeat(self.extras))
        return Parts(np.concatenate(pieces), of_cells.count)

    @cached_property
    def at_vertices(self) -> np.ndarray:
        """Positions by vertex and component."""
        positions = np.empty((len(self.mesh.points), self.width), dtype=int)
        for group in self.groups:
            nodes = slice(len(positions)) if group.degree else self._owners(1).index
            positions[:, group.components] = group.table[nodes]
        return positions

    def _owners(self, degree: int) -> Parts:
        return self.mesh.node_parts(self.mesh.nodes(degree))

    def rows(self, vector: np.ndarray) -> np.ndarray:
        """A row of components for each node of the highest degree. All repeat the lumped ones."""
        if len(self.groups) == 1:
            return self.groups[0].rows(vector)
        nodes = self.mesh.nodes(self.degree)
        rows = np.empty((*vector.shape[:-1], nodes.count, self.width))
        for group in self.groups:
            values = group.rows(vector)
            if not group.degree:
                values = values[..., self._owners(self.degree).index, :]
            elif group.degree < self.degree:
                values = values[..., nodes.carriers, :].mean(axis=-2)
            rows[..., group.components] = values
        return rows

    def vector(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `rows`."""
        vector = np.zeros((*rows.shape[:-2], self.size))
        for group in self.groups:
            nodes = slice(len(group.nodes)) if group.degree else self._owners(1).starts[:-1]
            columns = group.components if len(self.groups) > 1 else slice(None)  # saves a copy
            group.rows(vector)[:] = rows[..., nodes, :][..., columns]
        return vector

    def interpolated(self, rows: np.ndarray, source: Mesh) -> np.ndarray:
        """The vector for rows of any degree on another mesh."""
        return self.vector(interpolate(rows, source, self.mesh, self.degree))
