"""The prolongation y = Pŷ, from a subspace's coordinates to a space's unknowns."""

from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from firegoee._assembly.space import Space
from firegoee._sparse import apply


class _Block(NamedTuple):
    """From the `coordinates` to the `unknowns`: by the rows of `modes`, and then by `embedding`."""

    coordinates: slice
    unknowns: slice
    modes: np.ndarray
    embedding: sparse.csr_array


class Prolongation:
    """P is block diagonal: the rows of `states` span x, u is kept, and `adjoints` span λ.

    An adjoint that has a layout of its own is reached from those rows by an `embedding`.
    """

    def __init__(
        self,
        space: Space,
        states: np.ndarray,
        adjoints: np.ndarray,
        embedding: sparse.csr_array | None = None,
    ) -> None:
        self.space, modes = space, (states, np.eye(space.control.layout.size), adjoints)
        ends = [0, *accumulate(map(len, modes))]
        self.size, self.sections = ends[-1], list(map(slice, ends, ends[1:]))
        embeddings = [sparse.eye_array(each.shape[1], format="csr") for each in modes]
        embeddings[2] = embeddings[2] if embedding is None else embedding
        self._blocks = list(
            map(_Block, self.sections, (space.x, space.u, space.adjoint), modes, embeddings)
        )

    def lifted(self, coordinates: np.ndarray) -> np.ndarray:
        """Pŷ, for each row."""
        pieces = (apply(b.embedding, coordinates[:, b.coordinates] @ b.modes) for b in self._blocks)
        return np.hstack(list(pieces))

    def restricted(self, gradients: np.ndarray) -> np.ndarray:
        """Pᵀg, for each row."""
        pieces = (apply(b.embedding.T, gradients[:, b.unknowns]) @ b.modes.T for b in self._blocks)
        return np.hstack(list(pieces))

    def projected(self, matrix: sparse.csr_array) -> np.ndarray:
        """PᵀHP, for a symmetric H."""
        result = np.zeros((self.size, self.size))
        for a, b in combinations_with_replacement(self._blocks, 2):
            if (block := matrix[a.unknowns, b.unknowns]).nnz:
                block = a.modes @ (a.embedding.T @ block @ b.embedding @ b.modes.T)
                result[a.coordinates, b.coordinates] = block
                result[b.coordinates, a.coordinates] = block.T
        return result

    def rows(self, positions: np.ndarray) -> np.ndarray:
        """Of P. That of the space's sink is zero."""
        rows = np.zeros((*positions.shape, self.size))
        for coordinates, unknowns, modes, embedding in self._blocks:
            is_own = (unknowns.start <= positions) & (positions < unknowns.stop)
            chosen = embedding[positions[is_own] - unknowns.start]
            used = np.unique(chosen.indices)
            rows[is_own, coordinates] = chosen[:, used] @ modes[:, used].T
        return rows
