"""Communication between the ranks that share a grid's intervals."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import firedrake
import numpy as np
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


def dot(a: np.ndarray, b: np.ndarray) -> float:
    return total(float(a @ b))


def norm(vector: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return dot(vector, vector) ** 0.5


def joined(items: Iterable[T]) -> list[T]:
    """Every rank's items, in rank order."""
    comm = time_comm()
    if comm.size == 1:
        return list(items)
    return [item for part in comm.allgather(list(items)) for item in part]


def concatenated(vector: np.ndarray) -> np.ndarray:
    return np.concatenate(joined([vector])) if is_spread() else vector


def fetch(held: Mapping[int, T], wanted: Iterable[int]) -> dict[int, T]:
    """The `wanted` entries of a mapping whose entries are spread over the ranks."""
    comm = time_comm()
    wanted = set(wanted)
    found = {key: held[key] for key in wanted if key in held}
    if comm.size > 1:
        requests = comm.allgather(wanted - set(found))
        replies = [{key: held[key] for key in keys if key in held} for keys in requests]
        for reply in comm.alltoall(replies):
            found.update(reply)
    return found


def relay(item: Any, target: int | None, source: int | None) -> Any:
    """Send `item` to one rank while receiving from another; None stands for no rank."""
    if target is None and source is None:
        return None
    return time_comm().sendrecv(
        item,
        MPI.PROC_NULL if target is None else target,
        source=MPI.PROC_NULL if source is None else source,
    )


@contextmanager
def failing_together() -> Iterator[None]:
    """Raise on every rank what the block raises on one. The block must not communicate."""
    comm = time_comm()
    try:
        yield
    except Exception as error:
        if isinstance(error, Error):
            comm.allgather((type(error), str(error)))
        else:
            comm.allgather((Error, f"Rank {comm.rank} failed: {type(error).__name__}: {error}"))
        raise
    if comm.size > 1:
        for kind, message in filter(None, comm.allgather(None)):
            raise kind(message)
