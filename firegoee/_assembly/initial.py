"""The state at the start of a grid."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import firedrake
import numpy as np

from firegoee._assembly.coefficients import Coefficients, Piecewise, is_uniform
from firegoee._assembly.couplings import Moments, Product
from firegoee._assembly.kernels import Kernel, Patch
from firegoee._assembly.layout import Layout
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import Overlap, hosts_of, interpolate
from firegoee._problem.definition import Definition
from firegoee._types import State


class InitialState:
    """A state that stays on its own mesh; grids see only its inner products.

    `stored` makes those that the first step needs, and `plain` those of the state itself.
    """

    def __init__(
        self, problem: Definition, stored: Product, plain: Product, data: Coefficients, state: State
    ) -> None:
        self._stored, self._plain, self._data = stored, plain, data
        self.given, self.has_component = state, np.ones(problem.symbols.components, dtype=bool)
        if isinstance(state, firedrake.Function) and not is_uniform(state):
            state = Piecewise.from_function(state, data.read)
            if state.values.shape[2] < problem.symbols.components:
                state, self.has_component = state.padded(problem.differential), problem.differential
        self.state = state
        self._last: tuple[Layout, list[np.ndarray]] | None = None
        self.is_exact = isinstance(state, Piecewise) or not stored.against(state).error.integrals()
        if not isinstance(state, Piecewise):
            sources = [stored.against(state).form, state, *plain.weights.values()]
            self._data = Coefficients(sources, problem.mesh, data.read)

    def tested(self, layout: Layout) -> list[np.ndarray]:
        """What the state stores, tested with the layout's functions and with the enriched ones."""
        if self._last is None or self._last[0] is not layout:
            parts = list(self._moments(self._stored, layout.mesh))
            self._last = layout, [_summed(parts, each) for each in (layout, layout.enriched)]
        return self._last[1]

    def vector(self, layout: Layout) -> np.ndarray | None:
        """Its unknowns, if it is known to be one of the layout's functions."""
        field = self.state
        if not isinstance(field, Piecewise) or field.rows is None or field.mesh is not layout.mesh:
            return None
        is_held = all(group.degree >= field.degree for group in layout.groups)
        return layout.interpolated(field.rows, field.mesh) if is_held else None

    def load(self, layout: Layout) -> np.ndarray:
        """The right-hand side of the state's projection."""
        return _summed(self._moments(self._plain, layout.mesh), layout)

    def roughly(self, mesh: Mesh) -> np.ndarray:
        """Local means at the mesh's vertices, to start an iteration from."""
        hats = Layout.of(mesh, [1] * self._plain.symbols.components)
        return hats.rows(
            self.load(hats) / _summed(self._plain.of_basis(self._data, mesh, mesh), hats)
        )

    def at_nodes(self, layout: Layout) -> np.ndarray:
        """Rows of a Function's values, or an expression's local means. Neither overshoots."""
        mesh, field = layout.mesh, self.state
        if not isinstance(field, Piecewise):
            return interpolate(self.roughly(mesh), mesh, mesh, layout.degree)
        hosts = hosts_of(field.mesh, mesh, layout.degree)[0]
        return field.at(hosts, mesh.nodes(layout.degree).points[:, None])[:, 0]

    def quadrature_error(self, layout: Layout, weights: np.ndarray) -> np.ndarray:
        """For each cell, what a finer rule adds to `tested`, applied to `weights`."""
        total = np.zeros(len(layout.mesh.cells))
        if not self.is_exact:
            kernels = self._stored.against(self.state).error_kernels
            for moments in self._on_cells(self._stored, kernels, layout.mesh):
                for rows, tensors in map(moments.tested, layout.groups):
                    errors = (weights[rows] * tensors[..., 0]).sum((1, 2))
                    total[moments.pieces.first_cells] += errors
        return total

    def local_values(
        self, product: Product, patch: Patch, pieces: Overlap, terminal: Any
    ) -> np.ndarray:
        """For the product's kernels."""
        if isinstance(self.state, Piecewise):
            symbol, nodes = product.polynomial(self.state.degree)
            if terminal is symbol:
                return self.state.at(pieces.second_cells, nodes @ patch.corners)
        return self._data.on(patch, terminal)

    def _on_cells(self, product: Product, kernels: list[Kernel], mesh: Mesh) -> Iterator[Moments]:
        return product.moments(kernels, mesh, mesh, partial(self.local_values, product))

    def _moments(self, product: Product, mesh: Mesh) -> Iterator[Moments]:
        field = self.state
        if not isinstance(field, Piecewise):
            return self._on_cells(product, product.against(field).kernels, mesh)
        kernels = product.against_polynomial(field.degree)
        return product.moments(kernels, mesh, field.mesh, partial(self.local_values, product))


def _summed(parts: Iterable[Moments], layout: Layout) -> np.ndarray:
    total = np.zeros(layout.size)
    for moments in parts:
        for rows, tensors in (moments.tested(each) for each in layout.groups if len(each.nodes)):
            total += np.bincount(rows.ravel(), tensors.sum(axis=3).ravel(), len(total))
    if not np.isfinite(total).all():
        raise InputError(
            "The initial state, or what it stores, is NaN or infinite somewhere. Correct it."
        )
    return total
