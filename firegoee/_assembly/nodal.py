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
from firegoee._assembly.kernels import Kernel, Patch, compile_form
from firegoee._assembly.layout import Layout
from firegoee._assembly.space import Space
from firegoee._errors import InputError
from firegoee._grid.elements import kernel_order
from firegoee._grid.nodes import coordinates
from firegoee._problem.meshes import Markers
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols


class NodalExpression:
    """A scalar UFL expression, to evaluate at the nodes of cells."""

    def __init__(self, expression: Any, symbols: Symbols) -> None:
        self.expression, self._symbols = ufl.as_ufl(expression), symbols
        self.depends_on_time = any(map(is_temporal, extract_coefficients(self.expression)))
        self._kernels: dict[int, list[Kernel]] = {}

    def _compiled(self, degree: int) -> list[Kernel]:
        # A quadrature rule on the nodes turns testing with their functions into evaluating there.
        mesh = self._symbols.mesh
        nodes = coordinates(mesh.geometric_dimension + 1, degree)[:, 1:]
        weights = np.full(len(nodes), 1 / factorial(mesh.geometric_dimension))
        test = ufl.TestFunction(self._symbols.space(self._symbols.lagrange((), degree)))
        rule = QuadratureRule(PointSet(nodes), weights)
        rule.ufl_signature = f"P{degree} lattice"
        measure = ufl.dx(domain=mesh, scheme=rule)
        return compile_form(self.expression * test / ufl.CellVolume(mesh) * measure)

    def __call__(self, patch: Patch, data: Coefficients, t: float, degree: int = 1) -> np.ndarray:
        dimension = patch.mesh.dimension
        shape = len(patch.cells), len(coordinates(dimension + 1, degree))
        if isinstance(self.expression, ufl.classes.ScalarValue | ufl.classes.Zero):
            return np.full(shape, float(self.expression))
        if isinstance(self.expression, ufl.classes.ConstantValue):
            return np.full(shape, data.on(patch, self.expression).item())

        degree = max(degree, 2)  # the estimator needs that kernel anyway
        if degree not in self._kernels:
            self._kernels[degree] = self._compiled(degree)
        order = kernel_order(dimension, degree)
        result = np.zeros((len(patch.cells), len(order)))
        for kernel in self._kernels[degree]:
            result[:, order] += kernel(patch, lambda terminal: data.on(patch, terminal, t))
        return result[:, : shape[1]]


Condition = tuple[Markers, int, NodalExpression]


class Dirichlet:
    """The Dirichlet conditions on a layout's unknowns, which they mark as `fixed`."""

    def __init__(self, layout: Layout, conditions: list[Condition], data: Coefficients) -> None:
        self._data, mesh = data, layout.mesh
        self.fixed = np.zeros(layout.size, dtype=bool)
        self._parts = []
        self.depends_on_time = any(value.depends_on_time for _, _, value in conditions)
        for markers, component, expression in conditions:
            (group,) = (group for group in layout.groups if component in group.components)
            cells, facets = np.nonzero(mesh.facet_mask(markers))
            positions = group.positions(cells)[..., group.components.index(component)]
            chosen = (coordinates(mesh.dimension + 1, group.degree) == 0).T[facets]
            chosen &= positions >= 0
            self.fixed[positions[chosen]] = True
            patch = Patch(mesh, cells[:, None], facets[:, None])
            self._parts.append((expression, patch, group.degree, chosen, positions[chosen]))

    @cached_property
    def cells(self) -> np.ndarray:
        """Those with a facet that has data."""
        return np.unique(np.concatenate([part[1].cells[:, 0] for part in self._parts]))

    def values(self, t: float) -> np.ndarray:
        """The data; zero where there are none."""
        values = np.zeros(len(self.fixed))
        for expression, patch, degree, chosen, positions in self._parts:
            values[positions] = expression(patch, self._data, t, degree)[chosen]
        if not np.isfinite(values).all():
            raise InputError(f"The Dirichlet data are NaN or infinite at t = {t:g}. Correct them.")
        return values


def on_control(
    space: Space, expression: NodalExpression, data: Coefficients, t: float, name: str
) -> np.ndarray:
    """The expression's values at the control's nodes."""
    mesh, nodes = space.mesh, space.control.nodes
    values = np.empty(len(mesh.points))
    values[mesh.cells] = expression(space.patch("cell", None), data, t)
    if not np.isfinite(values[nodes]).all():
        raise InputError(f"{name} is NaN or infinite. Correct it.")
    if space.control.has_actuators and not np.allclose(values, values[0], rtol=1e-12, atol=0):
        raise InputError(f"{name} varies in space. For Actuators, use numbers or Constants.")
    return values[nodes]


def bounds(
    space: Space, expressions: list[list[NodalExpression | None]], data: Coefficients, t: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bound of each control unknown."""
    limits = np.empty((2, len(space.control.nodes), space.control.layout.width))
    limits[0], limits[1] = -np.inf, np.inf
    for side, per_component in zip(limits, expressions, strict=True):
        for component, bound in enumerate(per_component):
            if bound is not None:
                side[:, component] = on_control(space, bound, data, t, "A bound on the control")
    if (limits[0] > limits[1]).any():
        raise InputError(
            f"The control's lower bound is above its upper bound at t = {t:g}. Correct them."
        )
    return limits[0].ravel(), limits[1].ravel()
