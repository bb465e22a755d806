"""The variables that live in a box: controls, and the multipliers of inequalities.

Every inequality is elastic: by the exact ℓ1 penalty, its multiplier lies between zero and a penalty
parameter. A hard one has a parameter so large that it is paid only where nothing else helps. So
every step has a solution, and a hopeless case ends at its least violation (Fletcher's Sℓ1QP; see
Nocedal and Wright, Numerical Optimization, section 18.5).
"""

import numpy as np

from firegoee._optimisation.nlp import CondensedQP, QuadraticModel

# Hard penalties, in units of the solution's size. The controls' own constraints give way last.
_OF_STATES, _OF_CONTROLS = 1e6, 3e7


class Box:
    """Arrays have one entry for each of the `positions`. `signs` is -1 for a multiplier."""

    def __init__(self, model: QuadraticModel) -> None:
        self.model, self.variables = model, (variables := model.variables)
        self.positions = np.flatnonzero(variables.is_control | variables.is_inequality)
        self.is_control = variables.is_control[self.positions]
        self.signs = np.where(self.is_control, 1.0, -1.0)
        self.lower, self.upper = variables.lower[self.positions], variables.upper[self.positions]
        self.is_hard = ~self.is_control & np.isinf(self.upper)
        self.has_multipliers = variables.any(~self.is_control)
        self.exists = variables.any(np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def unit(self) -> np.ndarray:
        return self.variables.unit[self.positions]

    def condensed(self, qp: CondensedQP) -> "Box":
        """The same box, with its present penalties."""
        box, upper = Box(qp), self.variables.upper.copy()
        upper[self.positions] = self.upper
        box.upper = qp.restricted(upper)[box.positions]
        return box

    def update_penalties(self, size: float) -> None:
        """Of the hard constraints, for a solution of this size, unless they are about right."""
        variables = self.variables
        numbers, count = variables.group[self.positions][self.is_hard], len(variables.groups)
        norms = variables.sum(np.bincount(numbers, self.unit[self.is_hard] ** -2, count)) ** 0.5
        factors = np.where([each.uses_state for each in variables.groups], _OF_STATES, _OF_CONTROLS)
        wanted, present = factors[numbers] * size / norms[numbers], self.upper[self.is_hard]
        self.upper[self.is_hard] = np.where(np.abs(np.log10(present / wanted)) < 1, present, wanted)

    def active_set(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each, -1 or 1 if a gradient step ends beyond that bound, and else 0."""
        trial = y[self.positions] - self.signs * self.unit**2 * gradient[self.positions]
        at_lower = (trial < self.lower) | (self.lower == self.upper)
        return np.where(at_lower, -1, trial > self.upper).astype(np.int8)

    def free(self, active_set: np.ndarray) -> np.ndarray:
        """Of all variables."""
        free = self.variables.free.copy()
        free[self.positions] = active_set == 0
        return free

    def clip(self, y: np.ndarray) -> np.ndarray:
        if self.exists:
            y[self.positions] = np.clip(y[self.positions], self.lower, self.upper)
        return y

    def residual(self, y: np.ndarray, gradient: np.ndarray) -> float:
        """The scaled norm of the KKT conditions, complementarity included."""
        scaled = np.where(self.variables.free, self.variables.unit * gradient, 0)
        if self.exists:
            values, unit = y[self.positions], self.unit
            scaled[self.positions] = np.clip(
                self.signs * scaled[self.positions],
                (values - self.upper) / unit,
                (values - self.lower) / unit,
            )
        return self.model.residual_norm(scaled, y)
