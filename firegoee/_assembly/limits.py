"""Constraints on a mesh: the values of their quantities, and derivatives.

A quantity is tested with a multiplier, which takes the adjoint's place in the kernels. At nodes,
a quadrature rule on those nodes makes that a pointwise product.
"""

from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from scipy import sparse

from firegoee._assembly import masses
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.layout import Layout
from firegoee._assembly.nodal import NodalExpression
from firegoee._assembly.space import Space
from firegoee._errors import InputError
from firegoee._grid.nodes import coordinates
from firegoee._problem.constraints import Limit
from firegoee._problem.forms import region_of
from firegoee._problem.symbols import Symbols, Variables


def _shares(vertices: int, degree: int) -> np.ndarray:
    """The vertex rule; for P2, on the simplex split at its edges' midpoints."""
    count = len(coordinates(vertices, degree))
    corner = 1 / vertices / degree ** (vertices - 1)
    others = (1 - vertices * corner) / max(count - vertices, 1)
    return np.where(np.arange(count) < vertices, corner, others)


class CompiledLimit:
    def __init__(self, limit: Limit, symbols: Symbols) -> None:
        self.limit = limit
        self.sides = [NodalExpression(value, symbols) for _, value in limit.sides]
        self.signs = np.array([[sign] for sign, _ in limit.sides], dtype=float)
        multiplier, integrals = symbols.coefficient(symbols.lagrange((), limit.degree)), []
        for integral in limit.form.integrals():
            kind, metadata = integral.integral_type(), integral.metadata()
            dimension = symbols.mesh.geometric_dimension - (kind != "cell")
            if limit.degree and dimension:
                points = PointSet(coordinates(dimension + 1, limit.degree)[:, 1:])
                weights = _shares(dimension + 1, limit.degree) / factorial(dimension)
                rule = QuadratureRule(points, weights)
                rule.ufl_signature = f"P{limit.degree} vertex rule in {dimension}D"
                degree = metadata["quadrature_degree"] + limit.degree
                metadata = {"quadrature_degree": degree, "quadrature_rule": rule}
            factor = multiplier("+") if kind == "interior_facet" else multiplier
            integrals.append(integral.reconstruct(factor * integral.integrand(), metadata=metadata))
        primal = len(symbols.states) + 1
        variables = Variables(
            (*symbols.fields[:primal], multiplier),
            (*symbols.variables.enriched[:primal], symbols.lagrange((), 0)),
        )
        self.form = CompiledForm(ufl.Form(integrals), symbols, variables)
        self.depends_on_time = self.form.depends_on_time or any(
            s.depends_on_time for s in self.sides
        )


class Rows:
    """A constraint's inequalities on one mesh, side by side and node by node.

    Each is `sign * (quantity - limit) <= 0`. Multipliers are densities: the Lagrangian has their
    product with those left-hand sides and with `weights`, the nodes' shares of the region.
    Points `y` begin with a state and a control.
    """

    def __init__(self, compiled: CompiledLimit, form: FrozenForm, space: Space) -> None:
        self.compiled, self.form, self.limit = compiled, form, compiled.limit
        mesh, limit, self._primal = space.mesh, compiled.limit, space.u.stop
        regions = [region_of(integral) for integral in limit.form.integrals()]
        self._regions = regions if limit.degree else [("cell", None)]
        self.weights: np.ndarray = np.ones(1)
        layout = Layout.on(mesh, 0, 1, np.zeros(1, dtype=int))
        if limit.nodal:
            cells, facets = np.hstack([np.array(mesh.region(*r))[..., 0] for r in regions])
            on_cells = regions[0][0] == "cell"
            self.cells = cells
            self.simplices = mesh.cells[cells] if on_cells else mesh.facet_vertices(cells, facets)
            sizes = masses.sizes(mesh, self.simplices)
            self.weights = sizes.sum(keepdims=True)
        if limit.degree:
            nodes = mesh.nodes(limit.degree)
            numbers, on_simplices = nodes.cells, nodes.of(self.simplices)
            if limit.is_broken:
                places = (nodes.cells[cells, None] == on_simplices[..., None]).argmax(axis=2)
                numbers = np.arange(numbers.size).reshape(numbers.shape)
                on_simplices = np.take_along_axis(numbers[cells], places, axis=1)
            used, first, local = np.unique(on_simplices, return_index=True, return_inverse=True)
            self.local = local.reshape(on_simplices.shape)  # each simplex's rows
            self.nodes = nodes.of(self.simplices).ravel()[first]
            shares = np.outer(sizes, _shares(self.simplices.shape[1], limit.degree))
            self.weights = np.bincount(local.ravel(), shares.ravel())
            layout = Layout(mesh, [(limit.degree, [0], numbers, used)])
        self.space = Space(space.layout, space.control, layout)
        self.size = len(compiled.signs) * len(self.weights)
        self._steady: np.ndarray | None = None

    @cached_property
    def all_weights(self) -> np.ndarray:
        return np.tile(self.weights, len(self.compiled.signs))

    def place(self, row: int) -> str:
        """In words, to follow a time."""
        if not self.limit.degree:
            return ""
        point = self.space.mesh.nodes(self.limit.degree).points[self.nodes[row % len(self.nodes)]]
        return f" at the point ({', '.join(f'{each:.4g}' for each in point)})"

    def limits(self, t: float) -> np.ndarray:
        """A row for each side."""
        if self._steady is not None:
            return self._steady
        limits = np.array([self._at_nodes(side, t) for side in self.compiled.sides])
        if not np.isfinite(limits).all() or (limits[0] > limits[-1]).any():
            raise InputError(
                f"The limits of `{self.limit.name}` at t = {t:g} must be finite, and the lower "
                "not above the upper."
            )
        if not any(side.depends_on_time for side in self.compiled.sides):
            self._steady = limits
        return limits

    def _at_nodes(self, expression: NodalExpression, t: float) -> np.ndarray:
        (group,), values = self.space.layouts[2].groups, np.zeros(len(self.weights) + 1)
        for kind, markers in self._regions:
            patch = self.space.patch(kind, markers)
            local = expression(patch, self.form.data, t, max(group.degree, 1))
            if not group.degree and np.ptp(local) > 1e-12 * np.abs(local).max():
                raise InputError(
                    f"`{self.limit.name}` is one number, but its limit varies in space."
                )
            positions = group.positions(patch.cells[:, 0])[..., 0]
            values[positions] = local[:, : positions.shape[1]]
        return values[:-1]

    def point(self, y: np.ndarray, multipliers: np.ndarray | None = None) -> np.ndarray:
        """A vector of `space`."""
        net = np.zeros(len(self.weights))
        if multipliers is not None:
            net = (self.compiled.signs * multipliers.reshape(-1, len(net))).sum(axis=0)
        return np.concatenate([y[: self._primal], net])

    def quantity(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.form.gradient(self.space, t, self.point(y))[self._primal :] / self.weights

    def excess(self, t: float, y: np.ndarray) -> np.ndarray:
        """The left-hand sides."""
        return (self.compiled.signs * (self.quantity(t, y) - self.limits(t))).ravel()

    def gradient(self, t: float, y: np.ndarray, multipliers: np.ndarray) -> tuple[Any, Any]:
        """With respect to state and control, and to the multipliers."""
        gradient = self.form.gradient(self.space, t, self.point(y, multipliers))
        excess = gradient[self._primal :] - self.weights * self.limits(t)
        return gradient[: self._primal], (self.compiled.signs * excess).ravel()

    def hessian(self, t: float, y: np.ndarray, multipliers: np.ndarray) -> tuple[Any, Any]:
        """The derivatives of those two with respect to state and control."""
        columns = self.form.hessian(self.space, t, self.point(y, multipliers))[:, : self._primal]
        slopes = columns[self._primal :]
        slopes.eliminate_zeros()
        signs = self.compiled.signs.ravel()
        return columns[: self._primal], sparse.vstack([sign * slopes for sign in signs]).tocoo()
