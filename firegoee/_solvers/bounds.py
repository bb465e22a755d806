"""Bounds on the control: the primal-dual active set method for one Newton step."""

import numpy as np

from firegoee import _parallel
from firegoee._solvers.linear import LinearSolver

_MAX_CHANGES = 25


class Bounds:
    def __init__(self, linear: LinearSolver) -> None:
        discretisation = linear.lagrangian.discretisation
        self._linear = linear
        self._controls = np.flatnonzero(linear.controls)
        self._unit = linear.scaling.unit[self._controls]
        self._lower, self._upper = discretisation.bounds
        self._unconstrained = discretisation.free
        self.exist = discretisation.model.problem.control._bounded

    def _sides(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each control, -1 or 1 if a gradient step ends beyond that bound, and else 0."""
        trial = y[self._controls] - self._unit**2 * gradient[self._controls]
        at_lower = (trial < self._lower) | (self._lower == self._upper)
        return np.where(at_lower, -1, trial > self._upper).astype(np.int8)

    def _free(self, sides: np.ndarray) -> np.ndarray:
        free = self._unconstrained.copy()
        free[self._controls] = sides == 0
        return free

    def free(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The unknowns that neither an active bound nor a Dirichlet condition fixes."""
        return self._free(self._sides(y, gradient))

    def clip(self, y: np.ndarray) -> np.ndarray:
        if self.exist:
            y[self._controls] = np.clip(y[self._controls], self._lower, self._upper)
        return y

    def residual(self, y: np.ndarray, gradient: np.ndarray) -> float:
        """The scaled norm of the optimality conditions, complementarity included."""
        scaled = self._linear.scaling.unit * gradient
        scaled[~self._unconstrained] = 0
        if self.exist:
            u = y[self._controls]
            scaled[self._controls] = np.clip(
                scaled[self._controls],
                (u - self._upper) / self._unit,
                (u - self._lower) / self._unit,
            )
        return self._linear.scaling.beyond_round_off(scaled, y)

    def newton_step(
        self, y: np.ndarray, gradient: np.ndarray, shift: float, rtol: float, atol: float
    ) -> np.ndarray | None:
        """The stationary point of the quadratic model within the bounds; None if sets cycle."""
        linear = self._linear
        if not self.exist:
            linear.prepare(self._unconstrained, shift)
            return linear.solve(-gradient, rtol, atol)
        accuracy = max(rtol * self.residual(y, gradient), atol)
        step, slope = np.zeros_like(y), gradient
        seen = set()
        for _ in range(_MAX_CHANGES):
            sides = self._sides(y + step, slope)
            pattern = tuple(_parallel.joined([hash(sides.tobytes())]))
            if pattern in seen:
                return None
            limits = np.where(sides < 0, self._lower, self._upper)
            step[self._controls] = np.where(sides, limits - y[self._controls], step[self._controls])
            linear.prepare(self._free(sides), shift)
            rhs = -(gradient + linear.apply(step))
            # A rough solve is enough to learn that the sets change.
            for rough in (True, False):
                step += linear.solve(rhs, 1e-3 if rough else 0.0, accuracy)
                slope = gradient + linear.apply(step)
                rhs = -slope
                if self.residual(y + step, slope) <= 2 * accuracy:
                    return step
                changes = _parallel.total(int((self._sides(y + step, slope) != sides).sum()))
                if changes and pattern not in seen and rough:
                    break
            else:
                if not changes:
                    return step
            seen.add(pattern)
        return None
