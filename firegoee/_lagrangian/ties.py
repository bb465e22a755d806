"""What ties an interval's control to its neighbours': holds, rate limits and rate costs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from firegoee._assembly import masses
from firegoee._assembly.fields import Fields
from firegoee._assembly.model import Model
from firegoee._assembly.nodal import on_control
from firegoee._assembly.slab import Slab
from firegoee._grid import bisection
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolation
from firegoee._lagrangian.jumps import Outflow, Traces

_INSIDE = 1 - 1e-10  # keeps the solver's error from carrying a rate past its limit


class Tied(NamedTuple):
    """An interval's slab, and how long its value is held if that gives it a rate."""

    slab: Slab
    length: float | None


class Quadratic(NamedTuple):
    """A term of a slab's unknowns, and through `outflow` of the next interval's."""

    matrix: sparse.csr_array
    offset: np.ndarray
    constant: float
    outflow: Outflow | None

    def value(self, y: Traces) -> float:
        value = y.own @ (self.matrix @ y.own / 2 + self.offset) + self.constant
        if self.outflow and y.ahead is not None:
            value -= y.ahead[-self.outflow.size :] @ self.outflow.forward(y.own)
        return float(value)


class _Products:
    """Of controls on two related meshes: the first's `before`, the second's `own`, and `across`.

    The first has a row for every vertex.
    """

    def __init__(self, model: Model, first: Mesh, second: Mesh) -> None:
        support = model.space(second).control
        self.across = self.before = self.own = sparse.csr_array(np.ones((1, 1)))
        if not support.has_actuators:
            common = bisection.refine_to(second, first.keys, first.depths)
            mass = masses.mass_matrix(common, model.space(common).control.simplices)
            old, new = interpolation(first, common), interpolation(second, common)[:, support.nodes]
            self.across, self.before, self.own = (
                new.T @ mass @ old,
                old.T @ mass @ old,
                new.T @ mass @ new,
            )


def _products(model: Model, first: Mesh, second: Mesh) -> _Products:
    key = "products", first.fingerprint, second.fingerprint
    return model.shared(key, lambda: _Products(model, first, second))


def value_before(
    model: Model, slab: Slab, applied: Fields | None
) -> tuple[Mesh, np.ndarray] | None:
    """The control before a grid's first, as a mesh and rows: the one applied, or the problem's."""
    space, given = slab.space, model.compiled.previous
    if applied is not None:
        return applied.mesh, applied.control
    if given is None:
        return None
    columns = [on_control(space, part, model.data, 0.0, "`previous`") for part in given]
    return space.mesh, space.control.rows(np.column_stack(columns))


def rate_cost(
    model: Model, own: Tied, following: Tied | None, before: tuple[Mesh, np.ndarray] | None
) -> Quadratic | None:
    """The terms of `rate_cost / length * |u - the value before|²` that have this interval's u."""
    prices, slab, space = model.rate_costs, own.slab, own.slab.space
    ahead = following.length if following else None
    if not prices.any() or not (own.length or ahead):
        return None

    def priced(matrix: sparse.csr_array, length: float) -> sparse.coo_array:
        return sparse.kron(matrix, sparse.diags_array(2 * prices / length), format="coo")

    gram = _products(model, space.mesh, space.mesh).own
    both = priced(gram, 1 / sum(1 / length for length in (own.length, ahead) if length))
    matrix = _placed(both, slab.u.start, slab.u.start, (slab.size,) * 2)
    offset, constant, outflow = np.zeros(slab.size), 0.0, None
    if before and own.length:
        (mesh, rows), weights = before, prices / own.length
        products = _products(model, mesh, space.mesh)
        offset[slab.u] = (-2 * weights * (products.across @ rows)).ravel()
        constant = float((weights * rows * (products.before @ rows)).sum())
    if following and ahead:
        across = _products(model, space.mesh, following.slab.space.mesh).across
        outflow = _outflow(
            priced(across.tocsr()[:, space.control.nodes], ahead), slab, following.slab, 0
        )
    return Quadratic(matrix, offset, constant, outflow)


def differences(
    model: Model, own: Tied, following: Tied | None, before: tuple[Mesh, np.ndarray] | None
) -> Quadratic | None:
    """The terms of the multipliers of holds and rate limits that have this interval's unknowns."""
    slab, rows = own.slab, _rows(model, own.slab)
    ahead = _rows(model, following.slab) if following else None
    if rows is None and ahead is None:
        return None
    matrix, offset, outflow = sparse.csr_array((slab.size,) * 2), np.zeros(slab.size), None
    if rows is not None:
        matrix = _placed(rows, slab.ties.start, slab.u.start, matrix.shape)
        matrix = matrix + matrix.T
        if own.length:
            offset[slab.ties] = -_INSIDE * own.length * np.tile(model.max_rates[model.rated], 2)
        if before:
            offset[slab.ties] -= rows @ before[1].ravel()
    if following and ahead is not None:
        start = following.slab.ties.start - following.slab.u.start
        outflow = _outflow(ahead, slab, following.slab, start)
    return Quadratic(matrix, offset, 0.0, outflow)


def _rows(model: Model, slab: Slab) -> sparse.coo_array | None:
    """What a slab's `ties` multiply, of the difference from the control before."""
    if slab.ties.start == slab.ties.stop:
        return None
    identity = sparse.eye_array(slab.u.stop - slab.u.start, format="csr")
    if slab.tie == "held":
        return identity.tocoo()
    return sparse.vstack([-identity[model.rated], identity[model.rated]]).tocoo()


def _placed(
    block: sparse.coo_array, row: int, column: int, shape: tuple[int, ...]
) -> sparse.csr_array:
    return sparse.csr_array((block.data, (block.row + row, block.col + column)), shape=shape)


def _outflow(block: sparse.coo_array, slab: Slab, following: Slab, row: int) -> Outflow:
    shape = following.size - following.u.start, slab.u.stop
    return Outflow(_placed(block, row, slab.u.start, shape))
