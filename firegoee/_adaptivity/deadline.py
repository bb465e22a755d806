"""What a deadline allows the adaptive loop to begin, and what it may cut short."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from time import perf_counter

from firegoee import _clock
from firegoee._adaptivity.records import Cycle
from firegoee._grid.partition import Partition
from firegoee._solving.solve import EarlyTermination

Late = _clock.Late

_SLOWER = 1.2  # than the last cycle, per unknown, which the next may be


class Deadline:
    """So many `seconds` from now, or none.

    A controller gives its `tau`. Even the first solve may then end early, once the control keeps
    its own constraints for that long, and even the first estimate may wait.
    """

    def __init__(self, seconds: float | None, tau: float | None = None) -> None:
        self._clock, self._tau = _clock.Clock(seconds), tau

    @contextmanager
    def binding(self, binds: bool = True) -> Iterator[None]:
        """Work in this block may raise `Late`."""
        with _clock.bound_by(self._clock if binds else None):
            _clock.check()
            yield

    def without_pauses(self) -> AbstractContextManager[None]:
        return _clock.without_pauses(self._clock.end is not None)

    def early_termination(self, is_coarsest: bool) -> EarlyTermination | None:
        """For the first solve. Even a hopeless deadline must let the control move once."""
        if self._tau is None or self._clock.end is None:
            return None
        return EarlyTermination(self._clock, int(is_coarsest), self._tau)

    def may_defer_estimate(self, partition: Partition, is_first: bool) -> bool:
        """Not under MPI, where it might later be asked for on one rank only."""
        return not partition.is_spread and (self._tau is not None or not is_first)

    def affordable_dofs(self, partition: Partition, last: Cycle) -> float:
        """Those of a cycle that, at the last cycle's pace, would end in time."""
        if self._clock.end is None:
            return float("inf")
        remaining = -partition.max(perf_counter() - self._clock.end)
        return last.dofs * remaining / partition.max(_SLOWER * last.seconds)
