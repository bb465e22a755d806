"""The pyadjoint blocks, and the type of the variables that they connect."""

from typing import Any

import numpy as np
from pyadjoint import Block, OverloadedType

from firegoee._lagrangian.intervals import IntervalFunctional, StepMatrix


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
    """One interval's part of a functional, of its own unknowns and the previous state.

    It keeps its gradient and Hessian until the tape moves to another point, so that adjoint,
    tangent and Hessian calls are matrix-vector products.
    """

    def __init__(
        self, interval: IntervalFunctional, unknowns: Unknowns, previous: Unknowns | None
    ) -> None:
        super().__init__()
        self.interval = interval
        self.add_dependency(unknowns)
        if interval.coupling:
            self.add_dependency(previous)
        self.reset()

    def reset(self) -> None:
        self._gradients: list[np.ndarray] | None = None
        self._step_matrix: StepMatrix | None = None

    def _point(self) -> list[np.ndarray]:
        return [variable.saved_output.array for variable in self.get_dependencies()]

    def _previous_state(self, vectors: list[np.ndarray]) -> np.ndarray | None:
        coupling = self.interval.coupling
        return vectors[1][: coupling.matrix.shape[1]] if coupling else None

    def _on_previous(self, vectors: list[np.ndarray]) -> list[np.ndarray]:
        """The jump term's derivative with respect to the previous unknowns. It is linear."""
        coupling = self.interval.coupling
        if not coupling:
            return []
        result = np.zeros_like(vectors[1])
        adjoint = vectors[0][self.interval.space.adjoint]
        result[: coupling.matrix.shape[1]] = -(coupling.transposed @ adjoint)
        return [result]

    @property
    def gradients(self) -> list[np.ndarray]:
        if self._gradients is None:
            point = self._point()
            own = self.interval.gradient(point[0], self._previous_state(point))
            self._gradients = [own, *self._on_previous(point)]
        return self._gradients

    @property
    def step_matrix(self) -> StepMatrix:
        if self._step_matrix is None:
            self._step_matrix = self.interval.hessian(self._point()[0])
        return self._step_matrix

    def value(self) -> float:
        """The interval's cost, plus the adjoint times the residual, in which it is linear."""
        y, adjoint = self._point()[0], self.interval.space.adjoint
        self.cost = self.interval.cost(y)
        return self.cost + float(y[adjoint] @ self.gradients[0][adjoint])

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
        own = self.step_matrix.matrix @ directions[0]
        if coupling := self.interval.coupling:
            own[self.interval.space.adjoint] -= coupling.matrix @ self._previous_state(directions)
        return [own, *self._on_previous(directions)]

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
