"""The variables that live in a box: controls, and the multipliers of inequalities.

Every inequality is elastic: by the exact ℓ1 penalty, its multiplier lies between zero and a penalty
parameter. That of a hard one is raised as needed. So every step has a solution, and a hopeless case
ends at its least violation (Nocedal and Wright, Numerical Optimization, sections 17.2 and 18.5).
"""

import numpy as np

from firegoee._optimisation.filter import Merit
from firegoee._optimisation.nlp import NLP, Evaluation

_OF_CONTROLS = 30  # times the penalty, for the controls' own constraints, which give way last


class Box:
    """Arrays have one entry for each of the `positions`. `signs` is -1 for a multiplier."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp, self.variables = nlp, (variables := nlp.variables)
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

    def set_penalties(self, penalty: float) -> None:
        """Of the hard constraints: each group's have this norm, in scaled units."""
        variables = self.variables
        numbers, count = variables.group[self.positions][self.is_hard], len(variables.groups)
        norms = variables.sum(np.bincount(numbers, self.unit[self.is_hard] ** -2, count)) ** 0.5
        factors = np.where([each.uses_state for each in variables.groups], 1, _OF_CONTROLS)
        self.upper[self.is_hard] = factors[numbers] * penalty / norms[numbers]
        self.penalty = penalty

    def penalties(self, point: Evaluation) -> float:
        """What the violations cost."""
        rows = ~self.is_control
        excess = np.maximum(point.gradient[self.positions[rows]], 0)
        return self.variables.dot(self.upper[rows], excess)

    def merit(self, point: Evaluation) -> Merit:
        variables = self.variables
        defects = np.where(variables.is_equality, variables.unit * point.gradient, 0)
        return Merit(variables.norm(defects), point.objective + self.penalties(point), 0.0)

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

    def on_bounds(self, y: np.ndarray, active_set: np.ndarray) -> np.ndarray:
        y, bounds = y.copy(), np.where(active_set < 0, self.lower, self.upper)
        y[self.positions] = np.where(active_set, bounds, y[self.positions])
        return y

    def residuals(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The scaled sizes of the KKT conditions, complementarity included, less round-off."""
        scaled = np.where(self.variables.free, self.variables.unit * gradient, 0)
        if self.exists:
            values, unit = y[self.positions], self.unit
            scaled[self.positions] = np.clip(
                self.signs * scaled[self.positions],
                (values - self.upper) / unit,
                (values - self.lower) / unit,
            )
        return self.beyond_round_off(scaled, y)

    def beyond_round_off(self, scaled: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(scaled) - self.nlp.round_off(y), 0)

    def residual(self, y: np.ndarray, gradient: np.ndarray) -> float:
        return self.variables.norm(self.residuals(y, gradient))
