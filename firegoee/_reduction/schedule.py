"""When the full residual is evaluated on the whole horizon, and not only in the goal's window.

An error beyond the window reaches the goal with a weight that decays (the paper's section 3). So
while plans stay near one that passed a whole check, the window is enough.
"""

from typing import NamedTuple

import numpy as np

from firegoee._assembly.model import Model
from firegoee._assembly.modelspace import ModelSpace
from firegoee._caching import per_owner
from firegoee._grid.mesh import digest

_CHECKS = 4  # that a time gets as it moves through the horizon
_DRIFT = 0.25  # of the state's variation: a change over which nonlinear terms may be new


@per_owner
def data_digest(model: Model) -> np.ndarray:
    return np.frombuffer(digest(*model.data.arrays()).encode(), np.uint8)


def is_forced(space: ModelSpace) -> bool:
    """Whether data of the state equation change in time, and so may enter at the horizon's end."""
    return space.dirichlet.depends_on_time or any(f.depends_on_time for f in space.model.equations)


class Checked(NamedTuple):
    """The last plan that passed a check of its whole horizon."""

    times: np.ndarray
    states: np.ndarray  # their coordinates, at each interval's end
    variation: np.ndarray  # of each component
    unseen: np.ndarray  # the part of the goal's error that the check of its window missed
    data: np.ndarray  # the model's `data_digest`

    def covers(
        self, model: Model, times: np.ndarray, states: np.ndarray, component: np.ndarray
    ) -> bool:
        """Whether another plan is so like it that a check of its window will do."""
        start, horizon, ends = self.times[0], np.ptp(self.times), times[1:]
        is_recent = 0 <= _CHECKS * (times[0] - start) < horizon * (1 - 1e-9)
        # Near its end a plan differs from those that see further.
        is_early = (self.times[1] <= ends) & (ends <= start + horizon / 2)
        before = np.transpose([np.interp(ends, self.times[1:], each) for each in self.states.T])
        squares = (states - before)[is_early] ** 2 @ np.eye(len(self.variation))[component]
        is_near = (squares <= (_DRIFT * self.variation) ** 2).all()
        return bool(is_recent and is_near and np.array_equal(self.data, data_digest(model)))
