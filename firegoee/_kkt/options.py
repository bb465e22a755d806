"""Solver options: the user's, merged into the defaults as Firedrake does it."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from firedrake.preconditioners.base import PCSNESBase
from petsctools import OptionsManager, flatten_parameters

from firegoee import _checks
from firegoee._errors import InputError, SolverError

DEFAULTS = {
    "snes_rtol": 1e-10,
    "snes_atol": 0.0,
    "snes_max_it": 200,
    "ksp_type": "fgmres",
    "ksp_max_it": 300,
}
_NEWTON_OPTIONS = ("snes_rtol", "snes_atol", "snes_max_it", "snes_monitor", "snes_converged_reason")
_FINEST = 1e-14  # a relative residual below this is round-off


class Options:
    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> None:
        parameters = {} if parameters is None else parameters
        _checks.instance(parameters, Mapping, "`solver_parameters`", "a dict of PETSc options")
        if not all(isinstance(name, str) for name in parameters):
            raise InputError("The names in `solver_parameters` must be strings.")
        self.petsc = OptionsManager(
            DEFAULTS | flatten_parameters(dict(parameters)), prefix, default_prefix="firegoee_"
        )
        given = self.petsc.parameters
        self.is_customised = any(DEFAULTS.get(name, "") != value for name, value in given.items())
        for name in given:
            if (name, given[name]) == ("snes_type", "newtonls"):
                continue
            if not name.startswith(("ksp_", "pc_", "mat_", "sub_")) and name not in _NEWTON_OPTIONS:
                raise InputError(
                    f"Unknown solver option {name!r}. Use PETSc's ksp_*, pc_* and mat_* options, "
                    f"or one of {', '.join(_NEWTON_OPTIONS)}."
                )
        self.rtol = max(_checks.positive(given["snes_rtol"], "snes_rtol"), _FINEST)
        self.atol = _checks.finite(given["snes_atol"], "snes_atol")
        self.max_it = _checks.count(
            _checks.finite(given["snes_max_it"], "snes_max_it"), "snes_max_it", least=0
        )
        self.monitor = "snes_monitor" in given
        self.report = "snes_converged_reason" in given
        self.ksp_rtol = (
            _checks.positive(given["ksp_rtol"], "ksp_rtol") if "ksp_rtol" in given else None
        )
        self.ksp_atol = _checks.finite(given.get("ksp_atol", 0), "ksp_atol")
        _check_python_types(given)
        # Any preconditioner of PETSc's own needs the assembled matrix.
        self.assembled = given.get("pc_type", "python") != "python"
        kinds = ("aij",) if self.assembled else ("aij", "matfree")
        if given.get("mat_type", "aij") not in kinds:
            raise InputError(f'mat_type {given["mat_type"]!r} is not available. Use "aij".')
        self._unread = {name for name in given if not name.startswith("snes_")} - {"mat_type"}
        self._unread -= {name for name, value in DEFAULTS.items() if given[name] == value}
        self.hint = "The KKT matrix is singular or nearly so."
        if self.is_customised:
            self.hint = "Check `solver_parameters`."
        # With "preonly" the true residual drives iterative refinement, which gains less per step.
        self.progress = 0.5 if given["ksp_type"] == "preonly" else 1e-2

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """PETSc reads them within this block, and its errors become ours."""
        try:
            with self.petsc.inserted_options():
                yield
        except PETSc.Error as error:
            if error.__cause__ is not None:  # raised in our own callbacks, as Ctrl-C is
                raise error.__cause__ from None
            reason = str(error).strip().splitlines()[-1]
            if not self.is_customised:
                raise SolverError(f"PETSc failed: {reason}") from None
            raise InputError(f"PETSc refused `solver_parameters`: {reason}") from None

    def check_read(self, of_all_ranks: Callable[[list[set[str]]], list[set[str]]]) -> None:
        """After a linear solve, with the options inserted: PETSc must have read them all."""
        database, prefix = self.petsc.options_object, self.petsc.options_prefix
        self._unread = {name for name in self._unread if not database.used(prefix + name)}
        if unread := set.intersection(*of_all_ranks([self._unread])):
            raise InputError(
                f"The solver option {', '.join(sorted(unread))} has no effect. Check its spelling, "
                'and that it fits ksp_type and pc_type: those of MUMPS need pc_type "lu".'
            )


def _check_python_types(given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if not name.endswith("python_type"):
            continue
        try:
            kind = pkgutil.resolve_name(str(value))
        except (ImportError, AttributeError, ValueError):
            raise InputError(f"{name} is {value!r}, which cannot be imported.") from None
        if isinstance(kind, type) and issubclass(kind, PCSNESBase):
            raise InputError(
                f"{name} is {value!r}, which needs the forms of a Firedrake solver. The system "
                'here spans all intervals. Leave it out, or choose one of PETSc\'s, such as "lu".'
            )
