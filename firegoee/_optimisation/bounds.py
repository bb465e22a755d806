"""Bounds on the control: which are active, and the optimality conditions under them."""

import numpy as np

from firegoee._linear.krylov import LinearSolver


class Bounds:
    """`lower`, `upper` and `unit` have one entry for each of the positions `controls`."""

    def __init__(self, linear: LinearSolver) -> None:
        discretisation = linear.lagrangian.discretisation
        self.linear = linear
        self.controls = np.flatnonzero(linear.controls)
        self.unit = linear.scaling.unit[self.controls]
        self.lower, self.upper = discretisation.bounds
        self.exist = discretisation.model.problem.control.is_bounded
        self._unconstrained = discretisation.free

    def sides(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each control, -1 or 1 if a gradient step ends beyond that bound, and else 0."""
        trial = y[self.controls] - self.unit**2 * gradient[self.controls]
        at_lower = (trial < self.lower) | (self.lower == self.upper)
        return np.where(at_lower, -1, trial > self.upper).astype(np.int8)

    def free(self, sides: np.ndarray) -> np.ndarray:
        """The unknowns that neither an active bound nor a Dirichlet condition fixes."""
        free = self._unconstrained.copy()
        free[self.controls] = sides == 0
        return free

    def clip(self, y: np.ndarray) -> np.ndarray:
        if self.exist:
            y[self.controls] = np.clip(y[self.controls], self.lower, self.upper)
        return y

    def residual(self, y: np.ndarray, gradient: np.ndarray) -> float:
        """The scaled norm of the optimality conditions, complementarity included."""
        scaled = self.linear.scaling.unit * gradient
        scaled[~self._unconstrained] = 0
        if self.exist:
            u = y[self.controls]
            scaled[self.controls] = np.clip(
                scaled[self.controls], (u - self.upper) / self.unit, (u - self.lower) / self.unit
            )
        return self.linear.scaling.beyond_round_off(scaled, y)
