"""The unknowns of one interval on one mesh: state, control and adjoint, in one vector."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from ufl.algorithms import extract_coefficients

from firegoee import _checks
from firegoee._assembly.elements import quadratic_order
from firegoee._assembly.fields import Fields
from firegoee._assembly.kernels import Patch
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._problem.definition import Definition
from firegoee._problem.forms import region_of
from firegoee._problem.meshes import Markers


class Numbering:
    """Positions in a vector `[x, u, adjoint]` of values at nodes, component by component.

    Position `size` is a sink for what has no unknown, such as the control outside its support.
    """

    def __init__(
        self, nodes: int, components: int, control_nodes: np.ndarray, control_components: int
    ) -> None:
        states, controls = nodes * components, len(control_nodes) * control_components
        self.x = slice(0, states)
        self.u = slice(states, states + controls)
        self.adjoint = slice(states + controls, 2 * states + controls)
        self.size = self.adjoint.stop
        _checks.within_limit(self.size, _checks.MAX_INDEX, "An interval's number of unknowns")
        self.control_nodes = control_nodes
        # A last row of sinks answers for node -1.
        self._tables = [
            np.full((nodes + 1, width), self.size, dtype=np.int32)
            for width in (components, control_components, components)
        ]
        positions = np.arange(self.size)
        self._tables[0][:-1] = positions[self.x].reshape(nodes, -1)
        self._tables[1][control_nodes] = positions[self.u].reshape(-1, control_components)
        self._tables[2][:-1] = positions[self.adjoint].reshape(nodes, -1)

    def positions(self, nodes: np.ndarray, control_nodes: np.ndarray) -> list[np.ndarray]:
        """For x, u and the adjoint, the positions of each row's and side's local values."""
        return [
            table[local].reshape(*local.shape[:2], local.shape[2] * table.shape[1])
            for table, local in zip(self._tables, (nodes, control_nodes, nodes), strict=True)
        ]


class SpacePatch(Patch):
    """A measure's region of a space's mesh, with the positions of its local values."""

    def __init__(self, space: "Space", kind: str, markers: Markers, swap: bool = False) -> None:
        cells, facets = (part[:, :: -1 if swap else 1] for part in space.mesh.region(kind, markers))
        super().__init__(space.mesh, cells, facets)
        self._controlled = space.controls(kind, self.cells, self.facets)[..., None]
        self._has_actuators = space.has_actuators
        vertices = self.mesh.cells[self.cells]
        control_nodes = np.where(self._controlled, vertices, -1)
        if space.has_actuators:
            control_nodes = np.zeros_like(vertices[..., :1])
        self.fields = space.vertices.positions(vertices, control_nodes)
        self.positions = _side_by_side(self.fields)
        self._bubble_positions: np.ndarray | None = None

    def bubble_positions(self, edges: Numbering) -> np.ndarray:
        """Positions of P2 test functions in a vector over edges; vertex functions are dropped."""
        if self._bubble_positions is None:
            dropped = np.full_like(self.mesh.cells[self.cells], -1)
            nodes = np.concatenate([dropped, self.mesh.cell_edges[self.cells]], axis=2)
            nodes = nodes[..., quadratic_order(self.mesh.dimension)]
            control_nodes = np.where(self._controlled, nodes, -1)
            if self._has_actuators:
                control_nodes = dropped[..., :1]
            self._bubble_positions = _side_by_side(edges.positions(nodes, control_nodes))
        return self._bubble_positions


def _side_by_side(fields: list[np.ndarray]) -> np.ndarray:
    joined = np.concatenate(fields, axis=2)
    return joined.reshape(len(joined), joined.shape[1] * joined.shape[2])


def control_regions(problem: Definition) -> set[tuple[str, Markers]]:
    """The regions on which the forms use the control."""
    return {
        region_of(integral)
        for integral in (problem.dynamics + problem.cost).integrals()
        if problem.symbols.u in extract_coefficients(integral)
    }


class Space:
    """P1 state and adjoint, and the control, on one mesh."""

    def __init__(self, problem: Definition, mesh: Mesh, regions: set[tuple[str, Markers]]) -> None:
        self.mesh = mesh
        self.components = problem.symbols.components
        self.control_components = problem.control.components
        self.has_actuators = problem.symbols.has_actuators
        self.on_boundary = problem.symbols.on_boundary
        # The control has unknowns only where it is declared and the forms use it.
        subdomain = problem.control_tags
        if self.on_boundary:
            used = np.any([mesh.facet_mask(markers) for _, markers in regions], axis=0)
            self._support = used & mesh.facet_mask(subdomain) & mesh.facet_mask(None)
            self.control_simplices = mesh.facet_vertices(*np.nonzero(self._support))
        else:
            masks = [mesh.cell_mask(markers) for kind, markers in regions if kind == "cell"]
            self._support = mesh.cell_mask(subdomain) & (
                self.has_actuators or np.any(masks, axis=0)
            )
            self.control_simplices = mesh.cells[self._support]
        if not len(self.control_simplices):
            raise InputError(
                "The forms never use the control on its subdomain. Give the control and its "
                "measures the same tags."
            )
        nodes = np.zeros(1, dtype=int) if self.has_actuators else np.unique(self.control_simplices)
        self.vertices = Numbering(len(mesh.points), self.components, nodes, self.control_components)
        self.x, self.u, self.adjoint = self.vertices.x, self.vertices.u, self.vertices.adjoint
        self.size = self.vertices.size
        self._patches: dict[tuple[str, Markers], SpacePatch] = {}
        self.kept: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # by whoever computed it

    @cached_property
    def edges(self) -> Numbering:
        """The numbering of the quadratic edge functions, which the estimator tests with."""
        controlled = np.unique(self.mesh.edges_of(self.control_simplices))
        return Numbering(
            len(self.mesh.edges),
            self.components,
            controlled[:0] if self.has_actuators else controlled,
            self.control_components,
        )

    def controls(self, kind: str, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Whether the control exists on these cells or facets."""
        if self.on_boundary:
            return self._support[cells, facets] & (kind == "exterior_facet")
        return self._support[cells]

    def patch(self, kind: str, markers: Markers) -> SpacePatch:
        if (kind, markers) not in self._patches:
            self._patches[kind, markers] = SpacePatch(self, kind, markers)
        return self._patches[kind, markers]

    def control_values(self, y: np.ndarray) -> np.ndarray:
        """The control at every vertex, zero outside its support; for actuators, one row."""
        values = y[self.u].reshape(-1, self.control_components)
        if self.has_actuators:
            return values
        extended = np.zeros((len(self.mesh.points), self.control_components))
        extended[self.vertices.control_nodes] = values
        return extended

    def fields(self, y: np.ndarray) -> Fields:
        state, adjoint = (y[part].reshape(-1, self.components) for part in (self.x, self.adjoint))
        return Fields(self.mesh, state, self.control_values(y), self.control_simplices, adjoint)
