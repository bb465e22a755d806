"""The space-time grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, TypeVar

import firedrake
import numpy as np

from firegoee import _checks, _parallel
from firegoee._errors import InputError
from firegoee._grid import bisection
from firegoee._grid.link import Link, export, link
from firegoee._grid.mesh import Mesh
from firegoee._problem.goals import time_resolution

T = TypeVar("T")

_INTERVAL_OVERHEAD = 200  # an interval costs about as much as this many more vertices


class PerInterval(Sequence[T]):
    """One item per interval, made when first asked for. Under MPI, only for this rank's."""

    def __init__(self, length: int, available: range, make: Callable[[int], T]) -> None:
        self._length, self._available, self._make = length, available, make
        self._made: dict[int, T] = {}

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        index = range(self._length)[index]
        if index not in self._available:
            raise InputError(
                f"Interval {index} lives on another MPI rank. Loop over `grid.local_intervals`, "
                "or call `solution.gather()` on all ranks first."
            )
        if index not in self._made:
            self._made[index] = self._make(index)
        return self._made[index]

    def __repr__(self) -> str:
        return f"<one item for each of {self._length} intervals>"


class Grid:
    """Time points, and one mesh per interval; at first `mesh` on all.

    `mesh` is the problem's mesh or a refinement of it, such as a level of a `MeshHierarchy`.
    A grid never changes: its methods return new grids.
    """

    def __init__(self, mesh: firedrake.MeshGeometry, times: Iterable[float]) -> None:
        self._base = link(mesh)
        self._components = 1
        times = _checked_times(times)
        self._arrange(times, np.full(len(times) - 1, len(self._base.mesh.points)))
        self._meshes = dict.fromkeys(self._needed, self._base.mesh)

    def _arrange(self, times: np.ndarray, vertices: np.ndarray) -> None:
        """Give each rank a run of intervals with about equally many unknowns."""
        comm = _parallel.time_comm()
        limit = _checks.MAX_DOFS * comm.size
        _checks.within_limit(int(vertices.sum()), limit, "The grid's number of unknowns")
        self.times = times
        self.times.flags.writeable = False
        self._vertices = vertices
        work = vertices + _INTERVAL_OVERHEAD
        self._owners = ((np.cumsum(work) - work / 2) / work.sum() * comm.size).astype(int)
        first, stop = np.searchsorted(self._owners, [comm.rank, comm.rank + 1]).tolist()
        self.local_intervals = range(first, stop)
        self._needed = range(max(first - 1, 0), min(stop + 1, len(work)) if stop > first else 0)

    def _derived(self, times: np.ndarray, meshes: Mapping[int, Mesh]) -> "Grid":
        """A grid of the same family. Each interval's mesh must be given on at least one rank."""
        sizes = dict(_parallel.joined((i, len(mesh.points)) for i, mesh in meshes.items()))
        grid = copy(self)
        grid._arrange(_checked_times(times), np.array([sizes[i] for i in range(len(sizes))]))
        grid._meshes = _parallel.fetch(meshes, grid._needed)
        return grid

    @property
    def _local_meshes(self) -> dict[int, Mesh]:
        return {i: self._meshes[i] for i in self.local_intervals}

    def _link(self, mesh: Mesh) -> Link:
        return self._base.serial if mesh is self._base.mesh else export(mesh)

    def _for_components(self, components: int) -> "Grid":
        if components == self._components:
            return self
        grid = copy(self)
        grid._components = components
        return grid

    @property
    def meshes(self) -> Sequence[firedrake.MeshGeometry]:
        """The Firedrake mesh of each interval. Intervals with equal meshes share one object."""
        return PerInterval(
            len(self._vertices), self.local_intervals, lambda i: self._link(self._meshes[i]).source
        )

    @property
    def interval_dofs(self) -> np.ndarray:
        """State unknowns of each interval, boundary included."""
        return self._vertices * self._components

    @property
    def dofs(self) -> int:
        """State unknowns, boundary included, summed over the intervals."""
        return int(self.interval_dofs.sum())

    def with_times(self, times: Iterable[float]) -> "Grid":
        """This grid with more time points. Both parts of a split interval keep its mesh."""
        slack = time_resolution(self.times)
        extra = np.sort([_checks.finite(time, "A time point") for time in times])
        if len(extra) and (extra[0] < self.times[0] - slack or extra[-1] > self.times[-1] + slack):
            raise InputError(
                f"New time points must lie within [{self.times[0]:g}, {self.times[-1]:g}]."
            )
        extra = extra[np.diff(extra, prepend=-np.inf) > slack]
        extra = extra[np.searchsorted(self.times, extra - slack) == self._passed(extra)]
        if not len(extra):
            return self
        merged = np.union1d(self.times, extra)
        parents = self._containing(merged[1:]).tolist()
        local = self._local_meshes
        return self._derived(merged, {i: local[p] for i, p in enumerate(parents) if p in local})

    def refined(self, markers: Mapping[int, firedrake.Function]) -> "Grid":
        """This grid with cells refined to half their size.

        `markers` maps an interval's index to a DG0 Function on its mesh that is non-zero on the
        cells to refine. Under MPI each rank marks its own intervals.
        """
        meshes = self._local_meshes
        with _parallel.failing_together():
            for index, marker in markers.items():
                source = self.meshes[index]
                index %= len(self._vertices)
                if not (
                    isinstance(marker, firedrake.Function)
                    and marker.function_space() == firedrake.FunctionSpace(source, "DG", 0)
                ):
                    raise InputError(f"Mark with a DG0 Function on grid.meshes[{index}].")
                values = marker.dat.data_ro[marker.cell_node_map().values[:, 0]]
                meshes[index] = bisection.refine(meshes[index], link(source).by_cell(values) != 0)
        return self._derived(self.times, meshes)

    def _passed(self, times: Any) -> np.ndarray:
        """How many time points lie before or at each time."""
        return np.searchsorted(self.times, times + time_resolution(self.times))

    def _containing(self, times: Any) -> np.ndarray:
        """The interval (start, end] that holds each time, or else the nearest."""
        index = np.searchsorted(self.times, times - time_resolution(self.times)) - 1
        return np.clip(index, 0, len(self.times) - 2)

    def _index_of(self, time: float) -> int | None:
        index = int(np.abs(self.times - time).argmin())
        return index if abs(self.times[index] - time) <= time_resolution(self.times) else None

    def __repr__(self) -> str:
        return (
            f"<Grid: {len(self.times)} times on [{self.times[0]:g}, {self.times[-1]:g}], "
            f"{self.dofs} unknowns>"
        )


def check_grid(grid: Grid) -> None:
    _checks.instance(grid, Grid, "`grid`", "a Grid(mesh, times)")
    grid._base.check_current("Grid")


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
