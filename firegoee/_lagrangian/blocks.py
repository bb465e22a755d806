"""The pyadjoint blocks, and the type of the variables that they connect."""

from typing import Any

import numpy as np
from pyadjoint import Block, OverloadedType

from firegoee._lagrangian.intervals import IntervalFunctional, StepMatrix
from firegoee._lagrangian.jumps import Outflow, Traces


class Unknowns(OverloadedType):
    """An interval's coefficient vector as a pyadjoint variable. Its array is never modified."""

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


class IntervalBlock(Block):
    """One interval's part of a functional, of its own unknowns and the next interval's last ones.

    It keeps its gradient and Hessian until the tape moves to another point, so that adjoint,
    tangent and Hessian calls are matrix-vector products.
    """

    def __init__(
        self, interval: IntervalFunctional, unknowns: Unknowns, following: Unknowns | None
    ) -> None:
        super().__init__()
        self.interval = interval
        self.add_dependency(unknowns)
        if interval.ahead:
            self.add_dependency(following)
        self.reset()

    def reset(self) -> None:
        self._gradients: list[np.ndarray] | None = None
        self._hessians: tuple[StepMatrix, Outflow | None] | None = None

    def _point(self) -> list[np.ndarray]:
        return [variable.saved_output.array for variable in self.get_dependencies()]

    def _traces(self, vectors: list[np.ndarray]) -> Traces:
        size = self.interval.ahead
        return Traces(vectors[0], vectors[1][-size:] if size else None)

    @staticmethod
    def _padded(vectors: list[np.ndarray], own: np.ndarray, ahead: Any) -> list[np.ndarray]:
        """Results for `Traces` as results for the dependencies."""
        if ahead is None:
            return [own]
        following = np.zeros(len(vectors[1]))
        following[-len(ahead) :] = ahead
        return [own, following]

    @property
    def gradients(self) -> list[np.ndarray]:
        if self._gradients is None:
            point = self._point()
            self._gradients = self._padded(point, *self.interval.gradients(self._traces(point)))
        return self._gradients

    def _second_derivatives(self) -> tuple[StepMatrix, Outflow | None]:
        if self._hessians is None:
            self._hessians = self.interval.hessians(self._traces(self._point()))
        return self._hessians

    @property
    def step_matrix(self) -> StepMatrix:
        return self._second_derivatives()[0]

    @property
    def outflow(self) -> Outflow | None:
        return self._second_derivatives()[1]

    def value(self) -> float:
        """The cost, plus the multipliers and adjoints times what they multiply.

        `cost` has the penalties too, which at a solution are part of that second term.
        """
        interval, (own, ahead) = self.interval, self._traces(self._point())
        gradient, duals = self.gradients[0], slice(interval.slab.u.stop, None)
        self.cost = value = interval.cost(Traces(own, ahead))
        value += float(own[duals] @ gradient[duals])
        if ahead is not None:
            size = interval.duals_ahead
            value += float(
                ahead[len(ahead) - size :] @ self.gradients[1][len(self.gradients[1]) - size :]
            )
        for penalty, span in interval.penalised:
            self.cost += penalty * float(np.maximum(gradient[span], 0).sum())
        return value

    def recompute_component(
        self, inputs: Any, block_variable: Any, idx: int, prepared: Any
    ) -> float:
        return self.value()

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> np.ndarray:
        return float(adj_inputs[0]) * self.gradients[idx]

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> float:
        return sum(float(g @ d.array) for g, d in zip(self.gradients, tlm_inputs, strict=True))

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant_dependencies: Any
    ) -> list[np.ndarray]:
        directions = [variable.tlm_value.array for variable in self.get_dependencies()]
        (step, outflow), change = self._second_derivatives(), self._traces(directions)
        own = step.matrix @ change.own
        return self._padded(directions, own, outflow.gradients(change, own) if outflow else None)

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: Any,
        idx: int,
        relevant_dependencies: Any,
        prepared: Any = None,
    ) -> np.ndarray:
        result = prepared[idx]
        result *= float(adj_inputs[0])
        if hessian_inputs[0]:
            result += float(hessian_inputs[0]) * self.gradients[idx]
        return result


class SumBlock(Block):
    """The sum of all parts. One block, where `+` would record one per interval."""

    def recompute_component(self, inputs: Any, *unused: Any) -> float:
        return sum(map(float, inputs))

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *unused: Any) -> float:
        return float(adj_inputs[0])

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *unused: Any) -> float:
        return sum(tlm_inputs)

    def evaluate_hessian_component(self, inputs: Any, hessian_inputs: Any, *unused: Any) -> float:
        return float(hessian_inputs[0])
