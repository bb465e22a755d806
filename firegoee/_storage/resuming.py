"""Taking up a saved run where it ended."""

from pathlib import Path

from firegoee import _parallel
from firegoee._errors import StorageError
from firegoee._files import fingerprints
from firegoee._mpc.planner import Planner
from firegoee._mpc.simulator import Simulator
from firegoee._observer.filter import Filter
from firegoee._storage import settings
from firegoee._storage.directory import Directory


def resumed(
    path: Path,
    controller: Planner,
    plant: Simulator,
    observer: Filter | None,
    steps: int,
) -> Directory:
    """The run's folder. Controller, plant and observer are left as after its last step."""
    with _parallel.failing_together():
        directory = Directory.open(path)
        if directory.kind != "mpc":
            raise StorageError(f"{path} holds an open-loop solve, which cannot be resumed.")
    if controller.is_scheme_open:
        controller.use_scheme(directory.settings.get("time_degree", 0))
    described = settings.describe(controller, plant, observer)
    with _parallel.failing_together():
        saved = settings.upgraded(directory.settings, directory.format, described)
        if changes := fingerprints.differences(saved, described):
            raise StorageError(
                f"Cannot resume {path}: {'; '.join(changes)}. Restore the run's problem and "
                "settings, or start a new run."
            )
        if len(directory.steps) > steps:
            raise StorageError(
                f"{path} already has {len(directory.steps)} steps. Ask for no fewer."
            )
        directory.settings = described
        last = directory.read(-1) if directory.steps else None
    if last and last.trajectory:
        controller.resume(last.plan, (last.step.start, last.step.end))
        plant.reset(last.step.end, last.trajectory.fields[-1], readings=1)
        if observer and last.observer:
            observer.adopt(last.observer[1])
    _parallel.on_root(directory.write_summaries)  # the break may have come between them
    return directory
