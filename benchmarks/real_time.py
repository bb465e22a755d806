"""The demo `heated_part` against the clock."""

import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import growth, in_new_process, report, timed
from firedrake import Constant, UnitSquareMesh, dx, grad, inner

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
    few, many = map(_camera, (400, 4000))
    report(
        "update, 400 to 4000 sensors",
        many[0] / few[0],
        "<=",
        15,
        f"{few[0]:.3f} s, {many[0]:.3f} s",
    )
    report("update at a jump / the one before", many[1] / many[0], "<=", 2, "with 4000 sensors")


def _camera(count: int) -> list[float]:
    """The seconds of an update before a source jumps, and of the one after."""
    source, random, x, seconds = Constant(0), np.random.default_rng(0), 0.0, []
    problem = fg.Problem(
        UnitSquareMesh(8, 8),
        lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) + (x - source - u[0]) * v) * dx,
        lambda t, x, u: (x**2 + u[0] ** 2) * dx,
        control=fg.Actuators(1),
    )
    pixels = fg.Sensors({str(i): random.random(2) for i in range(count)}, noise=0.01)
    kalman = fg.Observer(
        problem, pixels, spread=0.1, unknown={source: 1}, time_degree=1, substeps=2
    )
    for i, true in enumerate([0.5] * 5 + [1.5], 1):
        x = true + (x - true) * np.exp(-0.1)
        seconds.append(
            timed(partial(kalman.update, 0.1 * i, random.normal(x, 0.01, count), [0]))[0]
        )
    return seconds[-2:]
