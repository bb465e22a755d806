"""The exceptions and warnings that firegoee raises."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any


class Error(Exception):
    """Base class of every failure that firegoee reports.

    If it ends a closed loop, `run` holds the finished steps.
    """

    run: Any = None


class InputError(Error, ValueError):
    """A problem, grid, setting or file is not acceptable; the message names the remedy."""


class SolverError(Error, RuntimeError):
    """A solve did not converge.

    `history` has one record per Newton iteration. `iterate` is the last iterate as a `Solution`,
    or None where the failure came before there was one.
    """

    def __init__(self, message: str, history: Sequence[Any] = (), iterate: Any = None) -> None:
        super().__init__(message)
        self.history = list(history)
        self.iterate = iterate


class StorageError(Error):
    """A saved run or a checkpoint cannot be written, read or resumed."""


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("firegoee."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
