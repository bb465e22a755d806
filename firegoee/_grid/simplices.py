"""Geometry of batches of simplices. `corners` has shape (cells, dimension + 1, dimension)."""

from functools import cache
from itertools import combinations
from math import factorial

import numpy as np


@cache
def local_edges(vertices: int) -> np.ndarray:
    """The vertex pairs of a simplex's edges, in Firedrake's order."""
    return np.array(list(combinations(range(vertices), 2))[::-1], dtype=int).reshape(-1, 2)


@cache
def local_facets(vertices: int) -> np.ndarray:
    """The vertices of each facet; facet i is opposite vertex i."""
    return np.array([[j for j in range(vertices) if j != i] for i in range(vertices)])


def volumes(corners: np.ndarray) -> np.ndarray:
    spans = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(spans)) / factorial(corners.shape[2])


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """Shape (cells, dimension, dimension + 1)."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)


def barycentric(origins: np.ndarray, gradients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Coordinates of `points[i]`, shape (n, q, dimension), in the cell with first corner i."""
    result = (points - origins[:, None]) @ gradients
    result[..., 0] += 1
    return result


def row_order(rows: np.ndarray) -> np.ndarray:
    """The permutation that sorts rows lexicographically."""
    return np.lexsort(rows.T[::-1])


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse
