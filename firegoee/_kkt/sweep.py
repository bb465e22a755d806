"""The general preconditioner: one backward and one forward sweep through the intervals.

It is the block LU factorisation of L'' in time, a Riccati recursion, with the Riccati operator (the
Hessian of the cost to go) replaced by p_m times the mass matrix. For each component, p_m solves

    p_{m-1} = (q_m + p_m) / (a_m² + b_m² (q_m + p_m) / r_m),

the scalar recursion for a state that is constant in space. Without that term it would be symmetric
block Gauss-Seidel, whose sweeps amplify on unstable dynamics and slow down as the steps shrink.
"""

from collections.abc import Callable

import numpy as np

from firegoee._caching import per_owner
from firegoee._factor import Singular
from firegoee._kkt.local import SMALLEST_SHIFT, LocalSolver, LocalSystems
from firegoee._kkt.stagewise import by_interval, jumps
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTBlocks, KKTMatrix
from firegoee._lagrangian.scaling import diagonals

_DECAYED = 1e-2  # of a neighbouring rank's influence, at which a preconditioner drops the rest
_MOST_GROWTH = 100.0  # of p in one step, which a nearly singular step would make infinite
_NEGLIGIBLE = 0.25  # of an interval's own state cost; a smaller p is left out
_LARGEST = 1e100  # keeps p finite on unstable dynamics that nothing controls


def suits_the_sweep(discretisation: Discretisation) -> bool:
    """It knows nothing of moves, and little of constraints that a few controls must keep."""
    problem = discretisation.model.problem
    if problem.control.has_rates or discretisation.multipliers.of_holds:
        return False
    is_rich = problem.control.kind == "Distributed" and problem.mesh.geometric_dimension > 1
    return is_rich or not any(each.uses_state for each in problem.constraints)


class Sweep:
    def __init__(self, discretisation: Discretisation, unit: np.ndarray) -> None:
        self._discretisation, self._unit = discretisation, unit
        self._positions = by_interval(discretisation.batches)
        self._adjoints = [
            s.adjoint for b in discretisation.batches for s in b.slab.sections * b.copies
        ]
        self._solvers: list[LocalSolver] = []

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        discretisation = self._discretisation
        rows = list(map(discretisation.rows, (free, self._unit, diagonal)))
        weights = _cost_to_go(discretisation.per_interval(map(_scalar_model, matrix.blocks, *rows)))
        systems = [
            LocalSystems(blocks, np.moveaxis(weights[:, batch.indices], 0, -1), *vectors)
            for (batch, blocks), *vectors in zip(matrix, *rows, strict=True)
        ]
        self._solvers = []  # frees the factors that the new systems have no use for
        self._jumps = [*jumps(matrix), None]
        found = discretisation.map(LocalSystems.solvers, systems)
        if discretisation.partition.any([each is None for each in found]):
            raise Singular
        self._solvers = [solver for each in found for solver in each or ()]

    def solve_diagonal(self, batch: Batch, rhs: np.ndarray) -> np.ndarray:
        """Each of a batch's intervals on its own."""
        first = batch.intervals.start - self._discretisation.grid.local_intervals.start
        solvers, solution = iter(self._solvers[first:]), np.empty_like(rhs)
        for source, target in zip(rhs, solution, strict=True):
            for positions in batch.slab.positions:
                target[positions] = next(solvers).solve(source[positions])
        return solution

    def apply(self, rhs: np.ndarray, is_exact: bool = False) -> np.ndarray:
        """Across ranks, a sweep is followed to the end, or until it has decayed."""
        sources = [rhs[positions] for positions in self._positions]
        parts = [np.zeros(len(source)) for source in sources]
        with np.errstate(over="ignore", invalid="ignore"):
            self._sweep(self._backward, False, parts, sources, 0.0 if is_exact else _DECAYED)
            self._sweep(self._forward, True, parts, parts, 0.0 if is_exact else _DECAYED)
        result = np.empty_like(rhs)
        for positions, part in zip(self._positions, parts, strict=True):
            result[positions] = part
        return result

    def _backward(
        self, i: int, carry: np.ndarray | None, part: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray:
        """Carries the adjoint."""
        rhs, jump = np.zeros(len(part)) if source is None else source, self._jumps[i]
        if carry is not None and jump:
            rhs[: jump.width] -= jump.transposed @ carry
        change = self._solvers[i].solve(rhs)
        part += change
        return change[self._adjoints[i]]

    def _forward(
        self, i: int, carry: np.ndarray | None, part: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray | None:
        """Carries the jump term. `source` is the result so far, and None after the first pass."""
        change, jump = np.zeros(len(part)), self._jumps[i]
        if carry is not None:
            change[-len(carry) :] -= carry
            change = self._solvers[i].solve(change)
            part += change
        return jump.matrix @ (change if source is None else part)[: jump.width] if jump else None

    def _sweep(
        self,
        step: Callable[..., np.ndarray | None],
        forwards: bool,
        parts: list[np.ndarray],
        sources: list[np.ndarray],
        cutoff: float,
    ) -> None:
        """All ranks sweep at once; then each follows up what its neighbour's sweep hands over."""
        partition, carry = self._discretisation.partition, None
        order = range(len(parts))[:: 1 if forwards else -1]
        for i in order:
            carry = step(i, carry, parts[i], sources[i])
        has_neighbour = partition.has_next if forwards else partition.has_previous
        while partition.any(carry is not None and has_neighbour):
            carry = partition.shifted(carry, forwards)
            if carry is None:
                continue
            negligible = cutoff * np.abs(carry).max()
            for i in order:
                carry = step(i, carry, parts[i], None)
                if carry is None or not np.abs(carry).max() > negligible:
                    carry = None
                    break


@per_owner
def _moments(blocks: KKTBlocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per unit mass of each component's constant: a, q, and b² for each control."""
    slab, space, probes = blocks.slab, blocks.slab.space, blocks.slab.constants
    count, images = len(probes) // 2, blocks.diagonal.dot(probes)
    mass = slab.components.sum(slab.at_each_stage(space.gram.sum(axis=1))) / slab.scheme.stages
    mass = np.moveaxis(
        (mass * diagonals(blocks).weights).reshape(-1, slab.parts.count, count), 2, 0
    )
    factor, cost = (
        slab.parts.sum(probes[:count] * each) / mass for each in (images[count:], images[:count])
    )
    effect = images[count:, :, slab.u] ** 2 / space.control.layout.parts.spread(mass)
    return factor, np.maximum(cost, 0) * space.model.differential[:, None, None], effect


def _scalar_model(
    blocks: KKTBlocks, free: np.ndarray, unit: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """a, q and b² / r, by component, copy and part."""
    u, (factor, cost, effect) = blocks.slab.u, _moments(blocks)
    curvature = np.maximum(diagonal[:, u], SMALLEST_SHIFT) / unit[:, u] ** 2
    curvature += diagonals(blocks).lumped_control_cost
    authority = blocks.slab.space.control.layout.parts.sum(free[:, u] / curvature * effect)
    return np.array(np.broadcast_arrays(factor, cost, authority))


def _cost_to_go(models: np.ndarray) -> np.ndarray:
    """p by component and interval, rounded so that equal intervals share factors."""
    weights = np.zeros_like(models[0])
    for row, model in zip(weights, models.transpose(1, 2, 0).tolist(), strict=True):
        weight = 0.0
        for m in range(len(model) - 1, 0, -1):
            factor, cost, authority = model[m]
            ahead = cost + weight
            damping = max(factor * factor + authority * ahead, 1 / _MOST_GROWTH)
            row[m - 1] = weight = min(ahead / damping, _LARGEST)
    with np.errstate(divide="ignore"):
        rounded = 2.0 ** np.round(np.log2(weights))
    return np.where(weights > _NEGLIGIBLE * models[1], rounded, 0.0)
