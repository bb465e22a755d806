"""One measurement in a process of its own. It prints a JSON object."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import cube, heat, rim_heated, sprays, timed, uniform
from firedrake import COMM_WORLD, Constant, RectangleMesh, dx, grad, inner

import firegoee as fg


def megabytes(field: str = "VmRSS") -> float:
    """Resident memory now, or with "VmHWM" at its peak."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def _rectangle(cells: int) -> Any:
    return RectangleMesh(3 * cells, cells, 3.0, 1.0, diagonal="crossed")


# Each makes a problem with this many cells across, and has a horizon.
PROBLEMS = {
    "heat": (lambda cells: heat(_rectangle(cells)), 10),
    "bounded": (lambda cells: heat(_rectangle(cells), lower=0, upper=20), 10),
    "sprays": (sprays, 600),
    "held": (lambda cells: heat(_rectangle(cells), rate_cost=1e-3, previous=0), 10),
    "limited": (lambda cells: rim_heated(_rectangle(cells)), 2),
    "cube": (cube, 2),
}


def solve(name: str, cells: int, steps: int, repeats: int, estimates: int = 0) -> dict[str, float]:
    fg.Grid  # noqa: B018 - completes the import
    idle, (make, horizon), goal = megabytes(), PROBLEMS[name], fg.FullCost()
    small = make(2)
    fg.estimate(fg.solve(small, uniform(small.mesh, 2, horizon)), goal)
    times = []
    for _ in range(repeats):
        problem, solution = make(cells), None
        grid = uniform(problem.mesh, steps, horizon, hold=4 if name == "held" else 1)
        seconds, solution = timed(partial(fg.solve, problem, grid))
        times.append(seconds)
    estimating = timed(partial(fg.estimate, solution, goal))[0] if estimates else 0
    peak = megabytes("VmHWM")
    return {
        "seconds": min(times),
        "estimating": estimating,
        "cost": solution.cost,
        "dofs": solution.grid.dofs,
        "peak": peak,
        "memory": peak - idle,
    }


def observe(cells: int) -> dict[str, float]:
    """Updates on a plate with six sensors and an unknown loss."""
    places = {f"{x}, {y}": (x, y) for x in (0.5, 1.5, 2.5) for y in (0.3, 0.7)}

    def updates(cells: int) -> float:
        loss = Constant(1)
        problem = fg.Problem(
            _rectangle(cells),
            lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) + (loss * x - u[0]) * v) * dx,
            lambda t, x, u: (x**2 + u[0] ** 2) * dx,
            control=fg.Actuators(1),
        )
        sensors = fg.Sensors(places, noise=0.1)
        observer = fg.Observer(problem, sensors, spread=1, unknown={loss: 0.5}, substeps=10)
        steps = (partial(observer.update, t, [1 - np.exp(-t)] * 6, [1]) for t in range(1, 6))
        return min(timed(step)[0] for step in steps)

    updates(2)
    idle = megabytes()
    return {"seconds": updates(cells), "memory": megabytes("VmHWM") - idle}


def endurance(steps: int, own_loop: int) -> dict[str, float]:
    from firegoee.models import boundary

    memory: list[float] = []
    controller = fg.Controller(boundary.problem, 10, 0.25, max_dofs=3000)
    plant = fg.Plant(boundary.problem, refinements=4, substeps=5)
    if own_loop:  # with Firedrake Functions going in and coming out
        for _ in range(steps):
            feedback = controller.step(plant.time, plant.state)
            feedback(plant.time)
            plant.advance(feedback)
            memory.append(megabytes())
    else:
        fg.closed_loop(controller, plant, steps, after_step=lambda _: memory.append(megabytes()))
    return {"early": memory[19], "late": memory[-1]}


def part(job: str, *arguments: Any) -> dict[str, Any]:
    import reduction  # needs Gmsh

    return getattr(reduction, job)(*arguments) | {"peak": megabytes("VmHWM")}


if __name__ == "__main__":
    job = {"solve": solve, "observe": observe, "endurance": endurance, "part": part}[sys.argv[1]]
    result = job(*(int(each) if each.isdigit() else each for each in sys.argv[2:]))
    if COMM_WORLD.rank == 0:
        print(json.dumps(result))
