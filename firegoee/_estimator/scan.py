"""A fine scan of the data that depend on time, for what happens between a grid's points.

The forms are evaluated on the coarsest mesh, for a fixed random state, control and adjoint. That
says when the data do something, but not how much it matters.
"""

import heapq
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.model import Model
from firegoee._grid.mesh import Mesh
from firegoee._problem.goals import time_resolution

_SAMPLES = 1100  # per horizon, so that two fall within any five-hundredth of it
_OFFSET = 0.382  # of a sample's spacing, which keeps samples off round times
_PROBES = 8  # random sums over the cells, which stand for all of them
_FAINT = 3e-3  # of a signal's range
_BEND = 0.35  # of an interval's change; a parabola strays 0.25 of it from its chord
_JUMP = 6.0  # times the changes between the samples on either side


class Scanner:
    """Samples on a lattice of absolute times, so that a moving horizon reuses them."""

    def __init__(self, model: Model, goal: FrozenForm, mesh: Mesh, horizon: float) -> None:
        self.key = model, goal
        self._space, self._spacing = model.space(mesh), horizon / _SAMPLES
        terms = dict.fromkeys([model.dynamics, model.cost, goal])
        self._signals: list[Callable[[float], np.ndarray]] = [
            partial(self._value, term) for term in terms if term.compiled.depends_on_time
        ]
        if self._space.dirichlet.depends_on_time:
            self._signals.append(self._space.dirichlet.values)
        space = self._space
        if space.has_moving_bounds:
            self._signals.append(lambda t: np.concatenate(space.bounds(t)))
        for rows in space.limits:
            if rows.compiled.depends_on_time:
                self._signals.append(partial(rows.excess, y=space.typical))
        self._samples: dict[int, np.ndarray] = {}
        self._probes = cache(lambda size: np.random.default_rng(0).normal(size=(_PROBES, size)))

    def _value(self, term: FrozenForm, t: float) -> np.ndarray:
        return term.per_cell(self._space, t, self._space.typical)

    def at(self, t: float) -> np.ndarray:
        """One row of probes for each form, and for Dirichlet data, bounds and constraints."""
        values = (np.nan_to_num(signal(t), posinf=0, neginf=0) for signal in self._signals)
        return np.array([self._probes(len(value)) @ value for value in values])

    def over(self, start: float, end: float) -> "Scan | None":
        """None if nothing varies between these times."""
        if not self._signals:
            return None
        numbers = range(*(int(np.ceil(t / self._spacing - _OFFSET)) for t in (start, end)))
        times = (np.array(numbers) + _OFFSET) * self._spacing
        known = self._samples
        self._samples = {
            n: known[n] if n in known else self.at(t) for n, t in zip(numbers, times, strict=True)
        }
        samples = np.array(list(self._samples.values()))
        ranges = np.linalg.norm(np.ptp(samples, axis=0), axis=1, keepdims=True)
        varies = ranges > 1e-11 * np.abs(samples).max(axis=(0, 2))[:, None]
        if not varies.any():
            return None
        scale = varies / np.where(varies, ranges, 1)
        values = (scale * samples).reshape(len(times), -1)
        return Scan(times, values, lambda t: (scale * self.at(t)).ravel())


class Witness(NamedTuple):
    """When the data stray most from a polynomial in an interval, and for about how long."""

    time: float
    duration: float


class Scan:
    """The data over one horizon: a row of `values` for each of the `times`, with a range of one."""

    def __init__(
        self, times: np.ndarray, values: np.ndarray, at: Callable[[float], np.ndarray]
    ) -> None:
        self._times, self._values, self._at = times, values, at
        self._slack = time_resolution(times)
        changes = np.linalg.norm(np.diff(values, axis=0), axis=1)
        around = np.pad(changes, 1, mode="reflect")
        self._jumps = np.flatnonzero(
            changes > np.maximum(_JUMP * np.maximum(around[:-2], around[2:]), _FAINT)
        )
        self._located: dict[int, float] = {}

    def _inside(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        part = slice(*np.searchsorted(self._times, [start + self._slack, end - self._slack]))
        return self._times[part], self._values[part]

    def events(self, times: np.ndarray, window: Sequence[float], most: int) -> list[float]:
        """Time points to add for the jumps and pulses between `times`, nearest the window first."""

        def ranked(start: float, end: float) -> tuple[float, float, float]:
            return max(start - window[1], window[0] - end, 0), start, end

        found: list[float] = []
        pending = sorted(ranked(start, end) for start, end in pairwise(times))
        while pending and len(found) < most:
            _, start, end = heapq.heappop(pending)
            if (event := self._event(start, end)) is not None:
                found.append(event)
                heapq.heappush(pending, ranked(start, event))
                heapq.heappush(pending, ranked(event, end))
        return found

    def _event(self, start: float, end: float) -> float | None:
        near = (self._times[self._jumps + 1] > start) & (self._times[self._jumps] < end)
        for jump in map(self._last_before, self._jumps[near]):
            if start + self._slack < jump < end - self._slack:
                return jump
        times, values = self._inside(start, end)
        if len(times) < 3:
            return None
        change = values[-1] - values[0]
        chord = values[0] + np.outer((times - times[0]) / np.ptp(times), change)
        strays = np.linalg.norm(values - chord, axis=1)
        is_event = strays.max() > max(_BEND * np.linalg.norm(change), _FAINT)
        return float(times[np.argmax(strays >= (1 - 1e-9) * strays.max())]) if is_event else None

    def _last_before(self, gap: int) -> float:
        """The last time with the data from before a jump, since intervals look at their ends."""
        if gap not in self._located:
            (low, high), sides = self._times[gap : gap + 2], self._values[gap : gap + 2]
            for _ in range(60):
                middle = (low + high) / 2
                before, after = np.linalg.norm(self._at(middle) - sides, axis=1)
                low, high = (middle, high) if before < 0.5 * after else (low, middle)
            self._located[gap] = float(low)
        return self._located[gap]

    def witness(self, start: float, end: float, degree: int) -> Witness | None:
        times, values = self._inside(start, end)
        if len(times) < degree + 2:
            return None
        smooth = np.linalg.qr(np.vander((times - start) / (end - start), degree + 1))[0]
        strays = np.linalg.norm(values - smooth @ (smooth.T @ values), axis=1)
        if strays.max() < 1e-7:
            return None
        worst = np.argmax(strays >= (1 - 1e-6) * strays.max())
        return Witness(float(times[worst]), (end - start) * strays.mean() / strays.max())
