"""Caches that have an owner, and go when it goes."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

Owner = TypeVar("Owner")
Value = TypeVar("Value")


def per_owner(function: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """`cached_property` for a higher layer. The result must not refer to the argument."""
    known: WeakKeyDictionary[Owner, Value] = WeakKeyDictionary()

    @wraps(function)
    def cached(owner: Owner) -> Value:
        if owner not in known:
            known[owner] = function(owner)
        return known[owner]

    return cached


class Shared(Generic[Value]):
    """Equal things as one object, which lives for as long as someone else holds it."""

    def __init__(self) -> None:
        self._alive: WeakValueDictionary[Hashable, Value] = WeakValueDictionary()

    def find(self, key: Hashable) -> Value | None:
        return self._alive.get(key)

    def release(self, is_chosen: Callable[[Value], bool]) -> list[Value]:
        """These are no longer found."""
        return [self._alive.pop(key) for key, each in list(self._alive.items()) if is_chosen(each)]

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        value = self._alive.get(key)
        if value is None:
            value = self._alive[key] = make()
        return value
