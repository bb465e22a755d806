"""Solver options: the user's, merged into the defaults as Firedrake does it."""

from collections.abc import Mapping
from typing import Any

from petsctools import OptionsManager, flatten_parameters

from firegoee import _checks
from firegoee._errors import InputError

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
        self.petsc = OptionsManager(
            DEFAULTS | flatten_parameters(parameters), prefix, default_prefix="firegoee_"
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
        # Any preconditioner of PETSc's own needs the assembled matrix.
        self.assembled = given.get("pc_type", "python") != "python"
