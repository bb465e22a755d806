"""Communication between the ranks that share a grid's intervals."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import firedrake
from mpi4py import MPI

from firegoee._errors import Error

T = TypeVar("T")


@cache
def _ensemble() -> firedrake.Ensemble:
    return firedrake.Ensemble(firedrake.COMM_WORLD, 1)


def time_comm() -> MPI.Comm:
    """The communicator over which intervals are spread."""
    return _ensemble().ensemble_comm


def space_comm() -> MPI.Comm:
    """The communicator of an interval's mesh: its rank alone."""
    return _ensemble().comm


@cache
def is_spread() -> bool:
    return time_comm().size > 1


def is_root() -> bool:
    return firedrake.COMM_WORLD.rank == 0


def total(value: T) -> T:
    return time_comm().allreduce(value) if is_spread() else value


def largest(value: float) -> float:
    return time_comm().allreduce(value, op=MPI.MAX) if is_spread() else value


def joined(items: Iterable[T]) -> list[T]:
    """Every rank's items, in rank order."""
    comm = time_comm()
    if comm.size == 1:
        return list(items)
    return [item for part in comm.allgather(list(items)) for item in part]


@contextmanager
def failing_together() -> Iterator[None]:
    """Raise on every rank what the block raises on one. The block must not communicate."""
    if not is_spread():
        yield
        return
    comm = time_comm()
    try:
        yield
    except Exception as error:
        if isinstance(error, Error):
            comm.allgather((type(error), str(error)))
        else:
            comm.allgather((Error, f"Rank {comm.rank} failed: {type(error).__name__}: {error}"))
        raise
    for kind, message in filter(None, comm.allgather(None)):
        raise kind(message)


def on_root(work: Callable[[], T]) -> T | None:
    """What the first rank alone does, such as writing files."""
    with failing_together():
        return work() if is_root() else None
