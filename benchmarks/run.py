"""Measure the speed and memory targets, as ratios within one run.

Usage: python3 benchmarks/run.py [NAME...]
Names: solves, steps, dependability, assurance, claims, order, solve, scaling, bounds, limits,
cubes, ranks, warm, payoff, deadline, observer, endurance, fitting, gradients, reduction
"""

import sys

import assurance
import closed_loops
import comparisons
import dependability
import numpy as np
import real_time
import reduction
import sensitivities
from baselines import Matrices, floor, stock
from claims import claims, order
from common import best_of, growth, heat, in_new_process, refined_mesh, report, timed, uniform

import firegoee as fg


def solve() -> None:
    for refinements, allowed in ((3, 8), (5, 2)):
        solve_on(refinements, allowed)


def solve_on(refinements: int, allowed: float) -> None:
    mesh, goal = refined_mesh(refinements), fg.TruncatedCost(0.5)
    matrices, name = Matrices(mesh, 40), f"{mesh.num_vertices()} vertices"

    def ours() -> fg.Solution:
        return fg.solve(heat(mesh), uniform(mesh, 40))

    fg.estimate(ours(), goal)  # compiles the kernels
    (solving, solution), (bare, cost) = best_of(5, ours, lambda: floor(matrices))
    assert np.isclose(cost, solution.cost, rtol=1e-8)
    report(
        f"solve / floor, {name}", solving / bare, "<=", allowed, f"{solving:.3f} s, {bare:.3f} s"
    )
    estimating = min(timed(lambda s=s: fg.estimate(s, goal))[0] for s in (ours() for _ in range(3)))
    report(f"estimate / solve, {name}", estimating / solving, "<=", 3, f"{estimating:.3f} s")
    if refinements == 3:
        seconds, cost, iterations = stock(mesh, matrices)
        assert np.isclose(cost, solution.cost, rtol=1e-6)
        detail = f"{seconds:.0f} s for {iterations} CG iterations, extrapolated"
        report(f"stock / solve, {name}", seconds / solving, ">=", 500, detail)


def scaling() -> None:
    for name, small, large in (
        ("intervals, 40 to 400", (16, 40), (16, 400)),
        ("intervals, 160 to 1600", (8, 160), (8, 1600)),
        ("vertices, 1601 to 15,505", (16, 40), (51, 40)),
    ):
        growth(
            name, *(in_new_process("solve", "heat", *size, 3) for size in (small, large)), 15, 12
        )
    huge = in_new_process("solve", "heat", 32, 160, 1)
    detail = f"{huge['dofs']} unknowns in {huge['seconds']:.1f} s"
    report("peak GB, a million unknowns", huge["peak"] / 1e3, "<=", 4, detail)


def bounds() -> None:
    for name, cells, more in (("bounded", 8, 26), ("sprays", 10, 33)):
        small, *larger = (
            in_new_process("solve", name, *size, 2)
            for size in ((cells, 40), (more, 40), (cells, 400))
        )
        for what, large in zip(("vertices", "intervals"), larger, strict=True):
            growth(f"{name}, {what}, {small['dofs']} to {large['dofs']} unknowns", small, large, 15)


def limits() -> None:
    for name, what, sizes in (
        ("held", "intervals", ((8, 40), (8, 400))),
        ("limited", "vertices", ((8, 20), (26, 20))),
    ):
        small, large = (in_new_process("solve", name, *size, 2) for size in sizes)
        growth(f"{name}, {what}, {small['dofs']} to {large['dofs']} unknowns", small, large, 15)


def cubes() -> None:
    small, middle, large = (
        in_new_process("solve", "cube", n, 20, 1, int(n > 18)) for n in (16, 18, 36)
    )
    growth("cube, 4913 to 50,653 vertices", small, large, 20)
    for run, allowed in ((middle, 1.5), (large, 8)):
        detail = f"{run['seconds']:.0f} s to solve, {run['estimating']:.0f} s to estimate"
        report(f"peak GB, cube, {run['dofs']} unknowns", run["peak"] / 1e3, "<=", allowed, detail)


def ranks() -> None:
    one, two = (in_new_process("solve", "heat", 32, 160, 3, ranks=count) for count in (1, 2))
    assert np.isclose(one["cost"], two["cost"], rtol=1e-8)
    detail = f"{one['seconds']:.2f} s, {two['seconds']:.2f} s on {one['dofs']} unknowns"
    report("one rank / two ranks", one["seconds"] / two["seconds"], ">=", 1.5, detail)


def endurance() -> None:
    for own_loop, name in enumerate(("closed_loop", "own loop")):
        early, late = in_new_process("endurance", 200, own_loop).values()
        report(
            f"memory, step 200 / step 20, {name}",
            late / early,
            "<=",
            1.1,
            f"{early:.0f} MB, {late:.0f} MB",
        )


BENCHMARKS = {
    job.__name__: job
    for job in (
        comparisons.solves,
        comparisons.steps,
        dependability.dependability,
        assurance.assurance,
        claims,
        order,
        solve,
        scaling,
        bounds,
        limits,
        cubes,
        ranks,
        closed_loops.warm,
        closed_loops.payoff,
        real_time.deadline,
        real_time.observer,
        endurance,
        sensitivities.fitting,
        sensitivities.gradients,
        reduction.reduction,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark: {', '.join(unknown)}\n{__doc__}")
    for chosen in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[chosen]()
