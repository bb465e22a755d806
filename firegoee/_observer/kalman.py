"""The algebra of a square root Kalman filter of reduced rank.

A covariance is `root @ root.T`. Its rows are the state's unknowns, and then the parameters.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

_FALSE_ALARMS = 1e-5  # per test
_MEMORY = 0.85  # of the running mean of the innovations
_LEVELS = np.append(0, np.geomspace(1e-3, 1, 13))  # of the first uncertainty, that an alarm adds
_PREFERENCE = 3.0  # of a changed parameter over a disturbed state, in log likelihood


def corrected(
    root: np.ndarray, seen: np.ndarray, innovation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change of the mean, and the new root. `seen` has the sensors' slopes along the old one.

    Both it and the `innovation` are in units of the sensors' noise.
    """
    left, sizes, right = np.linalg.svd(seen, full_matrices=False)
    along = root @ right.T
    change = along @ (sizes / (1 + sizes**2) * (left.T @ innovation))
    return change, root + (along * ((1 + sizes**2) ** -0.5 - 1)) @ right


def truncated(root: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    """All that involves the parameters, and the `rank` largest of the state's other directions.

    `weights` has the squared norm of each of the state's unknowns.
    """
    count = len(root) - len(weights)
    root = root @ np.linalg.qr(root[len(weights) :].T, mode="complete")[0] if count else root
    others = root[: len(weights), count:]
    directions = np.linalg.eigh(others.T @ (weights[:, None] * others))[1][:, ::-1][:, :rank]
    return np.hstack([root[:, :count], root[:, count:] @ directions])


class InnovationTest(NamedTuple):
    """The innovations' running mean, and what to add of the first uncertainties to explain it."""

    trend: np.ndarray
    is_alarming: bool = False
    of_parameters: float = 0.0
    of_state: float = 0.0


def innovation_test(
    innovation: np.ndarray, trend: np.ndarray, seen: np.ndarray, causes: list[np.ndarray]
) -> InnovationTest:
    """Test one innovation, and their running mean, against what the filter expects.

    `causes` has the sensors' slopes along the parameters' first uncertainty, and the state's.
    """
    expected = np.eye(len(seen)) + seen @ seen.T
    values, vectors = np.linalg.eigh(expected)
    spread = (vectors * np.sqrt(values.clip(1))) @ vectors.T
    standard = np.linalg.solve(spread, innovation)
    trend = _MEMORY * trend + (1 - _MEMORY) * standard
    lasting = trend * np.sqrt((1 + _MEMORY) / (1 - _MEMORY))
    worst = max(standard, lasting, key=lambda each: each @ each)
    if worst @ worst < special.chdtri(len(seen), _FALSE_ALARMS):
        return InnovationTest(trend)
    evidence, (parameters, state) = spread @ worst, (cause @ cause.T for cause in causes)

    def unlikeliness(levels: tuple[float, float]) -> float:
        covariance = expected + levels[0] ** 2 * parameters + levels[1] ** 2 * state
        misfit = evidence @ linalg.solve(covariance, evidence) + np.linalg.slogdet(covariance)[1]
        return misfit / 2 + _PREFERENCE * (levels[1] > 0)

    return InnovationTest(0 * trend, True, *min(product(_LEVELS, repeat=2), key=unlikeliness))
