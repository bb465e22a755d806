"""The general preconditioner: one backward and one forward sweep through the intervals.

It is the block LU factorisation of L'' in time, a Riccati recursion, with a sparse model in place
of the Riccati operator, the Hessian of the cost to go (`cost_to_go.py`). Without that term it would
be symmetric block Gauss-Seidel, whose sweeps amplify on unstable dynamics and slow down as the
steps shrink.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from firegoee._caching import Shared
from firegoee._factor import Factor, Singular, Spares, SparseLU
from firegoee._kkt.cost_to_go import cost_to_go
from firegoee._kkt.local import LocalSystems, pivot_rows, shared_factors
from firegoee._kkt.stagewise import Substitution, by_interval, joined, jumps, moves
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTMatrix

# In scaled units: how far a constraint yields to its multiplier, where the control is held. It
# stands in for the response of the earlier interval that sets the control.
_COMPLIANCE = 0.03
_DECAYED = 1e-2  # of a neighbouring rank's influence, at which a preconditioner drops the rest

# For a batch, what solves with each interval's diagonal block; None if one is singular.
SingleIntervals = Callable[[Batch], Callable[[np.ndarray], np.ndarray] | None]


def suits_the_sweep(discretisation: Discretisation) -> bool:
    """It needs more iterations with moves, and with constraints that a few controls must keep."""
    problem = discretisation.model.problem
    is_rich = problem.control.kind == "Distributed" and problem.mesh.geometric_dimension > 1
    has_limits = any(each.uses_state for each in problem.constraints)
    return not discretisation.has_moves and (is_rich or not has_limits)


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
        self._has_factors = False  # a rank without intervals has none to show it

    def _systems(
        self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray
    ) -> list[LocalSystems]:
        discretisation = self._discretisation
        if discretisation.multipliers.of_holds:
            is_stuck = discretisation.spread(discretisation.moves.is_held) & (diagonal < 0)
            diagonal = diagonal - _COMPLIANCE * is_stuck
        rows = list(map(discretisation.rows, (free, self._unit, diagonal)))
        ahead = cost_to_go(discretisation, matrix, rows)
        # Factors of one point or one regularisation serve nobody else, and are overwritten later.
        lasts = discretisation.model.is_quadratic and not diagonal.max(initial=0)
        known = shared_factors(discretisation.model) if lasts else self._private
        return [
            LocalSystems(blocks, known, ahead.of(batch), *vectors)
            for (batch, blocks), *vectors in zip(matrix, *rows, strict=True)
        ]

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        discretisation, systems = self._discretisation, self._systems(matrix, free, diagonal)
        spares = self._spares({factor for each in systems for factor in each.known.values()})
        self._factors, self._solvers, self._has_factors = [], list[Callable[..., None]](), False
        factors = discretisation.map(partial(LocalSystems.factors, spares=spares), systems)
        if discretisation.partition.any([not each for each in factors]):
            raise Singular
        self._factors, self._jumps, self._free = factors, jumps(matrix), free[self._rows]
        self._has_factors, has_moves = True, discretisation.has_moves
        self._moves = moves(matrix, discretisation.with_ghost(free)) if has_moves else []
        self._solvers = [factor.apply for each in factors for factor in each]

    def _spares(self, needed: set[Factor | None]) -> Spares:
        spares: Spares = {}
        for factor in self._private.release(lambda factor: factor not in needed):
            if isinstance(factor, SparseLU) and factor.matrix:
                spares.setdefault(factor.matrix.pattern, []).append(factor)
        return spares

    def single_intervals(
        self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray
    ) -> SingleIntervals:
        """By the factors that it has. Without any, it makes one batch's at a time: in 3D, all of
        them would take several times the memory of the solve."""
        batches, latest = self._discretisation.batches, list[Factor]()
        systems = [] if self._has_factors else self._systems(matrix, free, diagonal)

        def solver(batch: Batch) -> Callable[[np.ndarray], np.ndarray] | None:
            number = batches.index(batch)
            latest[:] = systems[number].factors({}) if systems else self._factors[number]
            if systems:
                systems[number].known.clear()
            return partial(_solve_diagonal, batch, latest) if latest else None

        return solver

    def apply(self, rhs: np.ndarray, cutoff: float = _DECAYED) -> np.ndarray:
        substitution, result = self._substitution, np.empty_like(rhs)
        np.multiply(rhs[self._rows], self._free, out=substitution.rhs)
        with np.errstate(over="ignore", invalid="ignore"):
            for forwards in (False, True):
                substitution.run(self._solvers, self._jumps, forwards, cutoff, self._moves)
        result[self._columns] = substitution.solution
        return result


def _solve_diagonal(batch: Batch, factors: list[Factor], rhs: np.ndarray) -> np.ndarray:
    """The fixed unknowns' rows must be zero."""
    solution, in_turn = np.empty_like(rhs), iter(factors)
    for source, target in zip(rhs[:, pivot_rows(batch.slab)], solution, strict=True):
        for positions in batch.slab.positions:
            target[positions] = next(in_turn).solve(source[positions])
    return solution
