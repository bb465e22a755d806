"""Factors of each interval's diagonal KKT block, with the sweep's term for the cost to go."""

from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from firegoee._assembly.model import Model
from firegoee._assembly.slab import Multipliers, Slab
from firegoee._assembly.space import Sections
from firegoee._caching import Shared, per_owner
from firegoee._factor import Compressed, Factor, Singular, Solve, factorised, submatrices
from firegoee._grid.mesh import digest
from firegoee._kkt.two_level import coarse_functions, two_level
from firegoee._lagrangian.functional import KKTBlocks
from firegoee._lagrangian.scaling import diagonals
from firegoee._sparse import Block, Stack, Summation

SMALLEST_SHIFT = 1e-9  # keeps a control without cost from making the factors singular
_SMALL = 300  # vertices; below this, setting up the elimination costs more than it saves
_BULKY = 700  # vertices; above this, factors in 3D cost more than iterating
_NEGLIGIBLE = 1e-5  # of a right-hand side, on which a preconditioner need not spend a solve


class LocalSolver(Protocol):
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


@per_owner
def _solvers(model: Model) -> Shared[LocalSolver]:
    return Shared()


class LocalSystems:
    """Those of a batch. It holds on to the factors that are known already, and makes the others.

    `weights` has p by copy, part and component. `diagonal / unit**2` is added to the blocks.
    """

    def __init__(
        self,
        blocks: KKTBlocks,
        weights: np.ndarray,
        free: np.ndarray,
        unit: np.ndarray,
        diagonal: np.ndarray,
    ) -> None:
        self._blocks, self._weights, self._free, self._unit = blocks, weights, free, unit
        self._diagonal, slab = diagonal, blocks.slab
        self._shared, self._keys = _solvers(slab.space.model), []
        for number, key in enumerate(blocks.keys):
            copy, part = divmod(number, slab.parts.count)
            positions = slab.positions[part][
                slab.sections[part].u.start : slab.sections[part].adjoint.start
            ]
            arrays = weights[copy, part], diagonal[copy, positions], free[copy, positions]
            self._keys.append((key, *(each.tobytes() if each.any() else None for each in arrays)))
        self._known: dict[Hashable, LocalSolver | None] = {
            k: self._shared.find(k) for k in self._keys
        }

    def solvers(self) -> list[LocalSolver] | None:
        """For each interval; None if one is singular."""
        missing = {key: i for i, key in enumerate(self._keys) if self._known[key] is None}
        with suppress(Singular):
            made = dict(zip(missing, self._made(list(missing.values())), strict=True))
            return [self._shared.get(key, partial(made.__getitem__, key)) for key in self._keys]
        return None

    def _made(self, numbers: list[int]) -> list[LocalSolver]:
        if not numbers:
            return []
        slab, pairs = self._blocks.slab, [divmod(n, self._blocks.slab.parts.count) for n in numbers]
        copies = sorted({copy for copy, _ in pairs})
        matrix = self._regularised(copies).matrix
        solvers: dict[int, LocalSolver | None] = {}
        rows, columns, rest = [], [], []
        for number, (copy, part) in zip(numbers, pairs, strict=True):
            local, start = slab.positions[part], copies.index(copy) * slab.size
            free, unit = self._free[copy, local], self._unit[copy, local]
            solvers[number] = _without_control(slab, part, matrix, start + local, free, unit)
            if solvers[number] is None:
                unknowns = np.flatnonzero(free)
                pivots = _pivots(slab.sections[part])[unknowns]
                rows.append(start + local[pivots])
                columns.append(start + local[unknowns])
                rest.append((number, pivots, unknowns, unit))
        for (number, pivots, unknowns, unit), piece in zip(
            rest, submatrices(matrix, rows, columns), strict=True
        ):
            solvers[number] = Factor(piece, pivots, unknowns, unit)
        return [solver for solver in solvers.values() if solver]

    def _regularised(self, copies: list[int]) -> Stack:
        blocks, slab, parts = self._blocks, self._blocks.slab, diagonals(self._blocks)
        costless = np.broadcast_to(parts.control_cost == 0, self._free[:, slab.u].shape)[copies]
        diagonal = self._diagonal[copies]
        diagonal[:, slab.u] = np.maximum(diagonal[:, slab.u], SMALLEST_SHIFT * costless)
        weights = (self._weights.reshape(len(self._free), -1) * parts.weights)[copies]
        summation, identity, gram = _terms(slab)
        everything, end = (range(slab.size),), (range(slab.end.stop),)
        return summation(
            [
                Block(blocks.diagonal.chosen(copies), everything, everything),
                Block(
                    Stack(identity.pattern, diagonal / self._unit[copies] ** 2),
                    everything,
                    everything,
                ),
                Block(gram.scaled(weights[:, slab.components.index[slab.end]]), end, end),
            ]
        )


@per_owner
def _terms(slab: Slab) -> tuple[Summation, Stack, Stack]:
    return (
        Summation((slab.size,) * 2),
        Stack.of(sparse.eye_array(slab.size)),
        Stack.of(slab.space.gram),
    )


def _without_control(
    whole: Slab,
    part: int,
    matrix: sparse.csr_array,
    positions: np.ndarray,
    free: np.ndarray,
    unit: np.ndarray,
) -> LocalSolver | None:
    """For the part's block, at these positions of the matrix; None if that would not pay."""
    space, mesh = whole.space, whole.space.mesh.members[part]
    is_nodal = space.layout.degree == 1 and not (space.layout.extras or space.control.has_actuators)
    if not is_nodal or whole.multiplier_count or len(mesh.points) <= _SMALL:
        return None
    slab = space.model.slab(mesh, whole.scheme, Multipliers(True))
    if not (free[slab.u].all() or _is_bulky(slab)):
        return None
    if len(positions) < matrix.shape[0]:
        matrix = matrix[positions][:, positions]
    cost = matrix[slab.u, slab.u]
    gain = _gain(slab, matrix, cost) if free[slab.u].all() else None
    if gain is None and _is_bulky(slab):
        cost, gain = _lumped(slab, matrix, cost, free)
    return None if gain is None else WithoutControl(slab, matrix, cost, gain, free, unit)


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


def _pivots(slab: Sections) -> np.ndarray:
    """The time step's own matrix makes the best pivots for state and adjoint."""
    rows = np.arange(slab.size)
    return np.concatenate(
        [rows[slab.adjoint], rows[slab.u.start : slab.adjoint.start], rows[slab.x]]
    )


def _by_vertex(slab: Slab) -> np.ndarray:
    """The positions of each vertex's components and stages."""
    return np.hstack(
        [*slab.states(np.arange(slab.size)[None])[:, 0, slab.space.layout.at_vertices]]
    )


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


@per_owner
def _cost_factors(model: Model) -> Shared[Factor]:
    """The control's cost is mostly that of the interval before."""
    return Shared()


class WithoutControl:
    """Solves with the control's Schur complement, which has no fill and halves the factors."""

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
        key, make = (
            digest(cost.data, cost.indices, free),
            partial(Factor.of, cost, np.flatnonzero(free[slab.u])),
        )
        self._cost = _cost_factors(slab.space.model).get(key, make)
        states = _by_vertex(slab)
        by_node = np.hstack([states, slab.adjoint.start + states])
        is_free = free[by_node]
        block = by_node.shape[1] if (is_free == is_free[:, :1]).all() else 1
        columns = by_node[is_free]
        rows = _pivots(slab)[columns]

        def method(scaled: Compressed) -> Solve:
            if block == 1 or not _is_bulky(slab):
                return factorised(scaled, block)
            functions = coarse_functions(slab.space, is_free[:, 0], block)
            return two_level(functions, block, scaled.as_sparse(), unit[[rows, columns]])

        (schur_complement,) = submatrices(matrix - gain @ cost @ gain.T, [rows], [columns])
        self._rest = Factor(schur_complement, rows, columns, unit, method)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        on_control = rhs[self._u]
        sizes = np.abs(self._unit * rhs)
        if sizes[self._u].max() > _NEGLIGIBLE * sizes.max():  # mostly it is round-off
            solution = self._rest.solve(rhs - self._gain @ on_control)
            solution[self._u] = self._cost.solve(on_control)
        else:
            solution = self._rest.solve(rhs)
        solution[self._u] -= self._transposed @ solution
        return solution
