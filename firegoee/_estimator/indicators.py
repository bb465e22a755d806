"""Error indicators: errors split by interval and by cell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firegoee._grid.partition import ByInterval
from firegoee._grid.parts import Parts
from firegoee._grid.spacetime import SpaceTime
from firegoee._lagrangian.discretisation import Discretisation


class Indicators(NamedTuple):
    """A time and a space error for every interval, and the cells' parts for this rank's."""

    time: np.ndarray
    space: np.ndarray
    cells: ByInterval[np.ndarray]

    @classmethod
    def of(
        cls,
        discretisation: Discretisation,
        time: np.ndarray | None = None,
        cells: list[np.ndarray] | None = None,
    ) -> "Indicators":
        """From each batch's `cells`. What is left out is zero."""
        meshes = [b.space.mesh for b in discretisation.batches]
        nothing = 0.0 * discretisation.indices
        space = nothing.copy()
        if cells is None:
            cells = [np.zeros((b.copies, len(b.space.mesh.cells))) for b in discretisation.batches]
        else:
            space = discretisation.per_interval(map(Parts.sum, (m.parts for m in meshes), cells))
        pairs = zip(meshes, cells, strict=True)
        pieces = (row[span] for mesh, rows in pairs for row in rows for span in mesh.parts.spans)
        by_interval = ByInterval(zip(discretisation.grid.local_intervals, pieces, strict=True))
        return cls(nothing if time is None else time, space, by_interval)

    @classmethod
    def even(cls, grid: SpaceTime, count: int) -> "Indicators":
        """An error of one, spread over time and space in the first `count` intervals."""
        steps = np.diff(grid.times) * (np.arange(len(grid.changes)) < count)
        steps /= 2 * steps.sum()
        cells = {i: steps[i] * m.volumes / m.volumes.sum() for i, m in grid.local_meshes.items()}
        return cls(steps, steps, ByInterval(cells))

    def on(self, intervals: range) -> "Indicators":
        """With the cells of these intervals, from whichever rank has them."""
        return self._replace(cells=self.cells.on(intervals))

    def size(self, *directions: str) -> float:
        """The error in "time" and "space", with no credit for cancellation between intervals."""
        return float(sum(np.abs(getattr(self, direction)).sum() for direction in directions))

    def _mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Indicators":
        cells = ByInterval({index: function(part) for index, part in self.cells.items()})
        return Indicators(function(self.time), function(self.space), cells)

    def sizes(self) -> "Indicators":
        return self._mapped(np.abs)

    def scaled(self, factor: float) -> "Indicators":
        return self._mapped(lambda values: factor * values)

    def plus(self, other: "Indicators") -> "Indicators":
        cells = ByInterval({index: part + other.cells[index] for index, part in self.cells.items()})
        return Indicators(self.time + other.time, self.space + other.space, cells)
