"""Our time over a peer's, on the same discrete problem and with the same cost."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from baselines import Matrices
from common import best_of, heat, quasilinear, refined_mesh, report, timed, uniform
from firedrake import Function, FunctionSpace

import firegoee as fg

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import limited


def compare(name: str, allowed: float | None, ours: Any, *theirs: peers.Job) -> None:
    """With the fastest of `theirs`. `ours` makes a new problem and its grid."""
    fg.solve(*ours())  # compiles the kernels
    first, job = min(((timed(job)[0], job) for job in theirs), key=lambda pair: pair[0])
    inputs = [ours() for _ in range(5 if first < 3 else 1)]
    for problem, grid in inputs:  # building the model is timed for nobody
        fg.solve(problem, fg.Grid(problem.mesh, grid.times[:2] / 2))
    (a, cost), (b, other) = best_of(len(inputs), lambda: fg.solve(*inputs.pop()).cost, job)
    assert np.isclose(cost, other, rtol=1e-6), (cost, other)
    report(name, a / b, "<=", allowed, f"{a:.3g} s, {b:.3g} s")


def solves() -> None:
    for level, allowed in ((2, 0.5), (3, 0.05)):
        mesh = refined_mesh(level)
        matrices, size = Matrices(mesh, 40), f"{mesh.num_vertices()} vertices"
        for name, bounds in (("heat", {}), ("bounded heat", {"lower": 0, "upper": 20})):
            jobs = (peers.heat_by_piqp(matrices, kind, **bounds) for kind in peers.KKT_SOLVERS)
            ours = partial(_on, mesh, partial(heat, **bounds))
            compare(f"{name} / PIQP, {size}", allowed, ours, *jobs)
    for level, allowed in ((1, 1), (2, 0.15)):
        mesh = refined_mesh(level)
        for peer, target in (("Ipopt", allowed), ("Fatrop", None)):
            name = f"quasilinear / {peer}, {mesh.num_vertices()} vertices"
            compare(name, target, partial(_on, mesh, quasilinear), peers.quasilinear(mesh, peer))
    ours = partial(_on, limited.mesh(30), lambda mesh: limited.rod(limited.hot_spot()), 1200)
    compare("rod with a limit / Ipopt", 1, ours, peers.rod("Ipopt", hot_spot=205))
    ours = partial(_on, limited.mesh(30), lambda mesh: limited.rod(radiation=1e-5), 1200)
    for peer in peers.NLP_SOLVERS:
        compare(f"rod with radiation / {peer}", None, ours, peers.rod(peer, radiation=1e-5))


def _on(mesh: Any, make: Any, *horizon: float) -> tuple[fg.Problem, fg.Grid]:
    return make(mesh), uniform(mesh, 40, *horizon)


def steps() -> None:
    """Medians over a closed loop, in which both are given the same states."""
    for radiation, allowed in ((0, 0.15), (1e-5, 0.3)):
        problem, theirs = limited.rod(radiation=radiation), peers.rod_by_do_mpc(radiation)
        controller = fg.Controller(problem, 1200, 30, grid=limited.grid(problem), refine="none")
        field = Function(FunctionSpace(problem.mesh, "CG", 1))
        order = np.argsort(problem.mesh.coordinates.dat.data_ro)
        state, seconds = np.full(31, 20.0), []
        for t in range(0, 1200, 30):
            field.dat.data[order] = state
            a, feedback = timed(partial(controller.step, t, field))
            b, (cost, state) = timed(partial(theirs, state))
            assert np.isclose(feedback.result.solution.cost, cost, rtol=1e-6)
            seconds.append((a, b))
        a, b = np.median(seconds, axis=0)
        name = f"MPC step / do-mpc, rod{' with radiation' if radiation else ''}"
        report(name, a / b, "<=", allowed, f"{1e3 * a:.0f} ms, {1e3 * b:.0f} ms")
