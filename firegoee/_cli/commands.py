"""What the commands do. Each returns its JSON summary, and a function that prints it for people."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firegoee as fg
from firegoee import _parallel
from firegoee._cli import display, plugins
from firegoee._cli.check import run_checks
from firegoee._cli.fitting import fit as fit
from firegoee._cli.setup import Setup
from firegoee._faces import core
from firegoee._storage.directory import Directory, summary_of

Outcome = tuple[dict[str, Any], Callable[[], None]]


def mpc(
    problem: str,
    output: Path | None,
    overwrite: bool,
    resume: bool,
    plots: bool,
    warm_start: bool,
    on_failure: str,
    sample_time: float | None,
    reduced: bool,
    **options: Any,
) -> Outcome:
    plugin = plugins.load(problem)
    setup = Setup(plugin, **options)
    steps = options["steps"] if setup.end else setup.values.get("steps", 4)
    plant = setup.plant()
    if sample_time is None and not any(map(setup.values.get, ("tolerance", "rtol", "hold"))):
        sample_time = setup.tau / plant.substeps
    controller = setup.controller(
        sample_time=sample_time or None,
        reduced=reduced or setup.values.get("reduced", False),
        warm_start=warm_start,
        on_failure="raise" if on_failure == "stop" else on_failure,
    )
    if "time_degree" not in setup.values:
        core(controller).choose_scheme()
    run = fg.closed_loop(
        controller,
        plant,
        steps,
        observer=setup.observer,
        output=output,
        resume=resume,
        overwrite=overwrite,
        plots=plots,
        before_step=getattr(plugin, "before_step", None),
        progress=True,
    )

    def show() -> None:
        display.show_run(run)
        if output:
            print(f"Saved in {output}")

    return {"problem": problem} | summary_of(run), show


def solve(
    problem: str, output: Path | None, overwrite: bool, plots: bool, **options: Any
) -> Outcome:
    setup = Setup(plugins.load(problem), **options)
    if output:
        with _parallel.failing_together():
            Directory.check_vacant(output, overwrite)
    result = fg.adapt(
        setup.problem, setup.held_grid(), setup.goal, progress=True, **setup.adaptivity
    )
    if output:
        fg.save(result, output, overwrite=overwrite, plots=plots)
    grid, estimate = result.solution.grid, result.estimate
    summary = {
        "problem": problem,
        "cost": result.solution.cost,
        "value": estimate.value,
        "time_error": estimate.time_error,
        "space_error": estimate.space_error,
        "times": grid.times.tolist(),
        "dofs": grid.interval_dofs.tolist(),
        "seconds": sum(cycle.seconds for cycle in result.history),
        "stopped": result.stopped,
        "trusted": result.trusted,
        "limits": {name: each._asdict() for name, each in result.limits.items()},
        "message": result.message,
        "history": [asdict(cycle) for cycle in result.history],
    }
    return summary, lambda: display.show_adaptation(result)


def check(problem: str) -> Outcome:
    findings = run_checks(Setup(plugins.load(problem), "both", "truncated"))
    lines = [f"ok  {name}: {finding}" for name, finding in findings.items()]
    summary = {"problem": problem, "ok": True, "checks": findings}
    return summary, lambda: print(*lines, f"{problem} is well formed.", sep="\n")


def plot(directory: Path) -> Outcome:
    from firegoee._plots.gallery import draw_all  # Matplotlib is slow to import

    drawn = _parallel.on_root(lambda: draw_all(fg.load(directory), directory / "plots"))
    files = list(map(str, drawn or ()))
    return {"files": files}, lambda: print(*files, sep="\n")
