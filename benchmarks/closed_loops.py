"""Does adaptivity pay, and does a warm start? Times are the controller's, without the plant's."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from common import report
from firedrake import MeshHierarchy

import firegoee as fg
from firegoee.models import boundary, heat

TARGET = 0.715


class Bench:
    """A built-in problem with the plant of 6273 vertices and 50 substeps."""

    def __init__(self, model: ModuleType) -> None:
        self.model, self.meshes = model, MeshHierarchy(model.mesh, 5)
        self.plant = fg.Plant(model.problem, refinements=5, substeps=50)
        self.run(1, 4, max_dofs=500)  # compiles the kernels

    def run(self, level: int, intervals: int, **settings: Any) -> fg.Run:
        model = self.model
        grid = fg.Grid(self.meshes[level], np.linspace(0, model.horizon, intervals + 1))
        controller = fg.Controller(model.problem, model.horizon, model.tau, grid=grid, **settings)
        return fg.closed_loop(controller, self.plant, 4)


def seconds(run: fg.Run, first: int = 0) -> float:
    return sum(step.seconds for step in run.steps[first:])


def warm() -> None:
    for model in (heat, boundary):
        bench, name = Bench(model), model.__name__.split(".")[-1]
        settings = {"max_dofs": 16000, "sample_time": model.tau / 50}  # the command line's
        warmed, restarted = (bench.run(1, 4, warm_start=flag, **settings) for flag in (True, False))
        a, b = seconds(warmed, 1), seconds(restarted, 1)
        report(f"warm / restarted, {name}", a / b, "<=", 1 / 3, f"{a:.2f} s, {b:.2f} s")
        detail = f"{warmed.cost:.5f}, {restarted.cost:.5f}"
        report(
            f"cost difference in %, {name}",
            100 * abs(warmed.cost / restarted.cost - 1),
            "<=",
            1,
            detail,
        )


def payoff() -> None:
    bench, budgets = Bench(heat), (1000, 1500, 2000, 3000, 3500, 4000, 8000, 16000)
    series = {
        f"uniform, {bench.meshes[level].num_vertices()} vertices": [
            bench.run(level, steps, refine="none") for steps in counts
        ]
        for level, counts in (
            (3, (40, 80, 160, 320, 640)),
            (4, (40, 80, 160, 200, 220, 240, 320)),
            (5, (80, 160, 200)),
        )
    }
    uniform = [run for runs in series.values() for run in runs]
    series["FullCost"] = [
        bench.run(1, 4, goal=fg.FullCost(), max_dofs=n, sample_time=0.01)
        for n in (*budgets[2:], 32000)
    ]
    series["TruncatedCost"] = [bench.run(1, 4, max_dofs=n, sample_time=0.01) for n in budgets]
    series["TruncatedCost, no sample_time"] = [bench.run(1, 4, max_dofs=n) for n in budgets]

    def cheapest(runs: list[fg.Run]) -> fg.Run:
        return min((run for run in runs if run.cost <= TARGET), key=seconds)

    def described(run: fg.Run) -> str:
        step = run.steps[0]
        size = f"{len(step.times)} times, {sum(step.dofs)} unknowns"
        return f"{seconds(run):.2f} s for {run.cost:.4f} ({size})"

    rival = cheapest(uniform)
    for name in list(series)[-2:]:
        best = cheapest(series[name])
        detail = f"{described(best)}; {described(rival)}"
        report(f"{name} / uniform", seconds(best) / seconds(rival), "<=", 0.2, detail)
    figure = fg.plots.costs(series, against="seconds")
    figure.axes[0].axhline(TARGET, color="grey", linestyle=":")
    figure.axes[0].set_ylim(0.7, 0.84)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/payoff.png")
