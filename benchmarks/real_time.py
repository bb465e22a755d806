"""The demo `heated_part` against the clock."""

import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import growth, in_new_process, report, timed
from firedrake import Constant, dx

import firegoee as fg

DEMO = Path(__file__).parents[1] / "demos/heated_part.py"


def loop(steps: int, deadline: float | None = None) -> dict[str, Any]:
    demo = runpy.run_path(str(DEMO))
    controller = fg.Controller(
        demo["problem"], 200, 20, hold=20, time_degree=1, max_dofs=4000, deadline=deadline
    )
    part, powers, rows = demo["RealPart"](), None, []
    for t in range(0, 20 * steps, 20):
        observing, state = timed(partial(demo["observer"].update, t, part.read(), powers))
        controlling, feedback = timed(partial(controller.step, t, state))
        part.heat(powers := feedback.mean(), 20)
        rows.append((observing, controlling, not feedback.result.converged))
    columns = dict(zip(("updates", "steps", "interrupted"), np.transpose(rows), strict=True))
    return columns | {"part": part, "demo": demo}


def deadline() -> None:
    free = loop(100)
    allowed = 2 * np.median(free["steps"][1:])
    bound = loop(100, allowed)
    detail = (
        f"deadline {allowed:.2f} s; longest step {bound['steps'].max():.2f} s, and "
        f"{free['steps'][1:].max():.2f} s without; {bound['interrupted'].sum():.0f} interrupted; "
        f"cost {bound['part'].cost / free['part'].cost - 1:+.2%}; "
        f"hot spot {max(row[2] for row in bound['part'].log):.2f} °C"
    )
    report("steps of 100 within the deadline", (bound["steps"] <= allowed).sum(), ">=", 99, detail)


def observer() -> None:
    run = loop(30)
    update, step = (np.median(run[name][1:]) for name in ("updates", "steps"))
    report("update / controller's step", update / step, "<=", 1, f"{update:.2f} s, {step:.2f} s")

    # A moving horizon estimator would solve for a field, over at least a few readings.
    demo = run["demo"]
    mesh, model = demo["observer"].mesh, demo["problem"]
    window = fg.Problem(
        model.mesh,
        lambda t, x, u, v: model.dynamics(t, x, Constant([0, 0, 0]), v) - 1e4 * u * v * dx,
        lambda t, x, u: (x - 50) ** 2 * dx(demo["STEEL"]) + u**2 * dx,
        initial=20,
        capacity=2.4e6,
    )
    grid = fg.Grid(mesh, np.linspace(0, 100, 21), time_degree=1)
    fg.solve(window, fg.Grid(model.mesh, [0, 1]))  # compiles the kernels
    solving, _ = timed(partial(fg.solve, window, grid))
    report("update / one solve over five readings", update / solving, "<=", 1, f"{solving:.2f} s")
    small, large = (in_new_process("observe", cells) for cells in (16, 51))
    growth("observer, 1601 to 15,505 vertices", small, large, 15, 12)
