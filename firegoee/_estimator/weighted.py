"""Constraints as the estimator sees them.

A multiplier that is spread over time or space makes its constraint one more form. Where the state
just touches a limit, the multiplier sits at a point instead, and the error is in the hot spots
between the points.
"""

from copy import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.limits import Rows
from firegoee._assembly.space import Space
from firegoee._lagrangian.intervals import IntervalFunctional, Sample, TimeStep

Part = TypeVar("Part", bound=IntervalFunctional)


class Weighted(FrozenForm):
    """A constraint times fixed multipliers, as a form of state and control."""

    def __init__(self, rows: Rows, multipliers: np.ndarray, form: FrozenForm | None = None) -> None:
        self._rows, self._multipliers, self._form = rows, multipliers, form or rows.form
        super().__init__(self._form.compiled, self._form.data)
        self.depends_on_time = rows.compiled.depends_on_time

    def variant(self, compiled: CompiledForm) -> "Weighted":
        return Weighted(self._rows, self._multipliers, self._form.variant(compiled))

    def _at(self, t: float, y: np.ndarray, *directions: np.ndarray) -> tuple[Any, ...]:
        rows = self._rows
        return rows.space, t, rows.point(y, self._multipliers), *map(rows.point, directions)

    def value(self, space: Space, t: float, y: np.ndarray) -> float:
        return float(self._multipliers @ (self._rows.all_weights * self._rows.excess(t, y)))

    def per_cell(self, space: Space, t: float, y: np.ndarray, *direction: np.ndarray) -> np.ndarray:
        return self._form.per_cell(*self._at(t, y, *direction))

    def gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        return _padded(self._form.gradient(*self._at(t, y)), space)

    def hessian(self, space: Space, t: float, y: np.ndarray) -> sparse.csr_array:
        matrix = self._form.hessian(*self._at(t, y))[: space.u.stop, : space.u.stop]
        matrix.resize(space.size, space.size)
        return matrix

    def enriched_gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        return _padded(self._form.enriched_gradient(*self._at(t, y)), space.enriched)

    def enriched_hessian(self, space: Space, t: float, y: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return _padded(self._form.enriched_hessian(*self._at(t, y, dy)), space.enriched)


def _padded(vector: np.ndarray, numbering: Any) -> np.ndarray:
    return np.append(vector[: numbering.u.stop], np.zeros(numbering.size - numbering.u.stop))


class Touching(NamedTuple):
    """A constraint's multipliers and the goal's sensitivities, where they sit at points."""

    rows: Rows
    multipliers: np.ndarray
    sensitivities: np.ndarray


class View(NamedTuple):
    """An interval, with constraints among its `running` forms and its `samples`.

    `spread` has the forms that were added to those of the interval and of the goal.
    """

    interval: TimeStep
    goal: IntervalFunctional
    y: np.ndarray
    chi: np.ndarray
    free: np.ndarray
    touching: list[Touching]
    spread: tuple[list[Weighted], list[Weighted]]


def view(
    interval: TimeStep, goal: IntervalFunctional, y: np.ndarray, chi: np.ndarray, free: np.ndarray
) -> View:
    touching: list[Touching] = []
    in_time: tuple[list[Weighted], list[Weighted]] = [], []
    in_space: tuple[list[Weighted], list[Weighted]] = [], []
    for rows, span in interval.limits:
        limit = rows.limit
        pair = y[span], chi[span] + y[span] * any(own is rows for own, _ in goal.limits)
        is_spread = (~free[span] & (y[span] > 0)) | limit.uses_control
        touching.append(Touching(rows, *(part * ~is_spread for part in pair)))
        is_whole = not limit.degree or limit.is_broken
        for forms, mask in ((in_time, is_spread), (in_space, is_spread | is_whole)):
            for own, multipliers in zip(forms, pair, strict=True):
                if (multipliers * mask).any():
                    own.append(Weighted(rows, multipliers * mask))
    interval, goal = _with(interval, in_time[0], in_space[0]), _with(goal, in_time[1], in_space[1])
    return View(interval, goal, y, chi, free, touching, in_time)


def _with(part: Part, in_time: list[Weighted], in_space: list[Weighted]) -> Part:
    if in_space:
        part = copy(part)
        part.running = [*part.running, *in_time]
        part.samples = [*part.samples, *(Sample(part.k, form, 0) for form in in_space)]
    return part
