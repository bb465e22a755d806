"""Sums and maxima over each part of a disjoint mesh."""

from functools import cached_property
from itertools import pairwise

import numpy as np


class Parts:
    """`index` has the part of each of some items, such as cells or unknowns.

    Every part has items, unless none has. Methods act on an array's last axis.
    """

    def __init__(self, index: np.ndarray, count: int) -> None:
        self.index, self.count = index, count

    @cached_property
    def order(self) -> np.ndarray:
        """The items, part by part."""
        return np.argsort(self.index, kind="stable")

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each part begins in that order, and where the last ends."""
        return np.append(0, np.cumsum(np.bincount(self.index, minlength=self.count)))

    @cached_property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    def split(self) -> list[np.ndarray]:
        """Each part's items."""
        return [self.order[span] for span in self.spans]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value per part to one per item, or to what broadcasts to that."""
        return values if values.shape[-1] == 1 else values.take(self.index, axis=-1)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._reduced(np.add, values, 0.0)

    def max(self, values: np.ndarray, empty: float = 0.0) -> np.ndarray:
        return self._reduced(np.maximum, values, empty)

    def any(self, values: np.ndarray) -> np.ndarray:
        return self._reduced(np.logical_or, values != 0, False)

    def _reduced(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        if not len(self.index):
            return np.full((*values.shape[:-1], self.count), empty)
        if self.count == 1:
            return operation.reduce(values, axis=-1, keepdims=True)
        return operation.reduceat(values.take(self.order, axis=-1), self.starts[:-1], axis=-1)
