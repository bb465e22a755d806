"""One Newton step within bounds and constraints: the solution of a quadratic model on a box.

The primal-dual active set method takes a few solves when it works. But it can cycle, and under
state constraints it needs more solves the finer the mesh. A convex model then goes to an interior
point method, which does neither, and whose result seeds the active set.
"""

from contextlib import suppress

import numpy as np

from firegoee import _parallel
from firegoee._errors import SolverError
from firegoee._optimisation.bounds import Bounds
from firegoee._optimisation.interior import InteriorPoint

_MAX_CHANGES = 15
_WITH_CONSTRAINTS = 3  # tries of active sets that have a constraint in them


class BoundedStep:
    def __init__(
        self, bounds: Bounds, y: np.ndarray, gradient: np.ndarray, shift: float, accuracy: float
    ) -> None:
        self.bounds, self.y, self.shift, self.accuracy = bounds, y, shift, accuracy
        self._linear, self._gradient = bounds.linear, gradient

    def solve(self, is_convex: bool) -> np.ndarray | None:
        """The step; None if no method settles."""
        step = np.zeros_like(self.y)
        # The set of a state constraint is worth a try only once an earlier step has found one.
        limits = self._linear.lagrangian.discretisation.model.problem.limits
        is_known = _parallel.total(bool(self.y[self._linear.inequalities].any()))
        is_cold = not is_known and any(limit.uses_state and limit.degree for limit in limits)
        if self._active_set(step, 0 if is_cold else _WITH_CONSTRAINTS):
            return step
        if not is_convex and not self.bounds.has_multipliers:
            return None
        inside = InteriorPoint(self).solve()
        if inside is None:
            return None
        step = inside.copy()
        return step if self._active_set(step, _WITH_CONSTRAINTS) else inside

    def slope(self, step: np.ndarray) -> np.ndarray:
        return self._gradient + self._linear.apply(step, self.shift)

    def residual(self, step: np.ndarray, slope: np.ndarray) -> float:
        return self.bounds.residual(self.y + step, slope)

    def _active_set(self, step: np.ndarray, most_tries: int) -> bool:
        """Change `step` until it is the solution, if that works."""
        bounds, linear, y, own = self.bounds, self._linear, self.y, self.bounds.positions
        sides = bounds.sides(y + step, self.slope(step) / (1 + self.shift))
        seen: set[tuple[int, ...]] = set()
        tries = 0
        with suppress(SolverError):  # a wrong set can be singular where the right one is not
            while len(seen) < _MAX_CHANGES:
                pattern = tuple(_parallel.joined([hash(sides.tobytes())]))
                tries += _parallel.total(bool((sides[~bounds.is_control] >= 0).any())) > 0
                if pattern in seen or tries > most_tries:
                    break
                seen.add(pattern)
                to_bounds = np.where(sides < 0, bounds.lower, bounds.upper) - y[own]
                step[own] = np.where(sides, to_bounds, step[own])
                linear.prepare(bounds.free(sides), self.shift)
                slope = self.slope(step)
                for rtol in (1e-3, 0.0):  # a rough solve is enough to learn that the set changes
                    step += linear.solve(-slope, rtol, self.accuracy, may_give_up=tries > 0)
                    slope = self.slope(step)
                    if self.residual(step, slope) <= 2 * self.accuracy:
                        return True
                    proposed = bounds.sides(y + step, slope / (1 + self.shift))
                    proposed[proposed == -sides] = 0  # jumping across the box invites cycles
                    proposed[bounds.lower == bounds.upper] = -1
                    if _parallel.total(bool((proposed != sides).any())):
                        break
                else:
                    return not tries
                sides = proposed
        return False
