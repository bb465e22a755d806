"""What must be the same for a run to be resumed."""

from typing import Any

from firegoee._adaptivity.alternating import Alternating
from firegoee._assembly.observation import ObservationOperator
from firegoee._faces import core
from firegoee._files import fingerprints, strict
from firegoee._grid.mesh import digest
from firegoee._mpc.planner import Planner
from firegoee._mpc.saving import plain, settings_of
from firegoee._mpc.simulator import Simulator
from firegoee._observer.filter import Filter
from firegoee._problem.labels import Labels


def describe(controller: Planner, plant: Simulator, observer: Filter | None) -> dict[str, Any]:
    """Settings by name, in JSON's types. Forms and data appear as digests."""
    settings = settings_of(controller) | {
        "plant mesh": plant.link.mesh.fingerprint,
        "plant substeps": plant.substeps,
        "plant time_degree": plant.scheme.degree,
    }
    settings |= Labels.of(core(controller.task.problem)).settings
    parts = fingerprints.of_problem(core(plant.problem))
    settings |= {f"plant's {part}": value for part, value in parts.items()}
    if plant.sensors:
        observation = ObservationOperator(plant.sensors, plant.model, plant.link.mesh)
        settings |= {"plant's sensors": fingerprints.of_sensors(observation), "seed": plant.seed}
    if observer:
        unknowns = observer.unknowns
        numbers = observer.spreads, unknowns.first_values, unknowns.deviations
        method = observer.link.mesh.fingerprint, observer.substeps, observer.scheme.degree
        parts = fingerprints.of_problem(core(observer.problem))
        settings["observer"] = digest(*numbers, *method, parts)
        settings["observer's sensors"] = fingerprints.of_sensors(observer.observation)
        if unknowns.has_bounds:
            settings["observer's bounds"] = digest(unknowns.bounds)
    return dict(strict.plain(settings))


def upgraded(saved: dict[str, Any], version: int, wanted: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no time degrees, and names the paper's rule even where that was the default."""
    saved = {"time_degree": 0, "plant time_degree": 0, "reduced": False} | strict.plain(saved)
    paper = {name: plain(part) for name, part in vars(Alternating()).items()}
    if version == 1 and wanted["choose"] is None and paper.items() <= saved.items():
        return saved | dict.fromkeys(paper)
    return saved
