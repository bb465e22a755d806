"""Solving the optimality system of a single interval."""

import numpy as np
from scipy import sparse

from firegoee._assembly.space import Space
from firegoee._linear.factor import Factor

_SMALL = 300  # vertices; below this, setting up the elimination costs more than it saves


def local_solver(
    space: Space, matrix: sparse.csr_array, free: np.ndarray, unit: np.ndarray
) -> "Factor | Condensed":
    if len(space.mesh.points) > _SMALL and not space.has_actuators and free[space.u].all():
        cost = matrix[space.u, space.u]
        if (gain := _gain(space, matrix, cost)) is not None:
            return Condensed(space, matrix, cost, gain, free, unit)
    columns = np.flatnonzero(free)
    return Factor(matrix, columns, _pivots(space)[columns], unit)


def _pivots(space: Space) -> np.ndarray:
    """The time step's own matrix makes the best pivots for state and adjoint."""
    rows = np.arange(space.size)
    return np.concatenate([rows[space.adjoint], rows[space.u], rows[space.x]])


def _gain(
    space: Space, matrix: sparse.csr_array, cost: sparse.csr_array
) -> sparse.csr_array | None:
    """W, which links unknowns of one node, if the control acts as W times its cost matrix.

    That holds for a control that is a source with an L2 cost, the commonest case.
    """
    n, diagonal = space.components, cost.diagonal()
    if not diagonal.all():
        return None
    nodes = np.repeat(space.vertices.control_nodes, space.control_components)
    rows = (space.adjoint.start + n * nodes[:, None] + np.arange(n)).ravel()
    columns = np.repeat(np.arange(len(nodes)), n)
    values = matrix[rows, space.u.start + columns] / diagonal[columns]
    gain = sparse.csr_array((values, (rows, columns)), shape=(space.size, len(nodes)))
    probe = np.zeros(space.size)
    probe[space.u] = np.cos(np.arange(len(nodes)))
    effect = matrix @ probe
    expected = gain @ effect[space.u]
    effect[space.u] = 0
    return gain if np.abs(effect - expected).max() <= 1e-12 * np.abs(effect).max() else None


class Condensed:
    """Eliminates the control exactly and without fill, which halves the factors."""

    def __init__(
        self,
        space: Space,
        matrix: sparse.csr_array,
        cost: sparse.csr_array,
        gain: sparse.csr_array,
        free: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        self._u, self._gain, self._transposed = space.u, gain, gain.T
        self._unit = unit * free
        self._cost = Factor(cost, np.arange(cost.shape[0]))
        positions, n = np.arange(space.size), space.components
        by_node = np.hstack([positions[part].reshape(-1, n) for part in (space.x, space.adjoint)])
        is_free = free[by_node]
        block = 2 * n if (is_free == is_free[:, :1]).all() else 1
        columns = by_node[is_free]
        condensed = matrix - gain @ cost @ gain.T
        self._rest = Factor(condensed, columns, _pivots(space)[columns], unit, block)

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
