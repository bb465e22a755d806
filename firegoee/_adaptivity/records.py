"""What the adaptive loop leaves behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from firegoee._estimator.estimate import Estimate
from firegoee._estimator.indicators import Indicators
from firegoee._grid.grid import Grid
from firegoee._optimisation.solution import Fields, Solution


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

    grid: Grid
    values: Mapping[int, Fields]
    indicators: Indicators
    sizes: Indicators  # what refinement goes by: the indicators' sizes, and the risks
    trusted: bool = False


@dataclass(frozen=True, repr=False)
class Adaptation:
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
    _sizes: Indicators | None = field(default=None, compare=False)

    @property
    def _plan(self) -> Plan:
        solution, signed = self.solution, self.estimate._indicators
        sizes = self._sizes or signed.sizes()
        return Plan(solution.grid, solution._values, signed, sizes, self.trusted)

    def __repr__(self) -> str:
        return f"<Adaptation: {self.estimate} on {self.solution.grid}. {self.message}>"
