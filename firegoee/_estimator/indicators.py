"""Errors split by interval and by cell."""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel


class Indicators(NamedTuple):
    """A time and a space error for every interval, and the cells' parts for this rank's."""

    time: np.ndarray
    space: np.ndarray
    cells: dict[int, np.ndarray]

    @classmethod
    def of(cls, time: np.ndarray, cells: dict[int, np.ndarray]) -> "Indicators":
        return cls(time, np.array(_parallel.joined(part.sum() for part in cells.values())), cells)

    def on(self, intervals: range) -> "Indicators":
        """With the cells of these intervals, from whichever rank has them."""
        return self._replace(cells=dict(sorted(_parallel.fetch(self.cells, intervals).items())))

    def size(self, *directions: str) -> float:
        """The error in "time" and "space", with no credit for cancellation between intervals."""
        return float(sum(np.abs(getattr(self, direction)).sum() for direction in directions))

    def sizes(self) -> "Indicators":
        cells = {index: np.abs(part) for index, part in self.cells.items()}
        return Indicators(np.abs(self.time), np.abs(self.space), cells)

    def scaled(self, factor: float) -> "Indicators":
        cells = {index: factor * part for index, part in self.cells.items()}
        return Indicators(factor * self.time, factor * self.space, cells)

    def plus(self, other: "Indicators") -> "Indicators":
        cells = {index: part + other.cells[index] for index, part in self.cells.items()}
        return Indicators(self.time + other.time, self.space + other.space, cells)
