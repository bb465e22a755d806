"""Proper orthogonal decomposition: the few functions that best span some snapshots.

They are the leading singular vectors, in the inner product of the lumped mass matrix (Kunisch and
Volkwein, Numer. Math. 90, 2001). Each component of the state has modes of its own. Those that are
free vanish at the Dirichlet nodes, and the others lift the snapshots' boundary values.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firegoee._assembly.modelspace import ModelSpace

FREE, FIXED, CONTROLLED = range(3)


class Basis(NamedTuple):
    """Arrays with a row for each mode. A vector's coordinates are its products with `duals`."""

    modes: np.ndarray
    duals: np.ndarray
    kinds: np.ndarray
    component: np.ndarray

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self.duals.T


def decomposition(space: ModelSpace, snapshots: np.ndarray, tolerance: float) -> Basis:
    """It leaves out what has a smaller norm than `tolerance`, and always spans the constants."""
    roots, dirichlet = np.sqrt(space.gram.diagonal()), space.dirichlet
    kinds, pieces = FIXED * dirichlet.fixed + CONTROLLED * dirichlet.controlled, []
    for component in range(space.layout.width):
        own = np.flatnonzero(space.layout.component == component)
        constant = roots[own] / np.linalg.norm(roots[own])
        weighted = np.vstack([snapshots[:, own] * roots[own], constant])
        for kind, *vectors in _modes(weighted, kinds[own], constant, tolerance):
            modes, duals = np.zeros((2, len(vectors[0]), len(roots)))
            modes[:, own], duals[:, own] = vectors[0] / roots[own], vectors[1] * roots[own]
            pieces.append((modes, duals, np.full(len(modes), kind), np.full(len(modes), component)))
    return Basis(*map(np.concatenate, zip(*pieces, strict=True)))


def _leading(snapshots: np.ndarray, tolerance: float) -> tuple[np.ndarray, ...]:
    """The singular triplets that count."""
    right, sizes, left = np.linalg.svd(snapshots.T, full_matrices=False)
    count = np.count_nonzero(sizes > tolerance)
    return left[:count], sizes[:count], right.T[:count]


def _modes(
    snapshots: np.ndarray, kinds: np.ndarray, constant: np.ndarray, tolerance: float
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Of each kind, the modes and their duals in the Euclidean inner product."""
    interior, lifts = snapshots * (kinds == FREE), []
    for kind in (FIXED, CONTROLLED):
        if (is_own := kinds == kind).any():
            share = np.linalg.norm(constant[is_own])  # of the norm, that the boundary has
            left, sizes, traces = _leading(snapshots * is_own, share * tolerance)
            extensions = left @ interior
            interior -= left.T @ extensions
            lifts.append((kind, traces * is_own, extensions / sizes[:, None]))
    free = _leading(interior, tolerance)[2] * (kinds == FREE)
    yield FREE, free, free
    for kind, traces, extensions in lifts:
        modes = traces + extensions - extensions @ free.T @ free
        norms = np.linalg.norm(modes, axis=1, keepdims=True)
        yield kind, modes / norms, traces * norms
