"""Square root Kalman filters, several at once (Bierman, Factorization Methods, 1977).

The first axis counts the filters. A covariance is `root @ root.T`.
"""

from typing import NamedTuple

import numpy as np


def _triangle(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def combined(*parts: np.ndarray) -> np.ndarray:
    """A square root of the sum of the covariances that these are roots of."""
    wide = np.concatenate(parts, axis=2)
    wide = np.pad(wide, ((0, 0), (0, 0), (0, max(wide.shape[1] - wide.shape[2], 0))))
    return _triangle(wide.swapaxes(1, 2)).swapaxes(1, 2)


class Correction(NamedTuple):
    """The change of each mean, the new roots, and the logarithm of the readings' density."""

    steps: np.ndarray
    roots: np.ndarray
    likelihoods: np.ndarray


def corrected(
    roots: np.ndarray, seen: np.ndarray, innovations: np.ndarray, weights: np.ndarray
) -> Correction:
    """`seen` has the sensors' slopes along the roots. A reading's weight is 1 / noise, or zero."""
    count, size, _ = roots.shape
    rows = weights[..., None] * np.concatenate([seen, innovations[..., None]], axis=2)
    prior = np.broadcast_to(np.eye(size, size + 1), (count, size, size + 1))
    triangle = _triangle(np.concatenate([rows, prior], axis=1))
    diagonal = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
    roots = roots @ np.linalg.inv(triangle[:, :size, :size])
    heights = np.log(np.where(weights, weights / np.sqrt(2 * np.pi), 1)).sum(axis=1)
    likelihoods = heights - np.log(diagonal[:, :size]).sum(axis=1) - diagonal[:, size] ** 2 / 2
    return Correction((roots @ triangle[:, :size, size:])[..., 0], roots, likelihoods)
