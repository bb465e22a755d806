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
        times = np.linspace(0, self.model.horizon, intervals + 1)
        return self.run_on(fg.Grid(self.meshes[level], times), **settings)

    def graded(self, level: int) -> fg.Run:
        """What an engineer might choose: one mesh, and steps that grow from the plant's."""
        times = [0, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5, 1, 3, self.model.horizon]
        return self.run_on(fg.Grid(self.meshes[level], times), refine="none")

    def run_on(self, grid: fg.Grid, **settings: Any) -> fg.Run:
        model = self.model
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
    bench, budgets = Bench(heat), (1000, 1300, 1600, 2000, 3000, 4000)
    series = {
        f"uniform dG(0), {bench.meshes[level].num_vertices()} vertices": [
            bench.run(level, steps, refine="none") for steps in counts
        ]
        for level, counts in ((3, (40, 160, 320)), (4, (40, 120, 200, 220)))
    }
    uniform = [run for runs in series.values() for run in runs]
    series["uniform dG(1), 1601 vertices"] = [
        bench.run(4, steps, refine="none", time_degree=1) for steps in (20, 80, 160)
    ]
    series["graded by hand"] = [bench.graded(level) for level in (2, 3, 4, 5)]
    for name, settings, sizes in (
        ("FullCost", {"goal": fg.FullCost(), "sample_time": 0.01}, budgets[3:]),
        ("TruncatedCost", {"sample_time": 0.01}, budgets),
        ("TruncatedCost, no sample_time", {}, budgets[3:]),
    ):
        series[name] = [bench.run(1, 4, max_dofs=n, **settings) for n in sizes]

    def cheapest(runs: list[fg.Run]) -> fg.Run:
        return min(runs, key=lambda run: (max(run.cost, TARGET), seconds(run)))

    def described(run: fg.Run) -> str:
        step = run.steps[0]
        size = f"{len(step.times)} times, {sum(step.dofs)} unknowns"
        return f"{seconds(run):.2f} s for {run.cost:.4f} ({size})"

    rival = cheapest(uniform)
    for name in list(series)[2:]:
        best = cheapest(series[name])
        detail = f"{described(best)}; {described(rival)}"
        share = seconds(best) / seconds(rival)
        if name.startswith("TruncatedCost"):
            report(f"{name} / uniform", share, "<=", 1 / 15, detail)
        else:
            print(f"       {name} / uniform: {share:.3g}; {detail}")
    figure = fg.plots.costs(series, against="seconds")
    figure.axes[0].axhline(TARGET, color="grey", linestyle=":")
    figure.axes[0].set_ylim(0.7, 0.84)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/payoff.png")
