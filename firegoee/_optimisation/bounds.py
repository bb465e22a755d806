"""The unknowns that live in a box: controls, and the multipliers of inequalities.

A multiplier is a bounded control of an opponent, who maximises. It lies between zero and its
constraint's penalty. A hard constraint has a penalty too, so large that it is paid only where
nothing else helps. So every step has a solution, and a hopeless case ends at its least violation.
"""

from copy import copy

import numpy as np

from firegoee import _parallel
from firegoee._linear.krylov import LinearSolver
from firegoee._linear.reduced import ReducedSolver

# Hard penalties, in units of the solution's size. The controls' own limits give way last.
_OF_STATES, _OF_CONTROLS = 1e6, 3e7


class Bounds:
    """Arrays have one entry for each of the `positions`. `signs` is -1 for a multiplier."""

    def __init__(self, linear: LinearSolver) -> None:
        discretisation = linear.lagrangian.discretisation
        self.linear = linear
        self.solver: LinearSolver | ReducedSolver = linear
        self.positions = np.flatnonzero(linear.controls | linear.inequalities)
        self.is_control = linear.controls[self.positions]
        self.signs = np.where(self.is_control, 1.0, -1.0)
        self.lower, self.upper = (side[self.positions] for side in discretisation.box())
        self.is_hard = ~self.is_control & np.isinf(self.upper)
        self.has_multipliers = _parallel.total(not self.is_control.all()) > 0
        self.exist = discretisation.model.problem.control.is_bounded or self.has_multipliers
        self._unconstrained = discretisation.free
        self._is_idle = self.is_hard & linear.scaling.is_idle[self.positions]
        self.upper[self._is_idle] = 0

    @property
    def unit(self) -> np.ndarray:
        return self.solver.unit[self.positions]

    def reduced(self, solver: ReducedSolver) -> "Bounds":
        """The same box, among the unknowns that condensing keeps."""
        kept, bounds = solver.condensing.kept, copy(self)
        bounds.positions = np.flatnonzero(solver.controls | solver.inequalities)
        bounds.solver, bounds._unconstrained = solver, self._unconstrained[kept]  # noqa: SLF001
        return bounds

    def price_hard_constraints(self, size: float) -> None:
        """Set their penalties for a solution of this scaled size, unless they are about right."""
        discretisation = self.linear.lagrangian.discretisation
        owners, limits = discretisation.owners[self.positions], discretisation.model.problem.limits
        for owner, uses_state in enumerate([*(limit.uses_state for limit in limits), False]):
            own = self.is_hard & ~self._is_idle & (owners == owner)
            if norm := _parallel.norm(1 / self.unit[own]):
                penalty = (_OF_STATES if uses_state else _OF_CONTROLS) * size / norm
                present = self.upper[own]
                self.upper[own] = np.where(
                    np.abs(np.log10(present / penalty)) < 1, present, penalty
                )

    def sides(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each, -1 or 1 if a gradient step ends beyond that bound, and else 0."""
        trial = y[self.positions] - self.signs * self.unit**2 * gradient[self.positions]
        at_lower = (trial < self.lower) | (self.lower == self.upper)
        return np.where(at_lower, -1, trial > self.upper).astype(np.int8)

    def free(self, sides: np.ndarray) -> np.ndarray:
        """The unknowns that neither an active bound nor a Dirichlet condition fixes."""
        free = self._unconstrained.copy()
        free[self.positions] = sides == 0
        return free

    def clip(self, y: np.ndarray) -> np.ndarray:
        if self.exist:
            y[self.positions] = np.clip(y[self.positions], self.lower, self.upper)
        return y

    def residual(self, y: np.ndarray, gradient: np.ndarray) -> float:
        """The scaled norm of the optimality conditions, complementarity included."""
        scaled = self.solver.unit * gradient
        scaled[~self._unconstrained] = 0
        if self.exist:
            own, unit = y[self.positions], self.unit
            scaled[self.positions] = np.clip(
                self.signs * scaled[self.positions],
                (own - self.upper) / unit,
                (own - self.lower) / unit,
            )
        return self.solver.residual_norm(scaled, y)
