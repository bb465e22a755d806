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
from firedrake import Constant, MeshHierarchy, dx, grad, inner

import firegoee as fg
from firegoee.models import paper

ALPHA, HORIZON = 1e-3, 10.0


def refined_mesh(refinements: int) -> Any:
    return MeshHierarchy(paper.coarse_mesh(), refinements)[-1]


def heat(mesh: Any) -> fg.Problem:
    """The paper's heat problem, written anew on `mesh`."""
    target, alpha = paper.static_target(mesh), Constant(ALPHA)
    return fg.Problem(
        mesh,
        lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) - u * v) * dx,
        lambda t, x, u: 0.5 * (x - target) ** 2 * dx(degree=2) + 0.5 * alpha * u**2 * dx,
        dirichlet={"on_boundary": 0},
    )


def uniform(mesh: Any, steps: int) -> fg.Grid:
    return fg.Grid(mesh, np.linspace(0, HORIZON, steps + 1))


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    result = job()
    return perf_counter() - began, result


def best_of(repeats: int, *jobs: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each job's shortest time and its result. Jobs take turns, so that drift hits all alike."""
    rounds = [[timed(job) for job in jobs] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def in_new_process(*arguments: Any, ranks: int = 1) -> dict[str, float]:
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


def report(what: str, figure: float, relation: str, target: float, detail: str) -> None:
    met = figure <= target if relation == "<=" else figure >= target
    verdict = "met   " if met else "MISSED"
    print(f"{verdict} {what}: {figure:.3g} (target {relation} {target:g}); {detail}", flush=True)
