"""What must be the same for a run to be resumed."""

import dataclasses
from typing import Any

import firedrake
import ufl

from firegoee._adaptivity.alternating import Alternating
from firegoee._assembly.coefficients import Coefficients, Piecewise, is_uniform
from firegoee._assembly.model import model_of
from firegoee._grid.link import link
from firegoee._grid.mesh import digest
from firegoee._mpc.controller import Controller
from firegoee._mpc.plant import Plant
from firegoee._problem.goals import Goal
from firegoee._problem.problem import Problem


def describe(controller: Controller, plant: Plant) -> dict[str, Any]:
    """Settings by name, in JSON's types. Forms and data appear as digests."""
    strategy, coarsest = controller._task.strategy, controller._coarsest
    settings = {
        "horizon": controller.horizon,
        "tau": controller.tau,
        "goal": repr(controller.goal),
        **{f.name: _plain(getattr(strategy, f.name)) for f in dataclasses.fields(strategy)},
        "warm_start": bool(controller._warm_start),
        "starting grid": digest(
            coarsest.times, coarsest._vertices, coarsest._base.mesh.fingerprint
        ),
        "plant mesh": plant._link.mesh.fingerprint,
        "plant substeps": plant.substeps,
    }
    if isinstance(controller.goal, Goal):
        form = model_of(controller.problem).goal_term(controller.goal).compiled.written
        settings["goal integrand"] = _fingerprint(controller.problem, [form])
    if guess := controller._task.guess:
        settings["guess"] = _fingerprint(controller.problem, guess.identity())
    options = controller._task.options.petsc.parameters
    settings["solver_parameters"] = {
        name: str(options[name])
        for name in sorted(options)
        if not any(word in name for word in ("monitor", "view", "reason", "max_it"))
    }
    for owner, problem in (("problem", controller.problem), ("plant", plant.problem)):
        settings |= {f"{owner}'s {part}": value for part, value in _parts(problem).items()}
    return settings


def _plain(value: Any) -> Any:
    if not callable(value):
        return value
    if dataclasses.is_dataclass(value):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _parts(problem: Problem) -> dict[str, str]:
    control, initial = problem.control, problem._initial
    if isinstance(initial, firedrake.Function) and not is_uniform(initial):
        field = Piecewise.from_function(initial)
        initial = [field.mesh.fingerprint, digest(field.canonical_values())]
    parts = {
        "dynamics": [problem._dynamics],
        "cost": [problem._cost, problem._terminal_cost],
        "initial state": initial if isinstance(initial, list) else [initial],
        "Dirichlet data": [item for condition in problem._dirichlet for item in condition],
        "capacity": [item for pair in problem._capacity.items() for item in pair],
        "control": [
            type(control).__name__,
            problem._control_tags,
            *control._lower,
            *control._upper,
        ],
    }
    return {"mesh": link(problem.mesh).mesh.fingerprint} | {
        name: _fingerprint(problem, items) for name, items in parts.items()
    }


def _fingerprint(problem: Problem, items: list[Any]) -> str:
    pieces = []
    for item in items:
        if isinstance(item, ufl.core.expr.Expr):
            item = sum(
                (entry + 1 + i) * ufl.dx(i, domain=problem.mesh)
                for i, entry in enumerate(item if item.ufl_shape else [item])
            )
        if isinstance(item, ufl.Form):
            pieces += [item.signature(), *Coefficients([item], problem.mesh).arrays()]
        else:
            pieces.append(item)
    return digest(*pieces)


def upgraded(saved: dict[str, Any], version: int, wanted: dict[str, Any]) -> dict[str, Any]:
    """Format 1 names the paper's rule whether that was asked for or was the default."""
    paper = {name: _plain(part) for name, part in vars(Alternating()).items()}
    if version == 1 and wanted["choose"] is None and paper.items() <= saved.items():
        return saved | dict.fromkeys(paper)
    return saved


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = []
    for name in saved | wanted:
        before, now = saved.get(name), wanted.get(name)
        if before != now:
            is_digest = isinstance(before, str) and len(before) == 32 and before.isalnum()
            found.append(f"the {name} changed" if is_digest else f"{name} was {before}, not {now}")
    return found
