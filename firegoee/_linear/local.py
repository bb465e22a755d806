"""Solving the optimality system of a single interval."""

from typing import Protocol

import numpy as np
from scipy import sparse

from firegoee._assembly.slab import Slab
from firegoee._factor import Factor, Solve, factorised
from firegoee._grid.mesh import digest
from firegoee._linear.two_level import coarse_functions, two_level

_SMALL = 300  # vertices; below this, setting up the elimination costs more than it saves
_BULKY = 700  # vertices; above this, factors in 3D cost more than iterating


class LocalSolver(Protocol):
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


def local_solver(
    slab: Slab, matrix: sparse.csr_array, free: np.ndarray, unit: np.ndarray
) -> LocalSolver:
    layout, control = slab.space.layout, slab.space.control
    is_nodal = layout.degree == 1 and not (
        layout.extras or control.has_actuators or slab.multiplier_count
    )
    if is_nodal and len(layout.mesh.points) > _SMALL:
        cost = matrix[slab.u, slab.u]
        gain = _gain(slab, matrix, cost) if free[slab.u].all() else None
        if gain is None and _is_bulky(slab):
            cost, gain = _lumped(slab, matrix, cost, free)
        if gain is not None:
            return WithoutControl(slab, matrix, cost, gain, free, unit)
    columns = np.flatnonzero(free)
    return Factor(matrix, columns, _pivots(slab)[columns], unit)


def _is_bulky(slab: Slab) -> bool:
    return slab.space.mesh.dimension == 3 and len(slab.space.mesh.points) > _BULKY


def _lumped(
    slab: Slab, matrix: sparse.csr_array, cost: sparse.csr_array, free: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    """A diagonal in place of the control's cost, and its gain. The dynamics stay exact."""
    own = free[slab.u]
    diagonal = np.where(own, np.maximum(cost @ own, cost.diagonal()), 1)
    if not (diagonal > 0).all():
        return cost, None
    others = np.ones(slab.size)
    others[slab.u] = 0
    gain = sparse.diags_array(others) @ matrix[slab.u].T @ sparse.diags_array(own / diagonal)
    return sparse.diags_array(diagonal, format="csr"), gain.tocsr()


def _pivots(slab: Slab) -> np.ndarray:
    """The time step's own matrix makes the best pivots for state and adjoint."""
    rows = np.arange(slab.size)
    return np.concatenate(
        [rows[slab.adjoint], rows[slab.u.start : slab.adjoint.start], rows[slab.x]]
    )


def _by_vertex(slab: Slab) -> np.ndarray:
    """The positions of each vertex's components and stages."""
    return np.hstack([*slab.states(np.arange(slab.size))[:, slab.space.layout.at_vertices]])


def _gain(slab: Slab, matrix: sparse.csr_array, cost: sparse.csr_array) -> sparse.csr_array | None:
    """W, which links unknowns of one node, if the control acts as W times its cost matrix.

    That holds for a control that is a source with an L2 cost, the commonest case.
    """
    control, diagonal = slab.space.control, cost.diagonal()
    if not diagonal.all():
        return None
    nodes = np.repeat(control.nodes, control.layout.width)
    adjoints = slab.adjoint.start + _by_vertex(slab)[nodes]
    rows, columns = adjoints.ravel(), np.repeat(np.arange(len(nodes)), adjoints.shape[1])
    values = matrix[rows, slab.u.start + columns] / diagonal[columns]
    gain = sparse.csr_array((values, (rows, columns)), shape=(slab.size, len(nodes)))
    probe = np.zeros(slab.size)
    probe[slab.u] = np.cos(np.arange(len(nodes)))
    effect = matrix @ probe
    expected = gain @ effect[slab.u]
    effect[slab.u] = 0
    return gain if np.abs(effect - expected).max() <= 1e-12 * np.abs(effect).max() else None


def _shared_factor(slab: Slab, cost: sparse.csr_array, free: np.ndarray) -> Factor:
    """The control's cost is mostly that of the interval before."""
    key, kept = digest(cost.data, cost.indices, free), slab.space.kept
    if kept.get(WithoutControl, [None])[0] != key:
        kept[WithoutControl] = key, Factor(cost, np.flatnonzero(free))
    return kept[WithoutControl][1]


class WithoutControl:
    """Eliminates the control without fill, which halves the factors."""

    def __init__(
        self,
        slab: Slab,
        matrix: sparse.csr_array,
        cost: sparse.csr_array,
        gain: sparse.csr_array,
        free: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        self._u, self._gain, self._transposed = slab.u, gain, gain.T
        self._unit = unit * free
        self._cost = _shared_factor(slab, cost, free[slab.u])
        states = _by_vertex(slab)
        by_node = np.hstack([states, slab.adjoint.start + states])
        is_free = free[by_node]
        block = by_node.shape[1] if (is_free == is_free[:, :1]).all() else 1
        columns = by_node[is_free]
        condensed = matrix - gain @ cost @ gain.T

        def method(scaled: sparse.csr_array, units: np.ndarray) -> Solve:
            if block == 1 or not _is_bulky(slab):
                return factorised(scaled, block)
            return two_level(
                coarse_functions(slab.space, is_free[:, 0], block), block, scaled, units
            )

        self._rest = Factor(condensed, columns, _pivots(slab)[columns], unit, method)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        on_control = rhs[self._u]
        sizes = np.abs(self._unit * rhs)
        # Mostly this part is round-off, which a preconditioner need not spend a solve on.
        if sizes[self._u].max() > 1e-5 * sizes.max():
            solution = self._rest.solve(rhs - self._gain @ on_control)
            solution[self._u] = self._cost.solve(on_control)
        else:
            solution = self._rest.solve(rhs)
        solution[self._u] -= self._transposed @ solution
        return solution
