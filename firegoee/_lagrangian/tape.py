"""A sum over intervals as a pyadjoint functional of state, control and adjoint together."""

from collections.abc import Sequence

import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape, set_working_tape

from firegoee import _parallel
from firegoee._lagrangian.blocks import IntervalBlock, SumBlock, Unknowns
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import IntervalFunctional


class TapedFunctional:
    """The Lagrangian, or a goal, on a tape of its own.

    Each rank tapes its intervals. What it reads from the rank after it joins its
    control, and that derivative goes back to that rank. Vectors given here must not be modified.
    """

    def __init__(
        self, discretisation: Discretisation, parts: Sequence[IntervalFunctional], y: np.ndarray
    ) -> None:
        self.discretisation = discretisation
        self._is_coupled = _parallel.total(any(part.ahead for part in parts)) > 0
        self.point = y
        self._has_derivative = False
        variable = self.variables(y)
        with _parallel.failing_together(), set_working_tape(Tape()) as tape:
            self._sum = SumBlock(parts, variable)
            tape.add_block(self._sum)
            functional = AdjFloat(self._sum.value_at(variable.array))
            self._sum.add_output(functional.create_block_variable())
            self.reduced = ReducedFunctional(functional, Control(variable), tape=tape)
        self.value = _parallel.total(float(functional))

    @property
    def blocks(self) -> list[IntervalBlock]:
        return self._sum.blocks

    def variables(self, vector: np.ndarray) -> Unknowns:
        ghost = self.discretisation.from_right(vector) if self._is_coupled else None
        return Unknowns(vector if ghost is None else np.concatenate([vector, ghost]))

    def _collected(self, result: Unknowns) -> np.ndarray:
        discretisation = self.discretisation
        own, ghost = result.array[: discretisation.size], result.array[discretisation.size :]
        if self._is_coupled:
            returned = _parallel.relay(ghost, discretisation.right, discretisation.left)
            if returned is not None:
                end = discretisation.slabs[0].size
                own[end - len(returned) : end] += returned
        return own

    def move_to(self, y: np.ndarray) -> None:
        variables = self.variables(y)
        with _parallel.failing_together():
            value = float(self.reduced(variables))
        self.point, self.value, self._has_derivative = y, _parallel.total(value), False

    def derivative(self) -> np.ndarray:
        self._has_derivative = True
        return self._collected(self.reduced.derivative())

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        if not self._has_derivative:
            self.derivative()  # pyadjoint's second-order sweep needs the first-order one
        return self._collected(self.reduced.hessian(self.variables(direction)))
