"""Refining a grid by its indicators, without exceeding a budget."""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._adaptivity.marking import Marking, ranked_marks
from firegoee._grid import bisection
from firegoee._grid.grid import Grid
from firegoee._problem.goals import time_resolution


class Indicators(NamedTuple):
    """Signed indicators of all intervals, and of the cells of this rank's intervals."""

    time: np.ndarray
    space: np.ndarray
    cells: dict[int, np.ndarray]

    def size(self, direction: str) -> float:
        """The error in "time" or "space", with no credit for cancellation between intervals."""
        return float(np.abs(getattr(self, direction)).sum())


class Budget(NamedTuple):
    max_dofs: float
    max_times: float


class Refinement(NamedTuple):
    """The finer grid, if there is one, and what kept it from being finer still."""

    grid: Grid | None
    limit: str | None


def split_points(times: np.ndarray, sample_time: float | None) -> np.ndarray:
    """Each interval's midpoint, moved to the nearest sampling instant; NaN if it is too short."""
    points, shortest = (times[:-1] + times[1:]) / 2, 500 * time_resolution(times)
    if sample_time:
        # The offset sends a midpoint between two instants to the earlier, whatever the round-off.
        points = times[0] + sample_time * np.round((points - times[0]) / sample_time - 1e-3)
        shortest = max(shortest, sample_time / 2)
    return np.where(np.minimum(points - times[:-1], times[1:] - points) > shortest, points, np.nan)


def refine_time(
    grid: Grid, indicators: Indicators, marking: Marking, budget: Budget, points: np.ndarray
) -> Refinement:
    """Split the marked intervals at their `points`."""
    marked = ranked_marks(indicators.time, marking)
    marked = marked[~np.isnan(points[marked])]
    limit = None if len(marked) else "resolution"
    fitting = {
        "max_dofs": (np.cumsum(grid.interval_dofs[marked]) <= budget.max_dofs - grid.dofs).sum(),
        "max_times": budget.max_times - len(grid.times),
    }
    for name, count in fitting.items():
        if count < len(marked):
            marked, limit = marked[: int(count)], name
    if not len(marked):
        return Refinement(None, limit)
    return Refinement(grid.with_times(points[marked]), limit)


def refine_space(
    grid: Grid, indicators: Indicators, marking: Marking, budget: Budget
) -> Refinement:
    meshes = grid._local_meshes
    parts = _parallel.joined(
        indicators.cells[i] * (mesh.depths < bisection.MAX_DEPTH) for i, mesh in meshes.items()
    )
    offsets = np.cumsum([0] + [len(part) for part in parts])
    marked = ranked_marks(np.concatenate(parts), marking)
    room, limit = budget.max_dofs - grid.dofs, None
    while len(marked):
        mask = np.zeros(offsets[-1], dtype=bool)
        mask[marked] = True
        refined, known = dict(meshes), {}
        for i, mesh in meshes.items():
            marks = mask[offsets[i] : offsets[i + 1]]
            if marks.any():
                key = mesh.fingerprint, marks.tobytes()
                if key not in known:
                    known[key] = bisection.refine(mesh, marks)
                refined[i] = known[key]
        vertices = _parallel.total(sum(len(mesh.points) for mesh in refined.values()))
        growth = vertices * grid._components - grid.dofs
        if growth == 0:
            break
        if growth <= room:
            return Refinement(grid._derived(grid.times, refined), limit)
        marked, limit = marked[: int(len(marked) * 0.95 * room / growth)], "max_dofs"
    return Refinement(None, limit or "resolution")
