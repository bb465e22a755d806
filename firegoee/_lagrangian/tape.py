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

    Each rank tapes its intervals. What it reads from the rank after it is one more
    control, whose derivative goes back to that rank. Vectors given here must not be modified.
    """

    def __init__(
        self, discretisation: Discretisation, parts: Sequence[IntervalFunctional], y: np.ndarray
    ) -> None:
        self.discretisation = discretisation
        self._is_coupled = _parallel.total(any(part.ahead for part in parts)) > 0
        self.point = y
        self.blocks: list[IntervalBlock] = []
        self._has_derivative = False
        variables = self.variables(y)
        with _parallel.failing_together(), set_working_tape(Tape()) as tape:
            total = SumBlock()
            for arguments in zip(parts, variables, [*variables[1:], None], strict=False):
                block = IntervalBlock(*arguments)
                tape.add_block(block)
                value = AdjFloat(block.value())
                block.add_output(value.create_block_variable())
                total.add_dependency(value)
                self.blocks.append(block)
            functional = AdjFloat(sum(float(v.output) for v in total.get_dependencies()))
            tape.add_block(total)
            total.add_output(functional.create_block_variable())
            controls = [Control(variable) for variable in variables]
            self.reduced = ReducedFunctional(functional, controls, tape=tape)
        self.value = _parallel.total(float(functional))

    def variables(self, vector: np.ndarray) -> list[Unknowns]:
        parts = self.discretisation.split(vector)
        if self._is_coupled and (ghost := self.discretisation.from_right(vector)) is not None:
            parts.append(ghost)
        return [Unknowns(part) for part in parts]

    def _collected(self, results: list[Unknowns]) -> np.ndarray:
        discretisation = self.discretisation
        parts = [result.array for result in results]
        if self._is_coupled:
            ghost = None if discretisation.right is None else parts.pop()
            returned = _parallel.relay(ghost, discretisation.right, discretisation.left)
            if returned is not None:
                parts[0] = parts[0].copy()
                parts[0][-len(returned) :] += returned
        return discretisation.join(parts)

    def move_to(self, y: np.ndarray) -> None:
        variables = self.variables(y)
        with _parallel.failing_together():
            value = float(self.reduced(variables))
        self.point, self.value, self._has_derivative = y, _parallel.total(value), False

    def derivative(self) -> np.ndarray:
        self._has_derivative = True
        return self._collected(self.reduced.derivative() if self.blocks else [])

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        if not self._has_derivative:
            self.derivative()  # pyadjoint's second-order sweep needs the first-order one
        variables = self.variables(direction)
        return self._collected(self.reduced.hessian(variables) if self.blocks else [])
