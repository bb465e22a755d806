"""The few fields in which the state's error is estimated: a reduced rank square root.

Verlaan and Heemink, Stochastic Hydrology and Hydraulics 11, 1997.
"""

import numpy as np

from firegoee._assembly.modelspace import ModelSpace

_NEGLIGIBLE = 1e-10  # of the largest singular value


class Norm:
    """Each component counts in units of its `modes`, or if it has none, of the `others`."""

    def __init__(self, space: ModelSpace, modes: np.ndarray, others: np.ndarray) -> None:
        layout, sizes = space.layout, space.gram.diagonal()
        squares, fallback = (
            np.bincount(layout.component, sizes * (each**2).sum(axis=1))[layout.component]
            for each in (modes, others)
        )
        squares = np.where(space.differential & (squares > 0), squares, squares + fallback)
        is_used = (squares > 0) & (layout.component < layout.width)
        self._weights = np.sqrt(sizes * is_used / np.where(is_used, squares, 1))[:, None]

    def of(self, columns: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._weights * columns, axis=0)

    def unit(self, columns: np.ndarray) -> np.ndarray:
        sizes = self.of(columns)
        return columns / np.where(sizes, sizes, 1)

    def together(self, columns: np.ndarray) -> np.ndarray:
        """Scaled alike, so that their random sum has a size of one."""
        return columns / (np.linalg.norm(self.of(columns)) or 1)

    def basis(self, columns: np.ndarray, rank: int) -> np.ndarray:
        """Orthonormal, for the leading directions of these columns."""
        _, sizes, right = np.linalg.svd(self._weights * columns, full_matrices=False)
        rank = min(rank, int((sizes > _NEGLIGIBLE * sizes[0]).sum()))
        return columns @ (right[:rank].T / sizes[:rank])

    def coordinates(self, basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (self._weights**2 * basis).T @ columns
