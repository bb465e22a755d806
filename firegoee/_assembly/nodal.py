"""What is prescribed at nodes: Dirichlet data and the control's bounds."""

from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from ufl.algorithms import extract_coefficients

from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.elements import quadratic_order
from firegoee._assembly.kernels import Kernel, Patch, compile_form
from firegoee._assembly.space import Space
from firegoee._errors import InputError
from firegoee._grid import simplices
from firegoee._grid.mesh import Mesh
from firegoee._problem.meshes import Markers
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols


class NodalExpression:
    """A scalar UFL expression, to evaluate at the vertices and edge midpoints of cells."""

    def __init__(self, expression: Any, symbols: Symbols) -> None:
        self.expression, self._symbols = ufl.as_ufl(expression), symbols
        self.depends_on_time = any(map(is_temporal, extract_coefficients(self.expression)))

    @cached_property
    def _kernels(self) -> list[Kernel]:
        # A quadrature rule on the P2 nodes turns testing with P2 into evaluating there.
        mesh = self._symbols.mesh
        nodes = simplices.quadratic_nodes(mesh.geometric_dimension + 1)[:, 1:]
        weights = np.full(len(nodes), 1 / factorial(mesh.geometric_dimension))
        test = ufl.TestFunction(self._symbols.space(self._symbols.lagrange((), 2)))
        rule = QuadratureRule(PointSet(nodes), weights)
        rule.ufl_signature = "P2 nodes"
        measure = ufl.dx(domain=mesh, scheme=rule)
        return compile_form(self.expression * test / ufl.CellVolume(mesh) * measure)

    def __call__(self, patch: Patch, data: Coefficients, t: float) -> np.ndarray:
        shape = len(patch.cells), len(simplices.quadratic_nodes(patch.mesh.dimension + 1))
        if isinstance(self.expression, ufl.classes.ScalarValue | ufl.classes.Zero):
            return np.full(shape, float(self.expression))
        if isinstance(self.expression, ufl.classes.ConstantValue):
            return np.full(shape, data.on(patch, self.expression).item())

        result = np.zeros(shape)
        for kernel in self._kernels:
            result[:, quadratic_order(patch.mesh.dimension)] += kernel(
                patch, lambda terminal: data.on(patch, terminal, t)
            )
        return result


Condition = tuple[Markers, int, NodalExpression]


class Dirichlet:
    """The Dirichlet conditions on one mesh, over its vertices followed by its edges."""

    def __init__(
        self, mesh: Mesh, components: int, conditions: list[Condition], data: Coefficients
    ) -> None:
        self._data, self._vertices = data, len(mesh.points)
        self._fixed = np.zeros((len(mesh.points) + len(mesh.edges), components), dtype=bool)
        self._parts = []
        self.depends_on_time = any(value.depends_on_time for _, _, value in conditions)
        nodes = simplices.quadratic_nodes(mesh.dimension + 1)
        for markers, component, expression in conditions:
            cells, facets = np.nonzero(mesh.facet_mask(markers))
            on_facet = (nodes == 0).T[facets]
            numbers = np.hstack([mesh.cells[cells], self._vertices + mesh.cell_edges[cells]])
            self._fixed[numbers[on_facet], component] = True
            patch = Patch(mesh, cells[:, None], facets[:, None])
            self._parts.append((patch, on_facet, numbers[on_facet], component, expression))
        self.vertices, self.edges = self._split(self._fixed)

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[: self._vertices].ravel(), values[self._vertices :].ravel()

    def values(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The data at the vertices and at the edges' midpoints; zero where there is none."""
        values = np.zeros(self._fixed.shape)
        for patch, on_facet, numbers, component, expression in self._parts:
            values[numbers, component] = expression(patch, self._data, t)[on_facet]
        if not np.isfinite(values).all():
            raise InputError(f"The Dirichlet data are NaN or infinite at t = {t:g}. Correct them.")
        return self._split(values)


def on_control(
    space: Space, expression: NodalExpression, data: Coefficients, t: float, name: str
) -> np.ndarray:
    """The expression's values at the control's nodes."""
    mesh, nodes = space.mesh, space.vertices.control_nodes
    values = np.empty(len(mesh.points))
    values[mesh.cells] = expression(space.patch("cell", None), data, t)[:, : mesh.dimension + 1]
    if not np.isfinite(values[nodes]).all():
        raise InputError(f"{name} is NaN or infinite. Correct it.")
    if space.has_actuators and not np.allclose(values, values[0], rtol=1e-12, atol=0):
        raise InputError(f"{name} varies in space. For Actuators, use numbers or Constants.")
    return values[nodes]


def bounds(
    space: Space, expressions: list[list[NodalExpression | None]], data: Coefficients
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bound of each control unknown."""
    limits = np.empty((2, len(space.vertices.control_nodes), space.control_components))
    limits[0], limits[1] = -np.inf, np.inf
    for side, per_component in zip(limits, expressions, strict=True):
        for component, bound in enumerate(per_component):
            if bound is not None:
                side[:, component] = on_control(space, bound, data, 0.0, "A bound on the control")
    if (limits[0] > limits[1]).any():
        raise InputError("The control's lower bound is above its upper bound. Correct them.")
    return limits[0].ravel(), limits[1].ravel()
