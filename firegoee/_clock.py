"""A deadline that long computations look at, so that they can be cut short."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

from firegoee import _parallel

_SHARE = 0.9  # of the time; the rest is for handing over the result
_LONGER = 1.5  # than the longest stretch so far, which the next may be


class Late(Exception):
    """The work would not end by the deadline."""


class Clock:
    """It expects no stretch between two looks to be much longer than the longest so far."""

    def __init__(self, seconds: float | None) -> None:
        self._last, self._longest = perf_counter(), 0.0
        self.end = None if seconds is None else self._last + _SHARE * seconds

    def resume(self) -> None:
        """The stretch since the last look was not one that could have been cut short."""
        self._last = perf_counter()

    def is_late(self) -> bool:
        now = perf_counter()
        self._last, self._longest = now, max(self._longest, now - self._last)
        return self.end is not None and now + _LONGER * self._longest > self.end


_binding: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def bound_by(clock: Clock | None) -> Iterator[None]:
    """Within this block, `check` and `tick` look at this clock; with None, at none."""
    if clock and not _binding.get():
        clock.resume()
    token = _binding.set(clock if clock and clock.end is not None else None)
    try:
        yield
    finally:
        _binding.reset(token)


def is_late() -> bool:
    """Call it on all ranks."""
    clock = _binding.get()
    return clock is not None and _parallel.total(clock.is_late()) > 0


def check() -> None:
    if is_late():
        raise Late


def tick() -> None:
    """`check`, for work that the ranks do on their own. There it must wait."""
    if not _parallel.is_spread():
        check()


@contextmanager
def without_pauses(wanted: bool) -> Iterator[None]:
    """A full garbage collection takes a tenth of a second once Firedrake is loaded."""
    was_enabled = gc.isenabled()
    if wanted:
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
