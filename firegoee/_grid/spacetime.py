"""Time points with a mesh for each interval, spread over the MPI ranks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from firegoee import _checks, _parallel
from firegoee._errors import InputError
from firegoee._grid.link import Link
from firegoee._grid.mesh import Mesh
from firegoee._grid.scheme import Scheme
from firegoee._problem.goals import time_resolution

_INTERVAL_OVERHEAD = 200  # an interval costs about as much as this many more vertices


class SpaceTime:
    """The core of a `Grid`. It never changes.

    `meshes` has those of this rank's intervals, and of the two next to them. All are refinements
    of `base`. `owners` has each interval's rank. Unknowns are counted for a state whose components
    have these `degrees`.
    """

    def __init__(
        self,
        base: Link,
        times: Iterable[float],
        scheme: Scheme,
        meshes: Mapping[int, Mesh] | None = None,
        degrees: tuple[int, ...] = (1,),
    ) -> None:
        """Each mesh must be given on at least one rank. By default all are the base's."""
        self.base, self.scheme, self.degrees = base, scheme, degrees
        comm, times = _parallel.time_comm(), _checked_times(times)
        if meshes is None:
            meshes = dict.fromkeys(range(len(times) - 1), base.mesh)
        sizes = dict(
            _parallel.joined(
                (i, (len(mesh.points), scheme.stages * sum(mesh.nodes(p).count for p in degrees)))
                for i, mesh in meshes.items()
            )
        )
        vertices, self.interval_dofs = np.array([sizes[i] for i in range(len(sizes))]).T
        self.dofs = int(self.interval_dofs.sum())
        limit = _checks.MAX_DOFS * comm.size
        _checks.within_limit(self.dofs, limit, "The grid's number of unknowns")
        self.times = times
        self.times.flags.writeable = False
        self.vertices = vertices
        # Each rank gets a run of intervals with about equally many unknowns.
        work = vertices + _INTERVAL_OVERHEAD
        self.owners = ((np.cumsum(work) - work / 2) / work.sum() * comm.size).astype(int)
        first, stop = np.searchsorted(self.owners, [comm.rank, comm.rank + 1]).tolist()
        self.local_intervals = range(first, stop)
        needed = range(max(first - 1, 0), min(stop + 1, len(work)) if stop > first else 0)
        self.meshes = _parallel.fetch(meshes, needed)

    def derived(self, times: np.ndarray, meshes: Mapping[int, Mesh]) -> "SpaceTime":
        return SpaceTime(self.base, times, self.scheme, meshes, self.degrees)

    @property
    def space_order(self) -> int:
        """Of a goal's error, where the solution is smooth."""
        return 2 * max(self.degrees)

    @property
    def local_meshes(self) -> dict[int, Mesh]:
        return {i: self.meshes[i] for i in self.local_intervals}

    def for_state(self, degrees: tuple[int, ...], scheme: Scheme | None = None) -> "SpaceTime":
        scheme = scheme or self.scheme
        if (degrees, scheme) == (self.degrees, self.scheme):
            return self
        return SpaceTime(self.base, self.times, scheme, self.local_meshes, degrees)

    def with_times(self, times: Iterable[float]) -> "SpaceTime":
        slack = time_resolution(self.times)
        extra = np.sort([_checks.finite(time, "A time point") for time in times])
        if len(extra) and (extra[0] < self.times[0] - slack or extra[-1] > self.times[-1] + slack):
            raise InputError(
                f"New time points must lie within [{self.times[0]:g}, {self.times[-1]:g}]."
            )
        extra = extra[np.diff(extra, prepend=-np.inf) > slack]
        extra = extra[np.searchsorted(self.times, extra - slack) == passed(self.times, extra)]
        if not len(extra):
            return self
        merged = np.union1d(self.times, extra)
        parents = containing(self.times, merged[1:]).tolist()
        local = self.local_meshes
        return self.derived(merged, {i: local[p] for i, p in enumerate(parents) if p in local})

    def index_of(self, time: float) -> int | None:
        index = int(np.abs(self.times - time).argmin())
        return index if abs(self.times[index] - time) <= time_resolution(self.times) else None


def passed(points: np.ndarray, times: Any) -> np.ndarray:
    """How many of the time points lie before or at each time."""
    return np.searchsorted(points, times + time_resolution(points))


def containing(points: np.ndarray, times: Any) -> np.ndarray:
    """The interval (start, end] between the time points that holds each time, or the nearest."""
    index = np.searchsorted(points, times - time_resolution(points)) - 1
    return np.clip(index, 0, len(points) - 2)


def rounded_step(length: float) -> float:
    """A step length in which equal steps agree despite round-off, and so share their matrices."""
    return float(f"{length:.11e}")


def _checked_times(times: Any) -> np.ndarray:
    try:
        _checks.within_limit(
            len(times) if hasattr(times, "__len__") else 0,
            _checks.MAX_TIMES,
            "The number of time points",
        )
        values = np.array(list(times), dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) < 2:
        raise InputError(
            "`times` must list at least two numbers, such as numpy.linspace(0, 1, 11)."
        )
    if not np.isfinite(values).all():
        raise InputError("`times` holds NaN or infinite values. Give finite times.")
    stalls = np.flatnonzero(np.diff(values) <= abs(time_resolution(values)))
    if len(stalls):
        i = stalls[0]
        raise InputError(
            f"`times` must increase strictly, but {values[i]:g} is followed by {values[i + 1]:g}. "
            "Sort them and remove repeats."
        )
    return values
