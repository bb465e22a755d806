"""Kernels that are bound to their inputs."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from firegoee._assembly.kernels import Kernel, Patch
from firegoee._problem.series import is_temporal


class Launches:
    """Kernels on their patches, ready to run again and again. On a small mesh, finding their
    inputs would take longer than running them.

    `places(patch, terminal)` says where in a vector a terminal's local values are, if they are.
    Of the others, those that are not temporal are read once.
    """

    def __init__(
        self,
        pairs: Iterable[tuple[Kernel, Patch]],
        places: Callable[[Any, Any], np.ndarray | None],
        data: Callable[[Patch, Any], np.ndarray],
    ) -> None:
        self._launches, self._lasting, self.size = [], [], 0
        indices, gathered = [np.zeros(0, np.int32)], 0
        for kernel, patch in pairs:
            addresses, local, temporal = [0] * len(kernel.inputs), [], []
            for number, source in enumerate(kernel.inputs):
                if (own := places(patch, source)) is not None:
                    indices.append(kernel.argument(number, patch, lambda _: own).ravel())
                    local.append((number, 8 * gathered))
                    gathered += indices[-1].size
                elif is_temporal(source):
                    temporal.append(number)
                else:
                    self._lasting.append(kernel.argument(number, patch, partial(data, patch)))
                    addresses[number] = self._lasting[-1].ctypes.data
            self._launches.append((kernel, patch, self.size, addresses, local, temporal))
            self.size += len(patch.cells) * math.prod(kernel.shape)
        self._indices = np.concatenate(indices)

    def __call__(self, vector: np.ndarray, data: Callable[..., np.ndarray], t: float) -> np.ndarray:
        """All their tensors, in one flat array."""
        values, result = vector.take(self._indices), np.zeros(self.size)
        source, target = values.ctypes.data, result.ctypes.data
        for kernel, patch, start, addresses, local, temporal in self._launches:
            for number, offset in local:
                addresses[number] = source + offset
            alive = []
            for number in temporal:
                alive.append(kernel.argument(number, patch, partial(data, patch, t=t)))
                addresses[number] = alive[-1].ctypes.data
            kernel.run(0, len(patch.cells), target + 8 * start, *addresses)
        return result

    def parts(self, result: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        """Each patch, with a tensor for each of its rows."""
        return [
            (patch, result[start : start + math.prod(shape)].reshape(shape))
            for kernel, patch, start, *_ in self._launches
            for shape in [(len(patch.cells), *kernel.shape)]
        ]
