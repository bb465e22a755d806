"""The Lagrangian, or a goal, as a pyadjoint functional of ξ = (x, u, μ, λ).

The tape's derivative is the optimality system L' = 0. Its Hessian action is the operator of the
Newton step and of the secondary system L''χ = -I'.
"""

from typing import Any

import numpy as np
from pyadjoint import (
    AdjFloat,
    Block,
    Control,
    OverloadedType,
    ReducedFunctional,
    Tape,
    set_working_tape,
)

from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import Functional, KKTMatrix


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


class SumBlock(Block):
    """One rank's part of a functional. Its variable has that rank's unknowns and the ghost's.

    It keeps its derivatives until the tape moves, so that all other calls are matrix products.
    """

    def __init__(
        self, discretisation: Discretisation, functional: Functional, unknowns: Unknowns
    ) -> None:
        super().__init__()
        self.add_dependency(unknowns)
        self._discretisation, self._functional = discretisation, functional
        self._matrix: KKTMatrix | None = None

    def value_at(self, y: np.ndarray) -> float:
        functional, discretisation = self._functional, self._discretisation
        if not functional.has_constant_hessian:
            self._matrix = None
        self._y, self._gradient = y, np.zeros_like(y)
        discretisation.map(lambda batch: functional.add_gradient(batch, y, self._gradient))
        self.objective = sum(discretisation.map(lambda batch: functional.objective(batch, y)))
        # All that the objective leaves out is linear in the adjoint and the multipliers.
        return self.objective + float((y * discretisation.is_dual) @ self._gradient)

    @property
    def matrix(self) -> KKTMatrix:
        if self._matrix is None:
            blocks = self._discretisation.map(lambda batch: self._functional.blocks(batch, self._y))
            self._matrix = KKTMatrix(self._functional.batches, blocks)
        return self._matrix

    def recompute_component(self, inputs: Any, *unused: Any) -> float:
        return self.value_at(inputs[0].array)

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *unused: Any) -> np.ndarray:
        return float(adj_inputs[0]) * self._gradient

    def evaluate_tlm_component(self, inputs: Any, tlm_inputs: Any, *unused: Any) -> float:
        return float(self._gradient @ tlm_inputs[0].array)

    def evaluate_hessian_component(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, block_variable: Any, *unused: Any
    ) -> np.ndarray:
        result = self.matrix.dot(block_variable.tlm_value.array)
        result *= float(adj_inputs[0])
        if hessian_inputs[0]:
            result += float(hessian_inputs[0]) * self._gradient
        return result


class TapedFunctional:
    """A functional on a tape of its own, at `point`. Vectors given here must not be modified."""

    def __init__(
        self, discretisation: Discretisation, functional: Functional, y: np.ndarray
    ) -> None:
        self.discretisation, self.functional = discretisation, functional
        variable = self.variables(y)
        with set_working_tape(Tape()) as tape:
            self._sum = SumBlock(discretisation, functional, variable)
            tape.add_block(self._sum)
            value = AdjFloat(self._sum.value_at(variable.array))
            self._sum.add_output(value.create_block_variable())
            self.reduced = ReducedFunctional(value, Control(variable), tape=tape)
        self._arrive(y, value)

    def _arrive(self, y: np.ndarray, value: float) -> None:
        sums = self.discretisation.partition.sum(np.array([float(value), self._sum.objective]))
        self.value, self.objective = sums.tolist()
        self.point: np.ndarray | None = y
        self._has_derivative = False

    @property
    def matrix(self) -> KKTMatrix:
        """The blocks behind `hessian`."""
        return self._sum.matrix

    def variables(self, vector: np.ndarray) -> Unknowns:
        return Unknowns(self.discretisation.with_ghost(vector))

    def move_to(self, y: np.ndarray) -> None:
        if y is not self.point:
            self.point = None  # until the end, which a deadline may forestall
            self._arrive(y, self.reduced(self.variables(y)))

    def derivative(self) -> np.ndarray:
        self._has_derivative = True
        return self.discretisation.collected(self.reduced.derivative().array)

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        if not self._has_derivative:
            self.derivative()  # pyadjoint's second-order sweep needs the first-order one
        # The one block reads the direction itself, so the tangent sweep would be wasted.
        self.reduced.controls[0].tlm_value = variable = self.variables(direction)
        return self.discretisation.collected(
            self.reduced.hessian(variable, evaluate_tlm=False).array
        )
