"""By how much the exact model may pass each hard limit.

Let g_h be a constraint's left-hand side for the plan, and g* for the reference solution. If
refinement leaves at most a third of an error, which is a saturation assumption (Bank and Smith,
SIAM J. Numer. Anal. 30, 1993), then for the exact model

    g ≤ g* + ½ |g* - g_h|.

The error is how far that bound passes the limit that the plan was given.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from firegoee._assembly.model import Model
from firegoee._errors import SolverError
from firegoee._lagrangian.backoff import sides
from firegoee._lagrangian.batch import Batch
from firegoee._limits.reference import Course, Reference
from firegoee._problem.goals import time_resolution
from firegoee._solving.solution import Optimum
from firegoee._solving.violations import Violation

_UNCERTAIN = 0.5  # of the reference's difference from the plan; second order would leave a third
_OF_RANGE = 0.01  # the default tolerance
_OF_STATE = 0.1  # of the state's spread: the least range, of a quantity that never leaves its limit
_NOISE = 1e-6  # of the quantity's size: the least default tolerance
_MOST_TIGHTENING = 0.1, 0.25  # of the quantity's range, and of the gap between two limits
# In tolerances:
_INTERIOR = 0.02
SLIGHT = 0.1  # an error that is left alone; at an idle limit, its tightening could cost any effort
REACH = 3.0  # the largest error whose estimate is good enough to tighten by


class Limit(NamedTuple):
    """A hard constraint over a step or a goal's window, in its quantity's units.

    Attributes
    ----------
    tolerance : float
        The one that was used.
    error : float or None
        How far the exact model may go beyond the limit that the plan was given. None if that
        could not be estimated.
    tightening : float
        The most by which that limit was stricter than yours.
    excess : float or None
        How far the exact model may pass your limit; negative if it stays clear. For an instant
        beyond the step, it is the plan's own.
    assured : bool
        Whether `excess` is within the tolerance, and `error` within three times that.
    """

    tolerance: float
    error: float | None
    tightening: float
    excess: float | None
    assured: bool


def checked_constraints(
    model: Model, times: np.ndarray, window: tuple[float, float], is_step: bool
) -> list[int]:
    """The window's hard ones, but for those that a plan meets exactly or not at all.

    A step also watches those at an instant further ahead. Later steps correct their errors.
    """
    start, end = np.add((window[0], times[-1] if is_step else window[1]), time_resolution(times))
    return [
        number
        for number, each in enumerate(model.compiled.constraints)
        if np.isinf(model.penalties[number])
        and (each.definition.uses_state or each.definition.degree or each.depends_on_time)
        and (each.definition.at is None or start < each.definition.at <= end)
    ]


def range_and_tolerance(seen: np.ndarray, spread: float) -> tuple[float, float]:
    """Of a quantity that has had these values: its range, and the default tolerance."""
    size = max(np.ptp(seen), _OF_STATE * spread)
    return size, max(_OF_RANGE * size, _NOISE * np.abs(seen).max(), np.finfo(float).tiny ** 0.5)


class Passing(NamedTuple):
    """How far the bound passes the plan's limit, by interval of the window and by inequality."""

    errors: np.ndarray
    between: np.ndarray  # the part of them that arises between the time points


class LimitCheck:
    """Of a solution with a back-off, whose quantities had these `extremes` in earlier steps.

    Arrays are by constraint. `errors` and `tightening` are also by side and by interval. `room` is
    the most that a limit should be tightened by. `interior` is the room to give one that the state
    may be unable to leave, for Slater's condition to hold. `missed` is how far the plan misses the
    limit that it was given, by interval.
    """

    def __init__(self, optimum: Optimum, extremes: np.ndarray) -> None:
        self.optimum, self._discretisation = optimum, (discretisation := optimum.discretisation)
        assert discretisation.moved is not None
        self._backoff, self._model = discretisation.moved.backoff, discretisation.model
        times, (_, _, window, is_step) = optimum.grid.times, self._backoff
        self._numbers = checked_constraints(self._model, times, window, is_step)
        current = checked_constraints(self._model, times, window, is_step=False)
        self._ahead = set(self._numbers) - set(current)
        self.intervals = self._backoff.intervals(times)
        self.tightening = self._backoff.on(times[1:])
        self.reference = Reference(optimum, self.intervals.stop)
        table = discretisation.per_interval(discretisation.map(self._of_plan))
        least, most, self.missed, planned = table
        self.extremes, self.tolerances = extremes.copy(), np.ones(len(extremes))
        self.room, self.interior = np.zeros((2, len(extremes)))
        for number in self._numbers:
            self._measure(number, np.concatenate([extremes[number], least[number], most[number]]))

        self.errors, self.passings = np.zeros_like(self.tightening), dict[int, Passing]()
        self._certain: dict[str, float] = {}
        self._excess = np.full(len(extremes), np.inf)
        self._excess[list(self._ahead)] = planned[list(self._ahead)].max(axis=1)
        with suppress(SolverError), np.errstate(all="ignore"):
            courses = self.reference.courses(current) if current else []
            for number, course in zip(current, courses, strict=True):
                if np.isfinite(course.values).all() and np.isfinite(course.planned).all():
                    self._compare(number, course)
        self.has_failed = len(self.passings) < len(current)
        # Unlike a step, `adapt` would refuse a plan that misses a limit only on this grid.
        is_doubtful = any(not self.borne_out(each) for each in optimum.violations)
        self.needs_finer_grid = self.has_failed or (is_doubtful and not is_step)

    def _of_plan(self, batch: Batch) -> np.ndarray:
        """Each quantity's least and most, and how far it passes the moved limit and the user's."""
        table = np.zeros((4, len(batch.slab.constraints), *batch.t.shape))
        y, slopes = map(batch.rows, (self.optimum.y, self.optimum.optimiser.point.gradient))
        for number in self._numbers:
            constraint, span = batch.slab.constraints[number]
            values = constraint.quantity(batch.t, batch.slab.stage(y, 0))
            parts = constraint.space.layouts[2].parts
            missed = slopes[:, span] / (constraint.parts.spread(batch.k) * constraint.all_weights)
            excess = constraint.compiled.signs * (values[:, None] - constraint.limits(batch.t))
            excess = excess.reshape(batch.copies, -1)
            table[:, number] = (
                -parts.max(-values),
                parts.max(values),
                constraint.parts.max(missed).clip(0),
                np.where(batch.applies[number], constraint.parts.max(excess), -np.inf),
            )
        return table

    def _compare(self, number: int, course: Course) -> None:
        constraint = self.reference.space.constraints[number]
        columns, window = sides(constraint), slice(self.intervals.start, self.intervals.stop)

        def allowed(times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
            tightening, start = self.tightening[number], self.reference.starting_excess[number]
            amounts = self._backoff.amounts(times, tightening[:, intervals], start)
            return -amounts[columns].T.repeat(len(constraint.weights), axis=1)

        uncertainty = _UNCERTAIN * np.abs(course.ends - course.planned)
        if constraint.definition.at is not None:
            course = course.only_at(self._discretisation.grid.index_of(constraint.definition.at))
        bounds = course.values + uncertainty[course.intervals]
        peaks, errors = np.full((2, *course.ends.shape), -np.inf)
        np.maximum.at(peaks, course.intervals, course.values)
        np.maximum.at(errors, course.intervals, bounds - allowed(course.times, course.intervals))
        # What the plan misses is no error of the grid's, as far as the reference bears it out.
        indices = np.arange(len(errors))
        given = allowed(self._discretisation.grid.times[indices + 1], indices)
        certain = (course.ends - uncertainty - given).max(axis=1).clip(0)
        missed = np.minimum(self.missed[number, : len(errors)], certain)
        self._certain[constraint.definition.name] = float(missed[window].max())
        errors -= np.maximum(missed, np.append(0, missed[:-1]))[:, None]
        between = peaks - np.maximum(course.ends, np.vstack([course.ends[:1], course.ends[:-1]]))
        self.passings[number] = Passing(errors[window].clip(0), between[window].clip(0))
        by_side = self.passings[number].errors.reshape(len(self.intervals), len(columns), -1)
        self.errors[number, columns, window] = by_side.max(axis=2).T
        self._excess[number] = max((peaks + uncertainty)[window].max(), self._starting(number))

    def borne_out(self, violation: Violation) -> float:
        """How much of it the exact model has too, as far as that is known."""
        is_seen = violation.t <= self._discretisation.grid.times[self.intervals.stop]
        return self._certain.get(violation.name, violation.amount) if is_seen else violation.amount

    def _starting(self, number: int) -> float:
        return (
            -np.inf if self.intervals.start else float(self.reference.starting_excess[number].max())
        )

    def _measure(self, number: int, seen: np.ndarray) -> None:
        constraint = self.reference.space.constraints[number]
        if self.reference.starts_with_value(number):
            seen = np.append(seen, self.reference.starting_values(constraint))
        seen = seen[np.isfinite(seen)]
        self.extremes[number] = seen.min(), seen.max()
        size, default = range_and_tolerance(seen, self.reference.spread(constraint))
        self.tolerances[number] = tolerance = self._model.tolerances[number] or default
        self.interior[number] = _INTERIOR * min(tolerance, default)
        limits = constraint.limits(self._discretisation.grid.times[1:][self.intervals, None])
        gap = np.diff(limits, axis=1).min(initial=np.inf)
        self.room[number] = min(
            max(_MOST_TIGHTENING[0] * size, REACH * tolerance), _MOST_TIGHTENING[1] * gap
        )

    def _objection(self, number: int) -> str | None:
        tolerance, excess = self.tolerances[number], self._excess[number]
        error = self.errors[number].max()
        if number not in self.passings and number not in self._ahead:
            return "could not be checked, since the simulation on a finer grid failed"
        if self._starting(number) > tolerance:
            finding = f"is passed by {self._starting(number):.3g} at the start"
        elif excess > tolerance:
            finding = f"may be passed by {excess:.3g}"
        elif error > REACH * tolerance:
            finding = f"has an error of {error:.3g}, which is too much to tighten by"
        else:
            return None
        return f"{finding}, with a tolerance of {tolerance:.3g}"

    def objections(self) -> list[str]:
        """On each limit that is not assured."""
        constraints = self._model.problem.constraints
        return [
            f"`{constraints[n].name}` {text}" for n in self._numbers if (text := self._objection(n))
        ]

    def limits(self) -> dict[str, Limit]:
        return {
            self._model.problem.constraints[n].name: Limit(
                float(self.tolerances[n]),
                float(self.errors[n].max()) if n in self.passings else None,
                float(self.tightening[n].max(initial=0)),
                float(self._excess[n]) if n in self.passings or n in self._ahead else None,
                self._objection(n) is None,
            )
            for n in self._numbers
        }
