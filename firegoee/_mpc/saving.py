"""A controller's settings, and what it carries from step to step, in a file."""

import dataclasses
from typing import Any

import h5py
import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.model import model_of
from firegoee._faces import core
from firegoee._files import checkpoint, fingerprints, groups
from firegoee._grid.holds import Holds
from firegoee._grid.mesh import digest
from firegoee._mpc.planner import Planner
from firegoee._problem.goals import Goal


def settings_of(controller: Planner, with_data: bool = True) -> dict[str, Any]:
    """By name, in JSON's types. Forms and data appear as digests."""
    task, coarsest = controller.task, controller.coarsest
    strategy, problem = task.strategy, core(task.problem)
    settings = {
        "horizon": controller.horizon,
        "tau": controller.tau,
        "goal": repr(task.goal),
        **{f.name: plain(getattr(strategy, f.name)) for f in dataclasses.fields(strategy)},
        "warm_start": bool(controller.warm_start),
        "starting grid": digest(coarsest.times, coarsest.vertices, coarsest.base.mesh.fingerprint),
        "time_degree": coarsest.scheme.degree,
    }
    settings["reduced"] = bool(task.reducer)
    if controller.end is not None:
        settings["end"] = controller.end
    if (holds := coarsest.holds) != Holds():
        settings["hold"] = holds.period
        settings["control_horizon"] = holds.until if holds.until < np.inf else None
        settings["control_times"] = holds.instants and list(holds.instants)
    if isinstance(task.goal, Goal):
        form = model_of(task.problem).goal_term(task.goal).compiled.written
        settings["goal integrand"] = fingerprints.of_items(problem, [form], with_data)
    if task.guess and with_data:
        settings["guess"] = fingerprints.of_items(problem, task.guess.identity())
    options = task.options.petsc.parameters
    settings["solver_parameters"] = {
        name: str(options[name])
        for name in sorted(options)
        if not any(word in name for word in ("monitor", "view", "reason", "max_it"))
    }
    parts = fingerprints.of_problem(problem, with_data)
    return settings | {f"problem's {part}": value for part, value in parts.items()}


def plain(value: Any) -> Any:
    if not callable(value):
        return value
    if dataclasses.is_dataclass(value):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


def save(controller: Planner, path: Any) -> None:
    plan, last, applied = controller.plan, controller.last, controller.applied
    plan = plan and plan.on(range(len(plan.dofs) if _parallel.is_root() else 0))

    def write(file: h5py.File) -> None:
        if plan and last:
            groups.write_plan(file, plan)
            groups.write(file, dofs=plan.dofs, window=last.times[[0, -1]])
        if applied:
            groups.write(groups.group_on(applied.mesh, file, "previous"), control=applied.control)

    checkpoint.save(path, "controller", settings_of(controller, with_data=False), write)


def restore(controller: Planner, path: Any) -> None:
    settings = settings_of(controller, with_data=False)

    def wanted(saved: dict[str, Any]) -> dict[str, Any]:
        saved.setdefault("reduced", False)
        if controller.is_scheme_open:
            settings["time_degree"] = saved["time_degree"]
        return settings

    def read(file: h5py.File) -> None:
        meshes, nothing = groups.read_meshes(file), np.zeros(0)
        plan = groups.read_plan(file, meshes, file["dofs"][()]) if "plan" in file else None
        controller.reset()
        controller.use_scheme(settings["time_degree"])
        if plan:
            controller.resume(plan, tuple(file["window"][()]))
        if group := file.get("previous"):
            mesh = meshes[group.attrs["mesh"]]
            controller.applied = Fields(mesh, nothing, group["control"][()], nothing)

    checkpoint.load(path, "controller", wanted, read)
