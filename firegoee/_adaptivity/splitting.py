"""Carrying out a refinement: splitting intervals, and halving cells."""

from typing import NamedTuple

import numpy as np

from firegoee._grid import bisection
from firegoee._grid.spacetime import SpaceTime
from firegoee._problem.goals import time_resolution

_SHORTEST = 1000  # times the resolution of time, so that a step's length keeps three digits


class Budget(NamedTuple):
    max_dofs: float
    max_times: float


class Refinement(NamedTuple):
    """The finer grid if there is one, the direction in which it is finer, and what limited it."""

    grid: SpaceTime | None
    direction: str | None = None
    limit: str | None = None


class Instants:
    """Where a grid's intervals may be split: anywhere, or at the multiples of `sample_time`.

    One that spans several holds is split where they end.
    """

    def __init__(self, grid: SpaceTime, sample_time: float | None) -> None:
        self._times, self._sample_time = times, _ = grid.times, sample_time
        self._spacing = np.full(len(times) - 1, sample_time or 0.0)
        if grid.holds.period:
            self._spacing[grid.holds.values(times) > 1] = grid.holds.period
        shortest = _SHORTEST * time_resolution(times)
        # How many points each interval has room for.
        self.room = np.maximum(np.diff(times) // shortest - 1, 0)
        spacing = np.where(self._spacing, self._spacing, 1.0)
        self._first = np.floor((times[:-1] - times[0]) / spacing + 1.5)
        self._inside = np.ceil((times[1:] - times[0]) / spacing - 0.5) - self._first
        self.room = np.where(self._spacing, np.clip(self._inside, 0, self.room), self.room)

    def points(self, parts: np.ndarray) -> np.ndarray:
        """The points that split each interval into about equal `parts`."""
        intervals = np.repeat(np.arange(len(parts)), parts - 1)
        numbers = 1 + np.arange(len(intervals)) - np.searchsorted(intervals, intervals)
        steps, spacing = np.diff(self._times)[intervals], self._spacing[intervals]
        skipped = numbers * (self._inside[intervals] + 1) // parts[intervals] - 1
        return np.where(
            spacing,
            self._times[0] + spacing * (self._first[intervals] + skipped),
            self._times[intervals] + steps * numbers / parts[intervals],
        )

    def around(self, points: list[float]) -> list[float]:
        """The points, or else the instants on either side of each."""
        if not self._sample_time:
            return points
        (start, end), samples = self._times[[0, -1]], np.array(points) - self._times[0]
        samples = samples / self._sample_time
        sides = np.column_stack([np.floor(samples + 1e-6), np.ceil(samples - 1e-6)])
        return np.minimum(start + self._sample_time * sides.ravel(), end).tolist()


def all_cells(grid: SpaceTime, cells: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The values of every rank's cells, zero where a cell is too small to halve, and intervals."""
    parts = grid.partition.joined(
        cells[i] * (mesh.depths < bisection.MAX_DEPTH) for i, mesh in grid.local_meshes.items()
    )
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))


def with_halved_cells(grid: SpaceTime, halvings: np.ndarray, intervals: np.ndarray) -> SpaceTime:
    """`halvings` and `intervals` have an entry for each of `all_cells`."""
    if not halvings.any():
        return grid
    meshes, known = grid.local_meshes, {}
    for i, mesh in meshes.items():
        marked = halvings[slice(*np.searchsorted(intervals, [i, i + 1]))]
        if marked.any():
            key = mesh.fingerprint, marked.tobytes()
            if key not in known:
                known[key] = bisection.refine(mesh, marked)
            meshes[i] = known[key]
    return grid.derived(grid.times, meshes)
