"""When the control may change."""

from typing import NamedTuple

import numpy as np

from firegoee._problem.goals import time_resolution


class Holds(NamedTuple):
    """At the `instants`, or at the multiples of `period`, or else anywhere; and not after `until`.

    These count from a grid's first time, and so move with a controller's horizon.
    """

    instants: tuple[float, ...] | None = None
    period: float | None = None
    until: float = np.inf

    def changes(self, times: np.ndarray) -> np.ndarray:
        """For each interval, whether the control may take a new value at its start."""
        starts, slack = times[:-1] - times[0], time_resolution(times)
        allowed = starts <= self.until + slack
        if self.instants is not None:
            instants = np.array([0, *self.instants])
            before = np.searchsorted(instants, starts - slack)
            allowed &= before < np.searchsorted(instants, starts + slack)
        if self.period:
            allowed &= np.abs(starts - self.period * np.round(starts / self.period)) <= slack
        return allowed

    def values(self, times: np.ndarray) -> np.ndarray:
        """For each interval, how many values the control could take in it on a finer grid."""
        is_open = times[1:] - times[0] <= self.until + time_resolution(times)
        if self.period:
            return np.where(is_open, np.ceil(np.diff(times) / self.period - 1e-6).clip(1), 1)
        return np.where(is_open & (self.instants is None), np.inf, 1)

    def needed(self, times: np.ndarray) -> np.ndarray:
        """The time points that a grid with these must have: no interval covers part of a hold
        and more besides."""
        offsets, length = times[:-1] - times[0], times[-1] - times[0]
        points = [*(self.instants or ()), self.until]
        if self.period:
            inside = offsets[~self.changes(times) & (offsets < self.until)] / self.period
            points += [*self.period * np.floor(inside), *self.period * np.ceil(inside)]
        return times[0] + np.array([point for point in points if point < length])
