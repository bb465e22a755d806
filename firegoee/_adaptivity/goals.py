"""Several goals at once: the user's, and the error at the limits.

Their indicators add up, each in units of what is enough for it (Hartmann, SIAM J. Sci. Comput. 31,
2008).
"""

from typing import NamedTuple

from firegoee._adaptivity.stopping import AIM, TEST, History
from firegoee._adaptivity.strategy import Strategy
from firegoee._estimator.indicators import Indicators
from firegoee._limits.indicators import AIM as LIMIT_AIM
from firegoee._limits.indicators import LimitErrors

_REDUCIBLE = 0.3  # of the error at the limits must be, for refinement to be worth it
_RESERVE = 0.5  # of the tolerance: the error that the next step's grid is made for


class Target(NamedTuple):
    """Indicators' sizes, and the reducible error to aim for."""

    sizes: Indicators
    error: float


class Goals:
    def __init__(self, history: History, strategy: Strategy, limits: LimitErrors | None) -> None:
        self._grid, self._latest, self._strategy = history.grid, history.latest, strategy
        self._wanted = strategy.tolerance_for(history.latest.estimate.value, history.latest.noise)
        self._error, self._limits = self._reducible(history.latest.sizes), None
        if limits:
            rate = (AIM * self._wanted or max(self._error, history.latest.noise) or 1.0) / LIMIT_AIM
            error, total = self._reducible(limits.sizes), limits.sizes.size("time", "space")
            if error > _REDUCIBLE * total:
                self._limits = Target(limits.sizes.scaled(rate), rate * error * limits.aim / total)
        self.can_serve_limits = self._limits is not None

    def _reducible(self, sizes: Indicators) -> float:
        return self._strategy.reducible_error(self._grid, sizes)

    def _with_limits(self, target: Target) -> Target:
        if not self._limits:
            return target
        return Target(target.sizes.plus(self._limits.sizes), target.error + self._limits.error)

    def of_next_cycle(self, aim: float | None, with_limits: bool) -> Target:
        """With no `aim` for the user's goal, only the limits need refinement."""
        if aim is None:
            assert self._limits is not None
            return self._limits
        if self._latest.sizes.size(*self._strategy.directions) <= self._latest.noise:
            even = Indicators.even(self._grid, len(self._grid.changes))
            return Target(even, TEST * self._reducible(even))
        target = Target(self._latest.sizes, aim)
        return self._with_limits(target) if with_limits else target

    def of_next_step(self) -> Target:
        """It aims at nothing, unless there is a tolerance and this step has met it."""
        target = self._with_limits(Target(self._latest.sizes, _RESERVE * self._wanted))
        return target if self._error <= self._wanted else target._replace(error=0.0)
