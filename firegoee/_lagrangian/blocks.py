"""The pyadjoint block of a sum over intervals, and the type of its variable."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from pyadjoint import Block, OverloadedType

from firegoee._factor import product
from firegoee._lagrangian.intervals import IntervalFunctional, StepMatrix
from firegoee._lagrangian.jumps import Outflow, Traces


class Unknowns(OverloadedType):
    """A coefficient vector as a pyadjoint variable. Its array is never modified."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.array = array

    def _ad_create_checkpoint(self) -> "Unknowns":
        return Unknowns(self.array)

    def _ad_restore_at_checkpoint(self, checkpoint: "Unknowns") -> "Unknowns":
        return checkpoint

    def _ad_init_zero(self, dual: bool = False) -> "Unknowns":
        return Unknowns(np.zeros_like(self.array))

    def _ad_mul(self, other: float) -> "Unknowns":
        return Unknowns(other * self.array)

    def _ad_add(self, other: "Unknowns") -> "Unknowns":
        return Unknowns(self.array + other.array)

    def _ad_dot(self, other: "Unknowns") -> float:
        return float(self.array @ other.array)


class IntervalBlock:
    """One interval's part of a functional at the point `y`, with its blocks of the Hessian.

    `cost` has the penalties too, which in `value` are part of the multipliers' terms.
    """

    def __init__(self, interval: IntervalFunctional, y: Traces) -> None:
        self.interval, self._y = interval, y
        self.gradients = own, ahead = interval.gradients(y)
        self.cost = interval.cost(y)
        duals = interval.slab.u.stop
        self.value = self.cost + float(y.own[duals:] @ own[duals:])
        if y.ahead is not None and ahead is not None and (size := interval.duals_ahead):
            self.value += float(y.ahead[-size:] @ ahead[-size:])
        for penalty, span in interval.penalised:
            self.cost += penalty * float(np.maximum(own[span], 0).sum())

    @cached_property
    def hessians(self) -> tuple[StepMatrix, Outflow | None]:
        return self.interval.hessians(self._y)

    @property
    def step_matrix(self) -> StepMatrix:
        return self.hessians[0]

    @property
    def outflow(self) -> Outflow | None:
        return self.hessians[1]


class SumBlock(Block):
    """The sum of some intervals' parts. A block for each would cost more than a small one's work.

    Its variable has their unknowns, and then the last ones of the interval that follows. It keeps
    its derivatives until the tape moves, so that all other calls are matrix-vector products.
    """

    def __init__(self, intervals: Sequence[IntervalFunctional], unknowns: Unknowns) -> None:
        super().__init__()
        self.add_dependency(unknowns)
        self._intervals = intervals
        ends = [0, *accumulate(each.slab.size for each in intervals), len(unknowns.array)]
        self._spans = [
            (slice(*ends[i : i + 2]), slice(ends[i + 2] - each.ahead, ends[i + 2]))
            for i, each in enumerate(intervals)
        ]
        self.blocks: list[IntervalBlock] = []

    def _traces(self, vector: np.ndarray) -> list[Traces]:
        return [
            Traces(vector[own], vector[ahead] if ahead.start < ahead.stop else None)
            for own, ahead in self._spans
        ]

    def value_at(self, y: np.ndarray) -> float:
        self.blocks = []  # frees the old matrices first
        self.blocks = list(map(IntervalBlock, self._intervals, self._traces(y)))
        self._gradient = np.zeros_like(y)
        for block, (own, ahead) in zip(self.blocks, self._spans, strict=True):
            self._gradient[own] += block.gradients[0]
            if block.gradients[1] is not None:
                self._gradient[ahead] += block.gradients[1]
        return sum(block.value for block in self.blocks)

    def recompute_component(self, inputs: Any, *unused: Any) -> float:
        return self.value_at(inputs[0].array)

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *unused: Any) -> np.ndarray:
        return float(adj_inputs[0]) * self._gradient

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *unused: Any) -> float:
        return float(self._gradient @ tlm_inputs[0].array)

    def evaluate_hessian_component(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, block_variable: Any, *unused: Any
    ) -> np.ndarray:
        direction = block_variable.tlm_value.array
        result = np.zeros_like(direction)
        for block, change, (own, ahead) in zip(
            self.blocks, self._traces(direction), self._spans, strict=True
        ):
            (step, outflow), part = block.hessians, result[own]
            part += product(step.matrix, change.own)
            if outflow and (onward := outflow.gradients(change, part)) is not None:
                result[ahead] += onward
        result *= float(adj_inputs[0])
        if hessian_inputs[0]:
            result += float(hessian_inputs[0]) * self._gradient
        return result
