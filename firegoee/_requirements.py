"""Whether a supported Firedrake is installed, found out without importing it."""

import re
from functools import cache
from importlib import metadata
from importlib.util import find_spec

from firegoee._errors import warn

_FIREDRAKE, _OLDEST = (2026, 10), (2026, 0)
HOW_TO_GET_FIREDRAKE = (
    "firegoee needs Firedrake, which this Python cannot import. Activate a Firedrake environment, "
    "use the Docker image firedrakeproject/firedrake-vanilla-default, or run `make firedrake` in "
    "a firegoee checkout. See https://www.firedrakeproject.org/install"
)


def has_firedrake() -> bool:
    try:
        return find_spec("firedrake") is not None
    except ImportError:
        return False


@cache
def check_firedrake() -> None:
    """We call its form compiler and read its meshes' internals, which releases change."""
    if not has_firedrake():
        raise ImportError(HOW_TO_GET_FIREDRAKE)
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        version = "of unknown version"
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    supported = "firegoee supports Firedrake {}.{}".format(*_FIREDRAKE)
    if release and release < _OLDEST:
        raise ImportError(f"{supported}, and cannot work with Firedrake {version}. Upgrade it.")
    if release != _FIREDRAKE:
        warn(f"{supported}, and is untested with Firedrake {version}. Run its tests.")
