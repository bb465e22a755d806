"""One Newton step within bounds and constraints: the solution of a quadratic model on a box.

The primal-dual active set method takes a few solves when it works. But it may cycle, and under
state constraints it needs more solves the finer the mesh. A convex model then goes to an interior
point method, which does neither, and whose result seeds the active set.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from firegoee import _clock, _parallel
from firegoee._errors import SolverError
from firegoee._linear.reduced import ReducedSolver
from firegoee._optimisation.bounds import Bounds
from firegoee._optimisation.interior import InteriorPoint

_MAX_CHANGES = 15
_ROUGH = 1e-2
_WITH_CONSTRAINTS = 3  # tries of active sets that have a constraint in them


class BoundedStep:
    """`size` is that of the state and the control."""

    def __init__(
        self,
        bounds: Bounds,
        y: np.ndarray,
        gradient: np.ndarray,
        shift: float,
        accuracy: float,
        size: float,
    ) -> None:
        self.bounds, self.y, self.shift, self.accuracy, self.size = bounds, y, shift, accuracy, size
        self._linear, self._gradient = bounds.solver, gradient

    def solve(self, is_convex: bool) -> np.ndarray | None:
        """The step; None if no method settles."""
        if reduced := self.bounds.linear.reduced():
            step = self._condensed(reduced, is_convex)
            if step is not None or not is_convex:
                return step
        return self._search(is_convex)

    def _condensed(self, reduced: ReducedSolver, is_convex: bool) -> np.ndarray | None:
        """The search runs on the dense matrix. The whole one has the last word."""
        condensing, bounds = reduced.condensing, self.bounds
        y, rhs = self.y[condensing.kept], -self._gradient
        gradient = -condensing.lifted(np.zeros_like(y), rhs)[1]
        small = BoundedStep(
            bounds.reduced(reduced), y, gradient, self.shift, self.accuracy, self.size
        )
        if (kept := small._search(is_convex)) is None:
            return None
        step = condensing.lifted(kept, rhs)[0]
        slope = self.slope(step)
        bounds.linear.prepare(bounds.free(bounds.sides(self.y + step, slope)), self.shift)
        if self.residual(step, slope) <= 2 * self.accuracy:
            return step
        better = step.copy()
        return better if self._active_set(better, _WITH_CONSTRAINTS) else step

    def _search(self, is_convex: bool) -> np.ndarray | None:
        step = np.zeros_like(self.y)
        # The set of a state constraint is worth a try only once an earlier step has found one.
        limits = self.bounds.linear.lagrangian.discretisation.model.problem.limits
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
        bounds, y = self.bounds, self.y
        sides = bounds.sides(y + step, self.slope(step) / (1 + self.shift))
        seen: set[tuple[Any, ...]] = set()
        tries, anchor = 0, _Anchor(_parallel.total(len(sides)))
        with suppress(SolverError):  # a wrong set can be singular where the right one is not
            while len(seen) < _MAX_CHANGES * (1 + anchor.was_cast):
                _clock.check()
                pattern = anchor.weight, *_parallel.joined([hash(sides.tobytes())])
                tries += _parallel.total(bool((sides[~bounds.is_control] >= 0).any())) > 0
                if pattern in seen or tries > most_tries:
                    break
                seen.add(pattern)
                proposed = self._try(step, sides, anchor.weight, may_give_up=tries > 0)
                if proposed is None:
                    return True
                changes = _parallel.total(int((proposed != sides).sum()))
                if not (changes or anchor.weight):
                    return not tries
                anchor.update(changes, 0.0 if tries else self._curvature(step))
                sides = proposed
        return False

    def _curvature(self, step: np.ndarray) -> float:
        """Along a step that solves the model. Over many short intervals it far exceeds one."""
        bounds = self.bounds
        size = _parallel.norm(step[bounds.positions] * bounds.is_control / bounds.unit)
        return max(abs(_parallel.dot(self._gradient, step)) / size**2 if size else 0.0, 1.0)

    def _try(
        self, step: np.ndarray, sides: np.ndarray, weight: float, may_give_up: bool
    ) -> np.ndarray | None:
        """Solve with this set and this anchor. Returns the next set; None if that was the end."""
        bounds, linear, y, own = self.bounds, self._linear, self.y, self.bounds.positions
        inside = np.clip(step[own], bounds.lower - y[own], bounds.upper - y[own])
        to_bounds = np.where(sides < 0, bounds.lower, bounds.upper) - y[own]
        step[own] = np.where(sides, to_bounds, step[own])
        pull, shift = weight * bounds.is_control / bounds.unit**2, self.shift + weight
        linear.prepare(bounds.free(sides), shift)

        def anchored_slope() -> np.ndarray:
            slope = self.slope(step)
            slope[own] += pull * (step[own] - inside)
            return slope

        slope = anchored_slope()
        for rtol in (_ROUGH,) if weight else (1e-3, 0.0):  # a rough solve shows if the set changes
            step += linear.solve(-slope, rtol, self.accuracy, may_give_up)
            slope = anchored_slope()
            if not weight and self.residual(step, slope) <= 2 * self.accuracy:
                return None
            proposed = bounds.sides(y + step, slope / (1 + shift))
            proposed[proposed == -sides] = 0  # jumping across the box invites cycles
            proposed[bounds.lower == bounds.upper] = -1
            if _parallel.total(bool((proposed != sides).any())):
                break
        return proposed


class _Anchor:
    """A cost on leaving the last controls, which is cast once if the sets change wildly.

    A cheap control overshoots to make up for each bound, and so hits others. The anchor's `weight`
    damps that, in units of the control's curvature, and fades as the sets calm down.
    """

    def __init__(self, count: int) -> None:
        self.weight, self.was_cast, self._count, self._changes = 0.0, False, count, count // 3

    def update(self, changes: int, heaviest: float) -> None:
        if self.was_cast and changes > self._changes:
            self.weight = min(2 * max(self.weight, 1e-3), heaviest)
        elif self.was_cast:
            self.weight *= 0.4 if changes else 0.01
            self.weight *= self.weight > 1e-4
        elif heaviest and changes > max(0.6 * self._changes, 0.01 * self._count, 2):
            self.weight, self.was_cast = heaviest, True
        self._changes = changes
