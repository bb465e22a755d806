"""One measurement in a process of its own. It prints a JSON object."""

import json
import sys
from pathlib import Path

from common import best_of, heat, refined_mesh, uniform
from firedrake import COMM_WORLD, RectangleMesh

import firegoee as fg


def megabytes(field: str = "VmRSS") -> float:
    """Resident memory now, or with "VmHWM" at its peak."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def solve(cells_across: int, steps: int, repeats: int) -> dict[str, float]:
    fg.Grid  # noqa: B018 - completes the import
    idle = megabytes()
    small = refined_mesh(1)
    fg.solve(heat(small), uniform(small, 2))
    mesh = RectangleMesh(3 * cells_across, cells_across, 3.0, 1.0, diagonal="crossed")
    grid = uniform(mesh, steps)
    ((seconds, cost),) = best_of(repeats, lambda: fg.solve(heat(mesh), grid).cost)
    peak = megabytes("VmHWM")
    return {
        "seconds": seconds,
        "cost": cost,
        "dofs": grid.dofs,
        "peak": peak,
        "memory": peak - idle,
    }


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


if __name__ == "__main__":
    result = {"solve": solve, "endurance": endurance}[sys.argv[1]](*map(int, sys.argv[2:]))
    if COMM_WORLD.rank == 0:
        print(json.dumps(result))
