"""Giving back the unknowns that buy little accuracy."""

from collections.abc import Collection

import numpy as np

from firegoee._estimator.indicators import Indicators
from firegoee._grid import bisection
from firegoee._grid.partition import ByInterval
from firegoee._grid.spacetime import SpaceTime

_CHEAP = 0.5  # coarsen where the error added per unknown saved is below this share of the mean
_CELLS_PER_VERTEX = 1, 2, 5  # by dimension


def coarsen(
    grid: SpaceTime,
    indicators: Indicators,
    directions: Collection[str],
    kept_times: np.ndarray,
    error: float,
) -> tuple[SpaceTime, Indicators]:
    """A coarser grid, with the indicators carried over to it.

    Meshes stay at least as fine as the grid's first, and the time points `kept_times` stay.
    `error` is the level of error that the grid is meant to have.
    """
    threshold = _CHEAP * error / grid.vertices.sum()
    if "time" in directions:
        grid, indicators = _merge_intervals(grid, indicators, kept_times, threshold)
    if "space" in directions:
        grid, indicators = _merge_cells(grid, indicators, threshold)
    return grid, indicators


def _merge_intervals(
    grid: SpaceTime, indicators: Indicators, kept_times: np.ndarray, threshold: float
) -> tuple[SpaceTime, Indicators]:
    removable = np.ones(len(grid.times), dtype=bool)
    removable[[i for i in map(grid.index_of, kept_times) if i is not None]] = False
    if grid.holds.period:  # the ends of a hold that has time points inside
        inside = np.append(~grid.changes, False)
        removable &= inside | ~(np.roll(inside, 1) | np.roll(inside, -1))
    steps, sizes, vertices = np.diff(grid.times), np.abs(indicators.time), grid.vertices
    power = grid.scheme.order + 1  # of its length, with which an interval's error grows
    density = sizes / steps**power
    merged = np.maximum(density[:-1], density[1:]) * (steps[:-1] + steps[1:]) ** power
    cheap = merged - sizes[:-1] - sizes[1:] < threshold * np.minimum(vertices[:-1], vertices[1:])
    starts, survivors, time = [], [], []
    m = 0
    while m < len(steps):
        merge = bool(m < len(cheap) and cheap[m] and removable[m + 1])
        starts.append(m)
        survivors.append(m + int(merge and vertices[m + 1] > vertices[m]))
        time.append(merged[m] if merge else sizes[m])
        m += 1 + merge
    if len(starts) == len(steps):
        return grid, indicators
    times, local = grid.times[[*starts, -1]], grid.local_meshes
    stretch = np.diff(times) / steps[survivors]
    moved = {new: old for new, old in enumerate(survivors) if old in local}
    coarser = grid.derived(times, {new: local[old] for new, old in moved.items()})
    cells = {new: indicators.cells[old] * stretch[new] for new, old in moved.items()}
    return coarser, Indicators(
        np.array(time),
        indicators.space[survivors] * stretch,
        ByInterval(cells).on(coarser.local_intervals),
    )


def _merge_cells(
    grid: SpaceTime, indicators: Indicators, threshold: float
) -> tuple[SpaceTime, Indicators]:
    base, meshes, cells = grid.base.mesh, {}, {}
    # Doubling a cell's size multiplies its error, and saves most of its vertices.
    saved_per_cell = (1 - 0.5**base.dimension) / _CELLS_PER_VERTEX[base.dimension - 1]
    for i, mesh in grid.local_meshes.items():
        cheap = (2**grid.space_order - 1) * np.abs(indicators.cells[i]) < threshold * saved_per_cell
        meshes[i] = mesh if mesh is base else bisection.coarsen(mesh, cheap, base)
    for i, mesh in grid.shared_within_holds(meshes).items():
        cells[i] = np.add.reduceat(
            indicators.cells[i], np.searchsorted(grid.meshes[i].keys, mesh.keys)
        )
    coarser = grid.derived(grid.times, meshes)
    return coarser, indicators._replace(cells=ByInterval(cells).on(coarser.local_intervals))
