"""Does adaptivity pay, and does a warm start? Times are the controller's, without the plant's."""

from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from common import report
from firedrake import MeshHierarchy

import firegoee as fg
from firegoee.models import boundary, heat

TARGET = 0.715
GRADED = [
    0,
    0.01,
    0.02,
    0.03,
    0.05,
    0.1,
    0.2,
    0.5,
    1,
    3,
    10,
]  # as an engineer might, from the plant's


class Bench:
    """A built-in problem with the plant of 6273 vertices and 50 substeps."""

    def __init__(self, model: ModuleType) -> None:
        self.model, self.meshes = model, MeshHierarchy(model.mesh, 5)
        self.plant = fg.Plant(model.problem, refinements=5, substeps=50)
        self.run(1, 4, max_dofs=500)  # compiles the kernels

    def run(self, level: int, intervals: Any, **settings: Any) -> fg.Run:
        return fg.closed_loop(self._controller(level, intervals, **settings), self.plant, 4)

    def _controller(self, level: int, intervals: Any, **settings: Any) -> fg.Controller:
        """On a grid of so many equal intervals, or with these time points."""
        model = self.model
        times = (
            np.linspace(0, model.horizon, intervals + 1) if np.isscalar(intervals) else intervals
        )
        grid = fg.Grid(self.meshes[level], times)
        return fg.Controller(model.problem, model.horizon, model.tau, grid=grid, **settings)

    def fixed(self, level: int, intervals: Any, **settings: Any) -> tuple[fg.Run, fg.Run]:
        """`closed_loop` estimates each step's error for the record. A user's loop need not."""
        run, plant, steps = self.run(level, intervals, refine="none", **settings), self.plant, []
        controller = self._controller(level, intervals, refine="none", **settings)
        plant.reset()
        for step in run.steps:
            feedback = controller.step(plant.time, plant.state if steps else 0)
            assert np.isclose(plant.advance(feedback), step.cost, rtol=1e-6)
            steps.append(replace(step, seconds=feedback.seconds))
        return run, fg.Run(steps)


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
    fixed = {
        f"uniform dG(0), {bench.meshes[level].num_vertices()} vertices": [
            bench.fixed(level, steps) for steps in counts
        ]
        for level, counts in ((3, (40, 160, 320)), (4, (40, 120, 200, 220)))
    }
    fixed["uniform dG(1), 1601 vertices"] = [
        bench.fixed(4, n, time_degree=1) for n in (20, 80, 160)
    ]
    fixed["graded by hand"] = [bench.fixed(level, GRADED) for level in (2, 3, 4, 5)]
    series, bare = (
        {name: [pair[i] for pair in pairs] for name, pairs in fixed.items()} for i in (0, 1)
    )
    for name, settings, sizes in (
        ("FullCost", {"goal": fg.FullCost(), "sample_time": 0.01}, budgets[3:]),
        ("TruncatedCost", {"sample_time": 0.01}, budgets),
        ("TruncatedCost, no sample_time", {}, budgets),
    ):
        series[name] = [bench.run(1, 4, max_dofs=n, **settings) for n in sizes]

    def cheapest(runs: list[fg.Run]) -> fg.Run:
        return min(runs, key=lambda run: (max(run.cost, TARGET), seconds(run)))

    def described(run: fg.Run) -> str:
        step = run.steps[0]
        size = f"{len(step.times)} times, {sum(step.dofs)} unknowns"
        return f"{seconds(run):.2f} s for {run.cost:.4f} ({size})"

    for kind, runs in (("with", series), ("without", series | bare)):
        uniform = cheapest([run for name in list(runs)[:2] for run in runs[name]])
        print(f"Fixed grids {kind} an estimate. The cheapest uniform one: {described(uniform)}")
        for name in list(runs)[2:]:
            best, target = cheapest(runs[name]), 0.04 if name.startswith("Truncated") else None
            report(
                f"{name} / uniform", seconds(best) / seconds(uniform), "<=", target, described(best)
            )
    figure = fg.plots.costs(series, against="seconds")
    figure.axes[0].axhline(TARGET, color="grey", linestyle=":")
    figure.axes[0].set_ylim(0.7, 0.84)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/payoff.png")
