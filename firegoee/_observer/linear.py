"""The linear model that the filters share, for the error of the predicted estimate.

    a' = F a + G p + M s + disturbances     the state, in the coordinates of a basis
    p' = p + drift                          the parameters, in their first deviations
    s' = 0.95 s + disturbances              lasting sources of the smoothest shapes, like a draught
    y  = H a + D p + O b - θ ẏ + noise      the readings, in units of their noise

The sensors' offsets b and their lag θ are constant. Estimating them keeps them from biasing the
parameters (Friedland, IEEE Trans. Autom. Control 14, 1969).
"""

from typing import NamedTuple

import numpy as np

_OFFSETS = 24  # patterns at most; those of more sensors count as noise
_PERSISTENCE = 0.95  # of a source, over a usual interval between readings


class Entries(NamedTuple):
    """Where each kind of unknown is in a vector."""

    state: slice
    parameters: slice
    sources: slice
    offsets: slice
    lag: slice

    @classmethod
    def of(cls, state: int, parameters: int, sources: int, offsets: int) -> "Entries":
        ends = np.cumsum([0, state, parameters, sources, offsets, 1]).tolist()
        return cls(*map(slice, ends, ends[1:]))

    def columns(self, **blocks: np.ndarray) -> np.ndarray:
        """Vectors with these parts, and zero elsewhere."""
        columns = np.zeros((self.lag.stop, next(iter(blocks.values())).shape[1]))
        for name, block in blocks.items():
            columns[getattr(self, name)] = block
        return columns

    def identity(self, name: str) -> np.ndarray:
        return np.eye(self.lag.stop)[:, getattr(self, name)]


class Prediction(NamedTuple):
    """From one update to the next, which is `length` usual intervals later.

    The columns of the last three are changes of the state.
    """

    entries: Entries
    length: float
    transition: np.ndarray
    modes: np.ndarray  # that make up its first uncertainty
    of_parameters: np.ndarray  # if they had changed at the last update
    of_timing: np.ndarray  # if the input had lagged behind


def prediction(
    before: Entries,
    entries: Entries,
    length: float,
    is_source: np.ndarray,
    carried: np.ndarray,
    modes: np.ndarray,
    effects: np.ndarray,
) -> Prediction:
    """From F, the modes, and G with the effect of the input's timing as its last column."""
    transition, left = np.zeros((entries.lag.stop, before.lag.stop)), _PERSISTENCE**length
    transition[entries.state.stop :, before.state.stop :] = np.eye(len(transition) - len(carried))
    transition[entries.sources, before.sources] *= left
    sources = min(length, 1) * left * modes[:, is_source]
    transition[entries.state, : before.sources.stop] = np.hstack(
        [carried, effects[:, :-1], sources]
    )
    changes = (entries.columns(state=each) for each in (modes, effects[:, :-1], effects[:, -1:]))
    return Prediction(entries, length, transition, *changes)


def offset_patterns(seen: np.ndarray) -> np.ndarray:
    """Orthonormal: all there are, or those that look most like the modes that are `seen`."""
    return np.linalg.svd(np.pad(seen, ((0, 0), (0, _OFFSETS))), full_matrices=False)[0][
        :, :_OFFSETS
    ]


class Readings(NamedTuple):
    """The `innovation` is against the reference of the linear model, and NaN if there is none."""

    slopes: np.ndarray
    innovation: np.ndarray
    repeats: np.ndarray  # whether each is exactly the one before
