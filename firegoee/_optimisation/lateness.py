"""When Newton's method may stop short of a solution."""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._clock import Clock
from firegoee._linear.krylov import LinearSolver

_SLACK = 1e-11  # of the iterate's size


class Patience(NamedTuple):
    """It takes `steps` at least, and goes on until the first `tau` of the control is feasible."""

    clock: Clock
    steps: int
    tau: float

    def allows(self, steps: int, linear: LinearSolver, y: np.ndarray, gradient: np.ndarray) -> bool:
        """Bounds hold at every iterate. Holds, rates and the controls' own limits may not."""
        discretisation = linear.lagrangian.discretisation
        limits, times = discretisation.model.problem.limits, discretisation.grid.times
        is_own = ~np.array([*(limit.uses_state for limit in limits), False])
        is_hard = np.append(np.isinf(discretisation.model.penalties), True)
        counts = discretisation.positions("multipliers") & (is_own & is_hard)[discretisation.owners]
        for index, part in zip(discretisation.indices, discretisation.split(counts), strict=True):
            part &= times[index] - times[0] < self.tau * (1 - 1e-9)
        excess = np.where(linear.inequalities, np.maximum(gradient, 0), gradient) * linear.unit
        size = linear.scaling.size(y * linear.controls)
        return steps >= self.steps and _parallel.norm(excess[counts]) <= _SLACK * size
