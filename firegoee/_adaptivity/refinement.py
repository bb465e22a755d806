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


def refine_time(grid: Grid, indicators: Indicators, marking: Marking, budget: Budget) -> Refinement:
    divisible = np.diff(grid.times) > 1e3 * time_resolution(grid.times)
    marked = ranked_marks(indicators.time * divisible, marking)
    marked = marked[divisible[marked]]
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
    return Refinement(grid.with_times((grid.times[marked] + grid.times[marked + 1]) / 2), limit)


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
