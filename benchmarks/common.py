"""The benchmark problem, and timing."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    as_vector,
    conditional,
    ds,
    dx,
    exp,
    grad,
    inner,
    sin,
)

import firegoee as fg
from firegoee.models import paper

ALPHA, HORIZON = 1e-3, 10.0


def refined_mesh(refinements: int) -> Any:
    return MeshHierarchy(paper.coarse_mesh(), refinements)[-1]


def heat(mesh: Any, **settings: float) -> fg.Problem:
    """The paper's heat problem, written anew on `mesh`."""
    target, alpha = paper.static_target(mesh), Constant(ALPHA)
    return fg.Problem(
        mesh,
        lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) - u * v) * dx,
        lambda t, x, u: 0.5 * (x - target) ** 2 * dx(degree=2) + 0.5 * alpha * u**2 * dx,
        dirichlet={"on_boundary": 0},
        control=fg.Distributed(**settings),
    )


def quasilinear(mesh: Any) -> fg.Problem:
    """The paper's quasilinear problem, written anew on `mesh`."""

    def cost(t: Any, x: Any, u: Any) -> Any:
        return 0.5 * (x - paper.moving_target(mesh, t)) ** 2 * dx(degree=6) + 0.5e-2 * u**2 * ds

    return fg.Problem(mesh, _quasilinear_dynamics, cost, control=fg.Boundary())


def _quasilinear_dynamics(t: Any, x: Any, u: Any, v: Any) -> Any:
    return (0.1 * x**2 + 0.1) * inner(grad(x), grad(v)) * dx - u * v * ds


def cube(cells: int) -> fg.Problem:
    """The same equation in the unit cube, with a target that swells."""
    mesh = UnitCubeMesh(cells, cells, cells)
    offset = SpatialCoordinate(mesh) - as_vector([0.3, 0.5, 0.5])

    def cost(t: Any, x: Any, u: Any) -> Any:
        target = 3 * sin(t) * exp(-4 * inner(offset, offset))
        return 0.5 * (x - target) ** 2 * dx(degree=2) + 0.5e-2 * u**2 * ds

    return fg.Problem(mesh, _quasilinear_dynamics, cost, control=fg.Boundary())


def sprays(cells: int) -> fg.Problem:
    """A steel section of 0.4 by 0.1 m, whose four sprays set heat transfer coefficients."""
    mesh = RectangleMesh(4 * cells, cells, 0.4, 0.1)
    along, _ = SpatialCoordinate(mesh)
    zones = [conditional(abs(along - centre) < 0.05, 1, 0) for centre in (0.05, 0.15, 0.25, 0.35)]

    def dynamics(t: Any, x: Any, u: Any, v: Any) -> Any:
        transfer = sum(u[i] * zone for i, zone in enumerate(zones))
        return 30 * inner(grad(x), grad(v)) * dx + transfer * (x - 30) * v * ds(4)

    def cost(t: Any, x: Any, u: Any) -> Any:
        return ((x - (1000 - 0.5 * t - 500 * along)) ** 2 + 1e-4 * inner(u, u)) * dx

    control = fg.Actuators(4, lower=20, upper=1500)
    return fg.Problem(mesh, dynamics, cost, capacity=5e6, initial=1100, control=control)


def rim_heated(mesh: Any) -> fg.Problem:
    """A plate that is to get warm through its rim, and nowhere too hot."""
    along, _ = SpatialCoordinate(mesh)
    return fg.Problem(
        mesh,
        lambda t, x, u, v: 0.1 * inner(grad(x), grad(v)) * dx - u * v * ds,
        lambda t, x, u: (x - 1 - 0.5 * sin(2 * along)) ** 2 * dx(degree=2) + 1e-2 * u**2 * ds,
        control=fg.Boundary(),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=1.2)],
    )


def uniform(mesh: Any, steps: int, horizon: float = HORIZON, hold: int = 1) -> fg.Grid:
    """The control is held for so many steps."""
    times = np.linspace(0, horizon, steps + 1)
    return fg.Grid(mesh, times, control_times=times[::hold] if hold > 1 else None)


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    result = job()
    return perf_counter() - began, result


def best_of(repeats: int, *jobs: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each job's shortest time and its result. Jobs take turns, so that drift hits all alike."""
    rounds = [[timed(job) for job in jobs] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def in_new_process(*arguments: Any, ranks: int = 1) -> dict[str, Any]:
    """Run worker.py, for measurements that need fresh memory or several ranks."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [
        *launcher,
        sys.executable,
        str(Path(__file__).with_name("worker.py")),
        *map(str, arguments),
    ]
    # os.environ predates MPI's start in this process, whose variables would confuse a new job.
    done = subprocess.run(command, env=os.environ, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def report(what: str, figure: float, relation: str, target: float | None, detail: str) -> None:
    if target is None:
        print(f"       {what}: {figure:.3g}; {detail}", flush=True)
        return
    met = figure <= target if relation == "<=" else figure >= target
    verdict = "met   " if met else "MISSED"
    print(f"{verdict} {what}: {figure:.3g} (target {relation} {target:g}); {detail}", flush=True)


def growth(name: str, small: dict[str, float], large: dict[str, float], *allowed: float) -> None:
    """Of the time, and then of the memory."""
    for (quantity, unit), most in zip((("seconds", "s"), ("memory", "MB")), allowed, strict=False):
        a, b = small[quantity], large[quantity]
        report(f"{quantity}, {name}", b / a, "<=", most, f"{a:.3g} {unit}, {b:.3g} {unit}")
