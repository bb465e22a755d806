"""What must be the same for a run to be resumed."""

import dataclasses
from itertools import chain
from typing import Any

import firedrake
import numpy as np
import ufl

from firegoee._adaptivity.alternating import Alternating
from firegoee._assembly.coefficients import Coefficients, Piecewise, is_uniform
from firegoee._assembly.model import model_of
from firegoee._assembly.observation import ObservationOperator
from firegoee._faces import core
from firegoee._grid.holds import Holds
from firegoee._grid.link import link
from firegoee._grid.mesh import digest
from firegoee._mpc.planner import Planner
from firegoee._mpc.simulator import Simulator
from firegoee._observer.filter import Filter
from firegoee._problem.definition import Definition
from firegoee._problem.goals import Goal


def describe(controller: Planner, plant: Simulator, observer: Filter | None) -> dict[str, Any]:
    """Settings by name, in JSON's types. Forms and data appear as digests."""
    strategy, coarsest = controller.task.strategy, controller.coarsest
    model = core(controller.task.problem)
    settings = {
        "horizon": controller.horizon,
        "tau": controller.tau,
        "goal": repr(controller.task.goal),
        **{f.name: _plain(getattr(strategy, f.name)) for f in dataclasses.fields(strategy)},
        "warm_start": bool(controller.warm_start),
        "starting grid": digest(coarsest.times, coarsest.vertices, coarsest.base.mesh.fingerprint),
        "plant mesh": plant.link.mesh.fingerprint,
        "plant substeps": plant.substeps,
        "time_degree": coarsest.scheme.degree,
        "plant time_degree": plant.scheme.degree,
    }
    if (holds := coarsest.holds) != Holds():
        settings["hold"] = holds.period
        settings["control_horizon"] = holds.until if holds.until < np.inf else None
        settings["control_times"] = holds.instants and list(holds.instants)
    if isinstance(controller.task.goal, Goal):
        form = model_of(controller.task.problem).goal_term(controller.task.goal).compiled.written
        settings["goal integrand"] = _fingerprint(model, [form])
    if guess := controller.task.guess:
        settings["guess"] = _fingerprint(model, guess.identity())
    options = controller.task.options.petsc.parameters
    settings["solver_parameters"] = {
        name: str(options[name])
        for name in sorted(options)
        if not any(word in name for word in ("monitor", "view", "reason", "max_it"))
    }
    for owner, problem in (("problem", model), ("plant", core(plant.problem))):
        settings |= {f"{owner}'s {part}": value for part, value in _parts(problem).items()}
    if plant.sensors:
        observation = ObservationOperator(plant.sensors, plant.model, plant.link.mesh)
        settings |= {"plant's sensors": _sensors(observation), "seed": plant.seed}
    if observer:
        numbers = observer.spreads, observer.first_values, observer.first_deviations
        method = observer.link.mesh.fingerprint, observer.substeps, observer.scheme.degree
        settings["observer"] = digest(*numbers, *method, _parts(core(observer.problem)))
        settings["observer's sensors"] = _sensors(observer.observation)
    return settings


def _sensors(observation: ObservationOperator) -> str:
    sensors = observation.sensors
    kinds = [
        observation.forms[i].written if i in observation.forms else s
        for i, s in enumerate(sensors.sensors.values())
    ]
    return _fingerprint(observation.problem, [sensors.names, sensors.noise, *kinds])


def _plain(value: Any) -> Any:
    if not callable(value):
        return value
    if dataclasses.is_dataclass(value):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _parts(problem: Definition) -> dict[str, str]:
    control, initial = problem.control, problem.initial
    if isinstance(initial, firedrake.Function) and not is_uniform(initial):
        field = Piecewise.from_function(initial)
        initial = [field.mesh.fingerprint, digest(field.canonical_values())]
    parts = {
        "dynamics": [problem.dynamics],
        "cost": [problem.cost, problem.terminal_cost],
        "initial state": initial if isinstance(initial, list) else [initial],
        "Dirichlet data": [item for condition in problem.dirichlet for item in condition],
        "capacity": [item for pair in problem.capacity.items() for item in pair],
        "control": [
            control.kind,
            problem.control_tags,
            *control.lower,
            *control.upper,
        ],
    }
    if control.has_rates:
        parts["rates"] = [*control.rate_cost, *control.max_rate, control.previous]
    if problem.constraints:
        parts["constraints"] = [
            item
            for each in problem.constraints
            for item in (each.name, each.form, each.penalty, *chain(*each.sides))
        ]
    if any(each.tolerance is not None for each in problem.constraints):
        parts["tolerances"] = [each.tolerance for each in problem.constraints]
    if problem.storage is not None:
        parts["storage"] = [problem.storage]
    return {"mesh": link(problem.mesh).mesh.fingerprint} | {
        name: _fingerprint(problem, items) for name, items in parts.items()
    }


def _fingerprint(problem: Definition, items: list[Any]) -> str:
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
    """Format 1 has no time degrees, and names the paper's rule even where that was the default."""
    saved = {"time_degree": 0, "plant time_degree": 0} | saved
    paper = {name: _plain(part) for name, part in vars(Alternating()).items()}
    if version == 1 and wanted["choose"] is None and paper.items() <= saved.items():
        return saved | dict.fromkeys(paper)
    return saved


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    changes = []
    for name in saved | wanted:
        before, now = saved.get(name), wanted.get(name)
        if before != now:
            is_digest = isinstance(before, str) and len(before) == 32 and before.isalnum()
            changes.append(
                f"the {name} changed" if is_digest else f"{name} was {before}, not {now}"
            )
    return changes
