"""A sum of terms with its derivatives. The Lagrangian's Hessian is the KKT matrix L''.

L'' is block tridiagonal in time. In an interval's unknowns (x, u, μ, λ), its diagonal KKT block is

    [ Q   Sᵀ  Gᵀ  Aᵀ ]
    [ S   R   Dᵀ  Bᵀ ]      A is the matrix of the time step, B the control's effect,
    [ G   D   0   0  ]      G and D are the gradients of the constraints.
    [ A   B   0   0  ]

The off-diagonal KKT block has the jump term, between x and the next interval's λ, and the terms in
the control's moves.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from firegoee._assembly.model import Model
from firegoee._caching import Shared, per_owner
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.terms import Blocks, Term
from firegoee._sparse import Block, Stack

_SMALL = 30_000  # unknowns of a batch


class KKTBlocks:
    """A batch's `diagonal` blocks, and the `off_diagonal` ones of each of its transitions.

    `keys` has one for each interval. Equal keys stand for equal diagonal blocks.
    """

    def __init__(
        self, batch: Batch, terms: Sequence[Term], y: np.ndarray, keys: Sequence[Hashable]
    ) -> None:
        self.slab, self.keys = batch.slab, keys
        self.junctions = [each.junction for each in batch.transitions]
        hessians = [term.hessian(batch, y) for term in terms]
        self.diagonal = batch.slab.summation(
            [block for each in hessians for block in each.diagonal]
        )
        self.off_diagonal = [
            junction.summation([b for _, each in hessians if each for b in each[i]])
            for i, junction in enumerate(self.junctions)
        ]
        self._states = batch.rows(y)[:, batch.slab.end] if batch.space.storage else np.zeros(0)

    def add_product(self, batch: Batch, vector: np.ndarray, total: np.ndarray) -> None:
        batch.rows(total)[:] += self.diagonal.dot(batch.rows(vector))
        for each, stack in zip(batch.transitions, self.off_diagonal, strict=True):
            each.target(total)[:] += stack.dot(each.source(vector))
            each.source(total)[:] += stack.dot(each.target(vector), transposed=True)

    @cached_property
    def tangent(self) -> Stack:
        """The derivative of the tested content at the right ends."""
        return self.slab.space.tangent(self._states)


class KKTMatrix:
    """The `blocks` of each of some `batches`."""

    def __init__(self, batches: list[Batch], blocks: list[KKTBlocks]) -> None:
        self.batches, self.blocks = batches, blocks

    def __iter__(self) -> Iterator[tuple[Batch, KKTBlocks]]:
        return zip(self.batches, self.blocks, strict=True)

    def dot(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros_like(vector)
        for batch, blocks in self:
            blocks.add_product(batch, vector, result)
        return result

    def positions(
        self, numbers: np.ndarray, diagonal: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of the `values`, if the unknowns have these numbers."""
        rows, columns = [numbers[:0]], [numbers[:0]]
        for batch, blocks in self:
            pieces = [(blocks.diagonal, batch.rows(numbers), batch.rows(numbers))] * diagonal
            for each, stack in zip(batch.transitions, blocks.off_diagonal, strict=True):
                pieces.append((stack, each.target(numbers), each.source(numbers)))
            for stack, of_rows, of_columns in pieces:
                i = of_rows.take(stack.pattern.rows, axis=1).ravel()
                j = of_columns.take(stack.pattern.indices, axis=1).ravel()
                rows += [i] if stack is blocks.diagonal else [i, j]
                columns += [j] if stack is blocks.diagonal else [j, i]
        return np.concatenate(rows), np.concatenate(columns)

    def values(self, diagonal: bool = True) -> np.ndarray:
        """Of all entries, or of the off-diagonal blocks' alone."""
        pieces = [np.zeros(0)]
        for batch, blocks in self:
            pieces += [blocks.diagonal.repeated(batch.copies).values.ravel()] if diagonal else []
            for each, stack in zip(batch.transitions, blocks.off_diagonal, strict=True):
                pieces += [stack.repeated(len(each.following)).values.ravel()] * 2
        return np.concatenate(pieces)


class _Summed(Term):
    """A batch's quadratic terms as one matrix, and their gradient at zero."""

    def __init__(self, batch: Batch, terms: Sequence[Term], blocks: KKTBlocks, size: int) -> None:
        zero, gradient = np.zeros((2, size))
        for term in terms:
            term.add_gradient(batch, zero, gradient)
        self._blocks, self._offset = blocks, batch.rows(gradient).copy()

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        batch.rows(gradient)[:] += self._offset
        self._blocks.add_product(batch, y, gradient)

    def hessian(self, batch: Batch, y: np.ndarray) -> Blocks:
        def whole(stack: Stack) -> list[Block]:
            height, width = stack.pattern.shape
            return [Block(stack, (range(height),), (range(width),))]

        return Blocks(whole(self._blocks.diagonal), list(map(whole, self._blocks.off_diagonal)))


@per_owner
def _constant_blocks(model: Model) -> Shared[KKTBlocks]:
    return Shared()


class Functional:
    """If its Hessian is constant, `keys` has one for each interval's diagonal block.

    Equal blocks are then one object, which lasts from one grid and one MPC step to the next.
    """

    def __init__(
        self, batches: list[Batch], terms: Sequence[Term], keys: Sequence[Hashable] | None = None
    ) -> None:
        self.batches, self.terms, self._keys = batches, terms, keys
        self.has_constant_hessian = keys is not None
        self._evaluated = dict.fromkeys(batches, terms)

    def sum_quadratic_terms(self, batch: Batch, y: np.ndarray) -> None:
        """That pays before many evaluations, on a batch so small that each call's time counts."""
        if self._evaluated[batch] is self.terms and batch.copies * batch.slab.size <= _SMALL:
            quadratic = [term for term in self.terms if term.is_quadratic(batch)]
            others = [term for term in self.terms if term not in quadratic]
            blocks = KKTBlocks(batch, quadratic, y, []) if others else self.blocks(batch, y)
            self._evaluated[batch] = [_Summed(batch, quadratic, blocks, len(y)), *others]

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        for term in self._evaluated[batch]:
            term.add_gradient(batch, y, gradient)

    def objective(self, batch: Batch, y: np.ndarray) -> float:
        """Its value without what is linear in the adjoint or a multiplier."""
        return sum(float(np.sum(term.objective(batch, y))) for term in self.terms)

    def blocks(self, batch: Batch, y: np.ndarray) -> KKTBlocks:
        if self._keys is None:
            return KKTBlocks(batch, self._evaluated[batch], y, [object() for _ in batch.intervals])
        start, stop = batch.intervals.start, batch.intervals.stop
        key = (
            batch.slab,
            *(each.junction for each in batch.transitions),
            *self._keys[start : stop + 1],
        )
        make = partial(KKTBlocks, batch, self.terms, y, self._keys[start:stop])
        return _constant_blocks(batch.space.model).get(key, make)
