"""What the adaptive loop leaves behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields
from firegoee._estimator.estimate import Estimate
from firegoee._estimator.indicators import Indicators
from firegoee._faces import Face
from firegoee._grid.spacetime import SpaceTime
from firegoee._optimisation.solution import Solution


@dataclass(frozen=True)
class Cycle:
    """One solve and estimate. `refined` is what made its grid: "time", "space", "both" or None."""

    times: int
    dofs: int
    cost: float
    value: float
    time_error: float
    space_error: float
    refined: str | None
    newton_iterations: int
    linear_iterations: int
    seconds: float


class Plan(NamedTuple):
    """A solved grid as plain arrays: all that a later solve or a saved run needs of it."""

    times: np.ndarray
    dofs: np.ndarray  # of each interval
    fields: Mapping[int, Fields]
    indicators: Indicators
    sizes: Indicators  # what refinement goes by: the indicators' sizes, and the risks
    trusted: bool = False

    def on(self, intervals: range) -> "Plan":
        """With these intervals, from whichever rank has them."""
        return self._replace(
            fields=dict(sorted(_parallel.fetch(self.fields, intervals).items())),
            indicators=self.indicators.on(intervals),
            sizes=self.sizes.on(intervals),
        )

    def grid(self, family: SpaceTime) -> SpaceTime:
        return family.derived(self.times, {i: part.mesh for i, part in self.fields.items()})


@dataclass(frozen=True, repr=False)
class Adaptation(Face[Plan]):
    """The last solved grid's `solution` and `estimate`, and one `Cycle` per grid.

    `stopped` is "tolerance", "max_dofs", "max_times", "deadline", "resolution" (nothing is left
    to refine), "stalled" (the same, with an estimate that is not trusted), "settled" (a warm step
    is more accurate than the last) or "none" (no refinement was asked for). `trusted` is whether
    the estimate has earned belief. `message` says both in words.
    """

    solution: Solution
    estimate: Estimate
    history: list[Cycle]
    stopped: str
    message: str
    trusted: bool = False
    _core: Plan = field(default=None, compare=False)  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<Adaptation: {self.estimate} on {self.solution.grid}. {self.message}>"
