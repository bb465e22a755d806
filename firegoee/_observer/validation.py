"""How probable a reading is if its sensor is healthy, and if it is faulty.

All are logarithms, for readings in units of their declared noise. A faulty sensor says nothing
about the state. It repeats its last reading, or its residual takes a random step with heavy tails.
"""

import numpy as np

_FAILURE, _RECOVERY = 10.0, 5.0  # the penalties: minus the logarithm of the chance in one update
_STAYING = 0.3  # and that of each faulty reading, so that no sensor stays out for want of evidence
_TOGETHER = 4.0  # for each faulty reading, if all the others are faulty too
_STEP = 2.0  # times the noise: the usual step of a faulty sensor's residual, at the least
_PACE, _SPEEDING = 0.5, 10  # of the last step, which is expected again; the most that it counts for


def penalties(is_faulty: np.ndarray) -> np.ndarray:
    """For a change of each sensor's health."""
    return np.where(is_faulty, _RECOVERY, _FAILURE)


def coincidence(is_out: np.ndarray) -> np.ndarray:
    """A penalty by filter: sensors seldom fail together, but a process reaches them all."""
    count = is_out.sum(axis=1)
    return _TOGETHER * count * (count - 1) / max(is_out.shape[1] - 1, 1)


def if_healthy(innovations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -(innovations**2 / variances + np.log(2 * np.pi * variances)) / 2


def if_faulty(
    steps: np.ndarray, paces: np.ndarray, repeats: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    width = np.hypot(_STEP * noise, paces)
    cauchy, stuck = width / (np.pi * (width**2 + steps**2)), repeats / (np.sqrt(2 * np.pi) * noise)
    return np.log((cauchy + stuck) / 2) - _STAYING


def paces(steps: np.ndarray, before: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return _PACE * np.minimum(np.abs(steps), _SPEEDING * np.hypot(_STEP * noise, before))
