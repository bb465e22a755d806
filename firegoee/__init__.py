"""Model predictive control of parabolic PDEs with goal-oriented error estimation.

The names listed here, with `firegoee.plots` and `firegoee.models`, are the public interface.
They load on first use, so that the command line starts without Firedrake.
"""

import re
import warnings
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from firegoee._errors import Error, InputError, SolverError, StorageError
from firegoee._errors import warn as _warn

if TYPE_CHECKING:
    from firegoee._api import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [  # noqa: F405
    "Actuators",
    "Adaptation",
    "Boundary",
    "Controller",
    "Distributed",
    "Doerfler",
    "Error",
    "Estimate",
    "Feedback",
    "FullCost",
    "Goal",
    "Grid",
    "InputError",
    "Maximum",
    "Plant",
    "Problem",
    "Run",
    "Series",
    "Solution",
    "SolverError",
    "StorageError",
    "TruncatedCost",
    "adapt",
    "closed_loop",
    "estimate",
    "load",
    "physical_names",
    "read_mesh",
    "reduced_functional",
    "save",
    "solve",
]


_FIREDRAKE, _OLDEST = (2026, 10), (2026, 0)
_HOW_TO_GET_FIREDRAKE = (
    "firegoee needs Firedrake, which this Python cannot import. Activate a Firedrake environment, "
    "use the Docker image firedrakeproject/firedrake-vanilla-default, or run `make firedrake` in "
    "a firegoee checkout. See https://www.firedrakeproject.org/install"
)


def _has_firedrake() -> bool:
    try:
        return find_spec("firedrake") is not None
    except ImportError:
        return False


@cache
def _check_firedrake() -> None:
    """We call its form compiler and read its meshes' internals, which releases change."""
    if not _has_firedrake():
        raise ImportError(_HOW_TO_GET_FIREDRAKE)
    try:
        found = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        found = "of unknown version"
    release = tuple(map(int, re.findall(r"\d+", found)[:2]))
    supported = "firegoee supports Firedrake {}.{}".format(*_FIREDRAKE)
    if release and release < _OLDEST:
        raise ImportError(f"{supported}, and cannot work with Firedrake {found}. Upgrade it.")
    if release != _FIREDRAKE:
        _warn(f"{supported}, and is untested with Firedrake {found}. Run its tests.")


if not _has_firedrake():  # only a warning, so that `firegoee --help` still works
    warnings.warn(_HOW_TO_GET_FIREDRAKE, stacklevel=2)


def __getattr__(name: str) -> Any:
    if name in ("plots", "models"):
        return import_module(f"firegoee.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'firegoee' has no attribute {name!r}")
    _check_firedrake()
    return getattr(import_module("firegoee._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "models", "plots"]
