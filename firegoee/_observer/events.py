"""What may happen to a process, besides a sensor's fault. Each event has a filter in the bank.

A penalty is minus the logarithm of the event's chance in one update. Saved banks have their filters
in this order, so another list needs a new format.
"""

from math import inf
from typing import NamedTuple

from firegoee._observer.linear import Entries


class Event(NamedTuple):
    """Its penalty, the sizes of its jumps, and the factors by which it changes the levels."""

    penalty: float = 0.0
    parameters: float = 0.0  # in first deviations
    which: float = -1  # of them, or all
    sources: float = 0.0
    state: float = 0.0  # in spreads
    lag: float = 0.0  # in usual intervals
    timing: float = 1.0
    noise: float = 1.0
    disturbance: float = 1.0
    trusts_sensors: float = False  # whether it takes them all back
    delay: float = 0  # the readings that must bear it out before it is believed


_EVENTS = [
    Event(inf),  # the first filter is never replaced by its own copy
    *(Event(8, sources=size) for size in (0.01, 0.1)),
    Event(20, parameters=0.5),
    *(Event(14, state=size) for size in (0.03, 0.5)),
    # What looked like faults was a change of the process. A glitch of all sensors looks the same.
    Event(10, state=0.1, timing=50, disturbance=5, trusts_sensors=True),
    Event(12, sources=0.1, state=1, disturbance=10, trusts_sensors=True, delay=2),
    Event(19, parameters=3, sources=3, state=30, disturbance=100, trusts_sensors=True, delay=3),
    Event(6, lag=0.5),
    Event(4, timing=50),
    Event(3, timing=1 / 3),
    Event(4, noise=1.5),
    Event(3, noise=1 / 1.5),
]
_JUMPS = [  # of each parameter alone
    Event(10, parameters=0.1),
    Event(10, parameters=1),
    Event(12, parameters=1, trusts_sensors=True, delay=2),
]


def events_for(entries: Entries) -> list[Event]:
    numbers = range(entries.parameters.stop - entries.parameters.start)
    return _EVENTS + [each._replace(which=number) for number in numbers for each in _JUMPS]
