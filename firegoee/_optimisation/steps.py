"""One Newton step within bounds: the minimiser of a quadratic model on a box.

The primal-dual active set method takes a few solves when it works, but it can cycle. A convex
model then goes to an interior point method, which cannot, and its result seeds the active set.
"""

from contextlib import suppress

import numpy as np

from firegoee import _parallel
from firegoee._errors import SolverError
from firegoee._optimisation.bounds import Bounds

_MAX_CHANGES = 15
_MAX_INTERIOR_STEPS = 80


class BoundedStep:
    def __init__(
        self, bounds: Bounds, y: np.ndarray, gradient: np.ndarray, shift: float, accuracy: float
    ) -> None:
        self._bounds, self._linear = bounds, bounds.linear
        self._y, self._gradient, self._shift, self._accuracy = y, gradient, shift, accuracy

    def solve(self, is_convex: bool) -> np.ndarray | None:
        """The step; None if the model is not known to be convex and the active set cycles."""
        step = self._active_set(np.zeros_like(self._y))
        if step is None and is_convex:
            inside = self._interior_point()
            step = self._active_set(inside.copy())
            return inside if step is None else step
        return step

    def _slope(self, step: np.ndarray) -> np.ndarray:
        return self._gradient + self._linear.apply(step, self._shift)

    def _is_solved(self, step: np.ndarray, slope: np.ndarray) -> bool:
        return self._bounds.residual(self._y + step, slope) <= 2 * self._accuracy

    def _active_set(self, step: np.ndarray) -> np.ndarray | None:
        bounds, linear, y = self._bounds, self._linear, self._y
        sides = bounds.sides(y + step, self._slope(step) / (1 + self._shift))
        seen: set[tuple[int, ...]] = set()
        with suppress(SolverError):  # a wrong set can be singular where the right one is not
            while len(seen) < _MAX_CHANGES:
                pattern = tuple(_parallel.joined([hash(sides.tobytes())]))
                if pattern in seen:
                    break
                seen.add(pattern)
                to_bounds = np.where(sides < 0, bounds.lower, bounds.upper) - y[bounds.controls]
                step[bounds.controls] = np.where(sides, to_bounds, step[bounds.controls])
                linear.prepare(bounds.free(sides), self._shift)
                slope = self._slope(step)
                for rtol in (1e-3, 0.0):  # a rough solve is enough to learn that the set changes
                    step += linear.solve(-slope, rtol, self._accuracy)
                    slope = self._slope(step)
                    if self._is_solved(step, slope):
                        return step
                    proposed = bounds.sides(y + step, slope / (1 + self._shift))
                    proposed[proposed == -sides] = 0  # jumping across the box invites cycles
                    if _parallel.total(bool((proposed != sides).any())):
                        break
                else:
                    return step
                sides = proposed
        return None

    def _interior_point(self) -> np.ndarray:
        """Primal-dual path following. Rows of the arrays here are the lower and the upper side."""
        bounds, linear, y = self._bounds, self._linear, self._y
        controls, unit, signs = bounds.controls, bounds.unit, np.array([[1.0], [-1.0]])
        pinned = bounds.lower == bounds.upper
        limited = np.isfinite([bounds.lower, bounds.upper]) & ~pinned
        count = max(_parallel.total(int(limited.sum())), 1)
        size = max(linear.scaling.size(y), bounds.residual(y, self._gradient))
        typical = size / _parallel.total(len(y)) ** 0.5

        margin = np.minimum((bounds.upper - bounds.lower) / 4, typical * unit)
        u = np.clip(y[controls], bounds.lower + margin, bounds.upper - margin)
        step = np.zeros_like(y)
        step[controls] = u - y[controls]
        slacks = np.where(limited, np.array([u - bounds.lower, bounds.upper - u]) / unit, 1.0)
        multipliers = typical * limited
        free, shifts, length = bounds.free(pinned), np.zeros_like(y), 0.5
        for _ in range(_MAX_INTERIOR_STEPS):
            slope = self._slope(step)
            if self._is_solved(step, slope):
                break
            gap = _parallel.dot(slacks.ravel(), multipliers.ravel()) / count
            pull = max((1 - length) ** 2, 0.05) * gap * limited / slacks
            shifts[controls] = self._shift + (multipliers / slacks).sum(axis=0)
            slope[controls] -= (signs * pull).sum(axis=0) / unit
            linear.prepare(free, shifts.copy())
            change = linear.solve(-slope, 1e-5)
            slack_change = signs * limited * change[controls] / unit
            multiplier_change = pull - multipliers * (1 + slack_change / slacks)
            shrinking = np.concatenate(
                [
                    (slack_change / slacks)[limited],
                    multiplier_change[limited] / multipliers[limited],
                ]
            )
            length = 0.995 / _parallel.largest(np.max(-shrinking, initial=0.995))
            step += length * change
            slacks += length * slack_change
            multipliers += length * multiplier_change
        return step
