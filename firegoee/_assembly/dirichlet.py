"""Dirichlet conditions on a mesh.

A given value fixes its unknown. One that the control sets is an algebraic equation,

    x_i - g(t, u)_i = 0    at each of its nodes i,

which replaces the state equation there. Its multiplier, the adjoint's flux through the boundary,
takes the adjoint's place (Babuška, The finite element method with Lagrangian multipliers, Numer.
Math. 20, 1973). So a time step keeps its size and shape. The jump term of the other equations has
the state's jump at these nodes, and passes it on to the adjoint.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from firegoee._assembly import masses
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.constraints import at_nodes, nodal_shares
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.kernels import Patch
from firegoee._assembly.layout import Group, Layout
from firegoee._assembly.nodal import NodalExpression, first_time
from firegoee._assembly.space import SpacePatch
from firegoee._errors import InputError
from firegoee._factor import Compressed, Factor, factorised
from firegoee._grid.nodes import coordinates
from firegoee._problem.dirichlet import Condition
from firegoee._problem.meshes import Markers
from firegoee._problem.symbols import Symbols

if TYPE_CHECKING:
    from firegoee._assembly.modelspace import ModelSpace


class CompiledCondition:
    """It has the kernels of its `value`, or of its `equation` if the control sets it."""

    def __init__(self, condition: Condition, symbols: Symbols) -> None:
        self.markers, self.component, value = condition
        self.value, self.equation = NodalExpression(value, symbols), None
        if condition.uses(symbols.u):
            x, test = (
                f[self.component] if f.ufl_shape else f for f in (symbols.x, symbols.adjoint)
            )
            measure = ufl.ds(symbols.mesh, degree=estimate_total_polynomial_degree(x - value))
            (integral,) = ((x - value) * test * measure).integrals()
            metadata = at_nodes(integral, symbols.degrees[self.component])
            form = ufl.Form([integral.reconstruct(metadata=metadata)])
            self.equation = CompiledForm(form, symbols)


class BoundaryEquation(FrozenForm):
    """That of the condition with this `number`, on the nodes where no later one wins."""

    def __init__(self, compiled: CompiledForm, data: Coefficients, number: int) -> None:
        super().__init__(compiled, data)
        self._number = number

    def _with(self, compiled: CompiledForm) -> "BoundaryEquation":
        return BoundaryEquation(compiled, self.data, self._number)

    def patch(self, space: Any, kind: str, markers: Markers) -> SpacePatch:
        return space.boundary_patches[self._number]

    def _with_flux(self, space: Any, t: np.ndarray, *vectors: np.ndarray) -> tuple[Any, ...]:
        """The estimator's rules need a multiplier whose exact integrals are the nodal rule's."""
        return space, t, *map(space.boundary_patches[self._number].with_flux, vectors)

    def per_cell(self, *point: Any) -> np.ndarray:
        return super().per_cell(*self._with_flux(*point))

    def enriched_gradient(self, *point: Any) -> np.ndarray:
        return super().enriched_gradient(*self._with_flux(*point))

    def enriched_hessian(self, *point: Any) -> np.ndarray:
        return super().enriched_hessian(*self._with_flux(*point))


class BoundaryPatch(SpacePatch):
    """A condition's facets. Its equation is tested with the unknowns that it has `won`."""

    def __init__(self, space: "ModelSpace", facets: Patch, group: Group, won: np.ndarray) -> None:
        super().__init__(space, "exterior_facet", (facets.cells, facets.facets), won)
        nodes, columns = np.nonzero(won[group.table])
        self._multipliers = space.adjoint.start + group.table[nodes, columns]
        self._nodes, self._degree = nodes, group.degree

    @cached_property
    def _masses(self) -> tuple[Factor, np.ndarray]:
        """The facets' mass matrix, and the weights of the nodal rule."""
        mesh, degree = self.mesh, self._degree
        facets = mesh.facet_vertices(self.cells[:, 0], self.facets[:, 0])
        shares = np.outer(masses.sizes(mesh, facets), nodal_shares(facets.shape[1], degree))
        weights = np.bincount(mesh.nodes(degree).of(facets).ravel(), shares.ravel())
        mass = masses.mass_matrix(mesh, facets, degree)[self._nodes][:, self._nodes]
        return factorised(Compressed.of(mass)), weights[self._nodes]

    def with_flux(self, y: np.ndarray) -> np.ndarray:
        (factor, weights), y = self._masses, y.copy()
        y[:, self._multipliers] = factor.solve((y[:, self._multipliers] * weights).T).T
        return y


class Piece(NamedTuple):
    """A given value, which fixes some `unknowns` by its values at these of the patch's `nodes`."""

    value: NodalExpression
    patch: Patch
    degree: int
    unknowns: np.ndarray
    nodes: np.ndarray


class Dirichlet:
    """The conditions on a layout's unknowns, which they mark as `fixed` or as `controlled`."""

    def __init__(
        self, layout: Layout, conditions: list[CompiledCondition], data: Coefficients
    ) -> None:
        self._data, self._layout, mesh = data, layout, layout.mesh
        self._winners = np.full(layout.size, -1, dtype=np.int32)
        given, self._controlled_patches = {}, {}
        for number, condition in enumerate(conditions):
            component = condition.component
            (group,) = (group for group in layout.groups if component in group.components)
            cells, facets = np.nonzero(mesh.facet_mask(condition.markers))
            positions = group.positions(cells)[..., group.components.index(component)]
            chosen = (coordinates(mesh.dimension + 1, group.degree) == 0).T[facets]
            chosen &= positions >= 0
            self._winners[positions[chosen]] = number
            patch = Patch(mesh, cells[:, None], facets[:, None])
            if condition.equation:
                self._controlled_patches[number] = patch, group
            else:
                nodes = np.full(layout.size, -1)
                nodes[positions[chosen]] = np.flatnonzero(chosen)
                given[number] = condition.value, patch, group.degree, nodes
        self.pieces = [
            Piece(value, patch, degree, unknowns, nodes[unknowns])
            for number, (value, patch, degree, nodes) in given.items()
            for unknowns in [np.flatnonzero(self._winners == number)]
        ]
        self.imposed = self._winners >= 0
        self.controlled = np.isin(self._winners, list(self._controlled_patches))
        self.fixed = self.imposed & ~self.controlled
        self.has_lost = not np.isin(list(self._controlled_patches), self._winners).all()
        self.depends_on_time = any(piece.value.depends_on_time for piece in self.pieces)

    def patches(self, space: "ModelSpace") -> dict[int, BoundaryPatch]:
        """Of each boundary equation, by its condition's number."""
        return {
            number: BoundaryPatch(space, *place, self._winners == number)
            for number, place in self._controlled_patches.items()
        }

    @cached_property
    def cells(self) -> np.ndarray:
        """Those with a facet that has data."""
        return np.unique(np.concatenate([piece.patch.cells[:, 0] for piece in self.pieces]))

    def values(self, t: np.ndarray) -> np.ndarray:
        """The data, with a row for each copy; zero where no unknown is fixed."""
        values = np.zeros((len(t), len(self.fixed)))
        for value, patch, degree, unknowns, nodes in self.pieces:
            local = value(patch, self._data, t, degree)
            values[:, unknowns] = local.reshape(len(local), -1)[:, nodes]
        if not np.isfinite(values).all():
            when = first_time(t, self._layout.parts, ~np.isfinite(values))
            raise InputError(
                f"The Dirichlet data are NaN or infinite at t = {when:g}. Correct them."
            )
        return values
