"""The general preconditioner: one backward and one forward sweep through the intervals.

It is the block LU factorisation of L'' in time, a Riccati recursion, with the Riccati operator (the
Hessian of the cost to go) replaced by p_m times the mass matrix. For each component, p_m solves

    p_{m-1} = (q_m + p_m) / (a_m² + b_m² (q_m + p_m) / r_m),

the scalar recursion for a state that is constant in space. Without that term it would be symmetric
block Gauss-Seidel, whose sweeps amplify on unstable dynamics and slow down as the steps shrink.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from firegoee._caching import Shared, per_owner
from firegoee._factor import Factor, Singular, Spares, SparseLU
from firegoee._kkt.local import SMALLEST_SHIFT, LocalSystems, pivot_rows, shared_factors
from firegoee._kkt.stagewise import Substitution, by_interval, joined, jumps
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
    if discretisation.has_moves:
        return False
    is_rich = problem.control.kind == "Distributed" and problem.mesh.geometric_dimension > 1
    return is_rich or not any(each.uses_state for each in problem.constraints)


class Sweep:
    def __init__(self, discretisation: Discretisation, unit: np.ndarray) -> None:
        self._discretisation, self._unit, batches = discretisation, unit, discretisation.batches
        self._columns = joined(by_interval(batches))
        pivots = (
            b.span.start + b.slab.size * np.arange(b.copies)[:, None] + pivot_rows(b.slab)
            for b in batches
        )
        self._rows = discretisation.vector(pivots, int)[self._columns]
        self._substitution = Substitution(batches, True, discretisation.partition)
        self._factors: list[list[Factor]] = []
        self._private: Shared[Factor] = Shared()

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        discretisation = self._discretisation
        rows = list(map(discretisation.rows, (free, self._unit, diagonal)))
        weights = _cost_to_go(discretisation.per_interval(map(_scalar_model, matrix.blocks, *rows)))
        # Factors of one point or one regularisation serve nobody else, and are overwritten later.
        lasts = discretisation.model.is_quadratic and not diagonal.max(initial=0)
        known = shared_factors(discretisation.model) if lasts else self._private
        systems = [
            LocalSystems(blocks, known, np.moveaxis(weights[:, batch.indices], 0, -1), *vectors)
            for (batch, blocks), *vectors in zip(matrix, *rows, strict=True)
        ]
        spares = self._spares({factor for each in systems for factor in each.known.values()})
        self._factors, self._solvers = [], list[Callable[..., None]]()
        factors = discretisation.map(partial(LocalSystems.factors, spares=spares), systems)
        if discretisation.partition.any([not each for each in factors]):
            raise Singular
        self._factors, self._jumps, self._free = factors, jumps(matrix), free[self._rows]
        self._solvers = [factor.apply for each in factors for factor in each]

    def _spares(self, needed: set[Factor | None]) -> Spares:
        spares: Spares = {}
        for factor in self._private.release(lambda factor: factor not in needed):
            if isinstance(factor, SparseLU) and factor.matrix:
                spares.setdefault(factor.matrix.pattern, []).append(factor)
        return spares

    def solve_diagonal(self, batch: Batch, rhs: np.ndarray) -> np.ndarray:
        """Each of a batch's intervals on its own. The fixed unknowns' rows must be zero."""
        factors = iter(self._factors[self._discretisation.batches.index(batch)])
        solution = np.empty_like(rhs)
        for source, target in zip(rhs[:, pivot_rows(batch.slab)], solution, strict=True):
            for positions in batch.slab.positions:
                target[positions] = next(factors).solve(source[positions])
        return solution

    def apply(self, rhs: np.ndarray, cutoff: float = _DECAYED) -> np.ndarray:
        substitution, result = self._substitution, np.empty_like(rhs)
        np.multiply(rhs[self._rows], self._free, out=substitution.rhs)
        with np.errstate(over="ignore", invalid="ignore"):
            for forwards in (False, True):
                substitution.run(self._solvers, self._jumps, forwards, cutoff)
        result[self._columns] = substitution.solution
        return result

    def restoration(self, rhs: np.ndarray) -> np.ndarray:
        return self.apply(rhs, 0.0)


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
