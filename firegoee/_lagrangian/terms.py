"""The terms that the Lagrangian and the goals are sums of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.slab import run
from firegoee._lagrangian.backoff import MovedLimits
from firegoee._lagrangian.batch import Batch
from firegoee._sparse import Block, dropped, times


class Blocks(NamedTuple):
    """Of a Hessian: on a batch's own unknowns, and for each of its transitions."""

    diagonal: list[Block]
    off_diagonal: Sequence[list[Block]] = ()


class Term:
    """A sum over batches. Vectors have the unknowns of all, since a transition leaves its batch."""

    def is_quadratic(self, batch: Batch) -> bool:
        return True

    def objective(self, batch: Batch, y: np.ndarray) -> np.ndarray | float:
        """Its value without what is linear in the adjoint or a multiplier."""
        return 0.0

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        raise NotImplementedError

    def hessian(self, batch: Batch, y: np.ndarray) -> Blocks:
        raise NotImplementedError


class Sample(NamedTuple):
    """A term of the quadrature in time, with a weight for each interval."""

    weight: np.ndarray
    form: FrozenForm
    stage: int


class Integral(Term):
    """A form's integral over the intervals that are `running`, plus its value at the ends of those
    that are `instant`. Both have a flag for every interval of the grid."""

    def __init__(
        self, form: FrozenForm, running: np.ndarray, instant: np.ndarray, is_objective: bool = True
    ) -> None:
        self.form, self.running, self.instant = form, running, instant
        self._is_objective = is_objective
        self._samples: dict[Batch, list[Sample]] = {}

    def is_quadratic(self, batch: Batch) -> bool:
        return self.form.compiled.is_quadratic

    def samples(self, batch: Batch) -> list[Sample]:
        if batch not in self._samples:
            lengths = batch.k * batch.select(self.running)
            weights = [lengths * weight for weight in batch.scheme.weights]
            weights[0] = weights[0] + batch.select(self.instant)
            samples = (Sample(weight, self.form, stage) for stage, weight in enumerate(weights))
            self._samples[batch] = [sample for sample in samples if sample.weight.any()]
        return self._samples[batch]

    def objective(self, batch: Batch, y: np.ndarray) -> np.ndarray | float:
        return sum(
            times(weight, form.value(*at_stage(batch, y, stage)))
            for weight, form, stage in (self.samples(batch) if self._is_objective else ())
        )

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        for weight, form, stage in self.samples(batch):
            values = form.gradient(*at_stage(batch, y, stage))
            values = times(batch.space.parts.spread(weight), values)
            batch.slab.add_at_stage(batch.rows(gradient), stage, values)

    def hessian(self, batch: Batch, y: np.ndarray) -> Blocks:
        blocks = []
        for weight, form, stage in self.samples(batch):
            stack = form.hessian(*at_stage(batch, y, stage))
            placement = batch.slab.placement(stage)
            blocks.append(
                Block(stack.scaled(batch.space.parts.spread(weight)), placement, placement)
            )
        return Blocks(blocks)


def at_stage(batch: Batch, y: np.ndarray, stage: int) -> tuple:
    """What a form is evaluated with."""
    return batch.space, batch.times[stage], batch.slab.stage(batch.rows(y), stage)


class PathConstraints(Term):
    """k μ·g(t, x, u) at each interval's right end, for the constraints with these `numbers`.

    Their limits may have been `moved`.
    """

    def __init__(self, numbers: Sequence[int], moved: MovedLimits | None = None) -> None:
        self.numbers, self.moved = numbers, moved

    def is_quadratic(self, batch: Batch) -> bool:
        return all(batch.space.constraints[i].form.compiled.is_quadratic for i in self.numbers)

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        slab, rows, total = batch.slab, batch.rows(y), batch.rows(gradient)
        point, primal = slab.stage(rows, 0), np.zeros((batch.copies, batch.space.size))
        for number in self.numbers:
            constraint, span = slab.constraints[number]
            slopes, excess = constraint.gradient(batch.t, point, rows[:, span])
            if self.moved:
                excess += constraint.all_weights * self.moved.at_ends[batch][number]
            primal[:, : slopes.shape[1]] += slopes
            total[:, span] += times(
                constraint.parts.spread(batch.k * batch.applies[number]), excess
            )
        slab.add_at_stage(total, 0, batch.space.parts.spread(batch.k) * primal)

    def hessian(self, batch: Batch, y: np.ndarray) -> Blocks:
        slab, rows, blocks = batch.slab, batch.rows(y), []
        point = slab.stage(rows, 0)
        for number in self.numbers:
            constraint, span = slab.constraints[number]
            stack = constraint.hessian(batch.t, point, rows[:, span])
            stack = stack.scaled(constraint.space.parts.spread(batch.k * batch.applies[number]))
            count = len(constraint.weights)
            primal = *slab.placement(0)[:2], dropped(count)
            blocks.append(Block(stack, primal, primal))
            for side, (sign,) in enumerate(constraint.compiled.signs):
                multipliers = dropped(batch.space.u.stop), run(span)[side * count :][:count]
                blocks.append(Block(stack.scaled(sign), multipliers, primal, mirrored=True))
        return Blocks(blocks)


class Quadratic(Term):
    """½ yᵀHy + offset·y + constant, where each block of H covers one run of unknowns."""

    def __init__(self, is_objective: bool) -> None:
        self._is_objective = is_objective
        self.blocks: dict[Batch, Blocks] = {}
        self.offsets: dict[Batch, np.ndarray] = {}
        self.constants: dict[Batch, float] = {}

    def objective(self, batch: Batch, y: np.ndarray) -> np.ndarray | float:
        if not self._is_objective:
            return 0.0
        value = (self.offsets[batch] * batch.rows(y)).sum() + self.constants.get(batch, 0.0)
        for block, left, right in self._operands(batch, y):
            value += (left * block.stack.dot(right)).sum() * (1 if block.mirrored else 0.5)
        return value

    def add_gradient(self, batch: Batch, y: np.ndarray, gradient: np.ndarray) -> None:
        batch.rows(gradient)[:] += self.offsets[batch]
        pairs = zip(self._operands(batch, y), self._operands(batch, gradient), strict=True)
        for (block, left, right), (_, of_left, of_right) in pairs:
            of_left += block.stack.dot(right)
            if block.mirrored:
                of_right += block.stack.dot(left, transposed=True)

    def _operands(self, batch: Batch, y: np.ndarray) -> list[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block, with views of the unknowns of its rows and of its columns."""
        diagonal, off_diagonal = self.blocks[batch]
        triples = [(block, batch.rows(y), batch.rows(y)) for block in diagonal]
        for transition, blocks in zip(batch.transitions, off_diagonal, strict=True):
            ends = transition.target(y), transition.source(y)
            triples += [(block._replace(mirrored=True), *ends) for block in blocks]
        return [(b, _cut(left, *b.rows), _cut(right, *b.columns)) for b, left, right in triples]

    def hessian(self, batch: Batch, y: np.ndarray) -> Blocks:
        return self.blocks[batch]


def _cut(rows: np.ndarray, unknowns: range) -> np.ndarray:
    return rows[:, unknowns.start : unknowns.stop]
