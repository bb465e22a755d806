"""The KKT blocks of single intervals, for the recursions that pass from one to the next."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._assembly.space import Sections
from firegoee._caching import Shared, per_owner
from firegoee._factor import Compressed, Factor, Singular, submatrices
from firegoee._grid.partition import Partition
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.functional import KKTBlocks, KKTMatrix
from firegoee._sparse import Stack

Choice = Callable[[Sections], Any]  # indexes some of an interval's unknowns


def by_interval(batches: Sequence[Batch], field: str | None = None) -> list[np.ndarray]:
    """Each interval's positions in a vector: of all its unknowns, or of a slice such as "x"."""
    return [
        positions[getattr(sections, field) if field else slice(None)] + start
        for batch in batches
        for start in range(batch.span.start, batch.span.stop, batch.slab.size)
        for positions, sections in zip(batch.slab.positions, batch.slab.sections, strict=True)
    ]


def pieces(stack: Stack, rows: list[np.ndarray], columns: list[np.ndarray]) -> list[Compressed]:
    """For each of the stack's matrices, its submatrix for each of these rows and columns."""
    starts = np.multiply.outer(np.arange(len(stack.values)), stack.pattern.shape)
    rows, columns = (
        [each + start for start in starts[:, axis] for each in chosen]
        for axis, chosen in enumerate((rows, columns))
    )
    return list(submatrices(stack.matrix, rows, columns))


def diagonal_pieces(blocks: KKTBlocks, rows: Choice, columns: Choice) -> list[Compressed]:
    """Of each interval's diagonal block; of one only, if all copies are equal."""
    pairs = list(zip(blocks.slab.positions, blocks.slab.sections, strict=True))
    chosen = (
        [positions[pick(sections)] for positions, sections in pairs] for pick in (rows, columns)
    )
    return pieces(blocks.diagonal, *chosen)


def cycled(items: list[Any], count: int) -> list[Any]:
    return items * (count // len(items))


class Jump:
    """An off-diagonal KKT block's part between a state's end and the next interval's adjoint."""

    def __init__(self, matrix: Compressed) -> None:
        self.matrix = matrix.for_products()
        self.width = matrix.shape[1]

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T


def jumps(matrix: KKTMatrix) -> list[Jump]:
    """Of each interval that has a next one."""
    return [
        jump
        for batch, blocks in matrix
        for transition, found in zip(batch.transitions, _jumps(blocks), strict=True)
        for jump in cycled(found, len(transition.following) * len(transition.junction.pairs))
    ]


@per_owner
def _jumps(blocks: KKTBlocks) -> list[list[Jump]]:
    found = []
    for junction, stack in zip(blocks.junctions, blocks.off_diagonal, strict=True):
        source, target = junction.source, junction.target
        rows = [target.positions[j][target.sections[j].adjoint] for _, j in junction.pairs]
        ends = source.space.layout.parts.split()
        found.append(list(map(Jump, pieces(stack, rows, [ends[i] for i, _ in junction.pairs]))))
    return found


@per_owner
def step_factors(blocks: KKTBlocks) -> list[Factor | None]:
    """Of each interval's time step, A; None where that is singular."""
    states, adjoints, free = map(list, zip(*_free_states(blocks.slab), strict=True))
    matrices, shared = pieces(blocks.diagonal, adjoints, states), _steps(blocks.slab.space.model)
    factors: list[Factor | None] = [None] * len(matrices)
    for i, (matrix, rows) in enumerate(zip(matrices, cycled(free, len(matrices)), strict=True)):
        with suppress(Singular):
            factors[i] = shared.get(blocks.keys[i], partial(Factor, matrix, rows, rows))
    return cycled(factors, len(blocks.keys))


@per_owner
def _steps(model: Model) -> Shared[Factor]:
    return Shared()


def _free_states(slab: Slab) -> Iterator[tuple[np.ndarray, ...]]:
    for positions, sections in zip(slab.positions, slab.sections, strict=True):
        free = np.flatnonzero(slab.free[positions[sections.x]])
        yield positions[free], positions[sections.adjoint][free], free


class StateEquation:
    """Solves the linearised dynamics, forwards for the state and backwards for the adjoint.

        A_m x_m + C_m x_{m-1} = r_m        A_mᵀ λ_m + C_{m+1}ᵀ λ_{m+1} = r_m

    Without a `partition`, it stays on this rank.
    """

    def __init__(self, matrix: KKTMatrix, partition: Partition | None = None) -> None:
        found = [factor for blocks in matrix.blocks for factor in step_factors(blocks)]
        self.factors = [factor for factor in found if factor]
        if partition.any(None in found) if partition else None in found:
            raise Singular
        self.jumps, self._partition = jumps(matrix), partition
        self._states, self._adjoints = (by_interval(matrix.batches, f) for f in ("x", "adjoint"))

    def _in_turn(self, work: Callable[[Any], Any], forwards: bool) -> None:
        self._partition.in_turn(work, forwards) if self._partition else work(None)

    def forward(self, rhs: np.ndarray, y: np.ndarray) -> None:
        """Sets the states in `y` from the adjoint's rows of `rhs`."""

        def work(carry: np.ndarray | None) -> np.ndarray | None:
            for factor, jump, states, rows in self._steps():
                y[states] = x = factor.solve(rhs[rows] if carry is None else rhs[rows] - carry)
                carry = jump and jump.matrix @ x[: jump.width]
            return carry

        self._in_turn(work, forwards=True)

    def backward(self, rhs: np.ndarray, y: np.ndarray) -> None:
        """Sets the adjoints in `y` from the state's rows of `rhs`."""

        def work(adjoint: np.ndarray | None) -> np.ndarray | None:
            for factor, jump, rows, adjoints in reversed(list(self._steps())):
                source = rhs[rows]
                if jump:
                    source[: jump.width] -= jump.transposed @ adjoint
                y[adjoints] = adjoint = factor.solve(source, transposed=True)
            return adjoint

        self._in_turn(work, forwards=False)

    def _steps(self) -> Iterable[tuple[Any, ...]]:
        return zip(self.factors, [*self.jumps, None], self._states, self._adjoints, strict=False)
