"""The corpus of tests/corpus.py against Ipopt: the same costs, and a performance profile.

Usage: python3 benchmarks/dependability.py [SEED...]
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import best_of, report, timed
from matplotlib.figure import Figure

import firegoee as fg

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import corpus
import judge

COUNT, AGREEMENT = 200, 1e-5
WORTH_REPEATING = 2.0  # seconds; a shorter run may be mostly a pause of the garbage collector


class Outcome(NamedTuple):
    """The cost is NaN where the solver failed."""

    seconds: float
    cost: float


def _ours(drawn: corpus.Draw, problem: fg.Problem, grid: fg.Grid) -> float:
    try:
        return fg.solve(problem, grid).cost / drawn.units["cost"]
    except fg.SolverError:
        return np.nan


def outcomes(drawn: corpus.Draw) -> list[Outcome]:
    """Ours and Ipopt's. Building the model is timed for nobody."""
    problem, grid = corpus.problem_and_grid(drawn)
    _ours(drawn, problem, fg.Grid(problem.mesh, grid.times[:2] / 2))
    jobs = partial(_ours, drawn, problem, grid), judge.by_ipopt(drawn)
    firsts = list(map(timed, jobs))
    if max(seconds for seconds, _ in firsts) > WORTH_REPEATING:
        return [Outcome(*each) for each in firsts]
    return [Outcome(*min(pair)) for pair in zip(firsts, best_of(2, *jobs), strict=True)]


def is_local_minimum(drawn: corpus.Draw) -> bool:
    """Whether Ipopt, started at our solution, finds nothing lower."""
    solution = fg.solve(*corpus.problem_and_grid(drawn))
    theirs = judge.by_ipopt(drawn, near=solution)()
    return bool(np.isclose(solution.cost / drawn.units["cost"], theirs, AGREEMENT, 0))


def dependability(seeds: list[int] | None = None) -> None:
    rows, failures = [], 0
    for seed in seeds or range(COUNT):
        ours, theirs = row = outcomes(drawn := corpus.draw(seed))
        rows.append(row)
        is_worse = np.isfinite(theirs.cost) and not ours.cost <= theirs.cost * (1 + AGREEMENT)
        is_local = is_worse and np.isfinite(ours.cost) and is_local_minimum(drawn)
        failures += is_worse and not is_local
        if seeds or is_worse:
            both = f"{ours.cost:.8g}, and Ipopt {theirs.cost:.8g}"
            print(f"       {seed}, {drawn}: {both}{'; a local minimum' if is_local else ''}")
    seconds, costs = np.transpose(rows)
    judged, is_solved = np.isfinite(costs[1]), np.isfinite(costs)
    detail = f"of {len(rows)}, Ipopt solves {judged.sum()} and we {is_solved[0].sum()}"
    report("failures, and higher costs that are no local minima", failures, "<=", 0, detail)
    ratios = (seconds[0] / seconds[1])[judged]
    detail = "in all {:.0f} s, {:.0f} s".format(*seconds[:, judged].sum(axis=1))
    report("time / Ipopt's, median", np.median(ratios), "<=", 1, detail)
    worst = np.array(seeds or range(COUNT))[judged][ratios.argmax()]
    report("time / Ipopt's, worst", ratios.max(), "<=", 5, f"seed {worst}")
    Path("output").mkdir(exist_ok=True)
    profile(np.where(is_solved, seconds, np.inf)[:, is_solved.any(axis=0)]).savefig(
        "output/profile.png", dpi=110
    )


def profile(seconds: np.ndarray) -> Figure:
    """Dolan and Moré's, Math. Program. 91, 2002."""
    figure, factors = Figure(figsize=(6, 3.4), layout="constrained"), np.geomspace(1, 64, 400)
    axes = figure.subplots()
    for name, ratios in zip(("firegoee", "Ipopt"), seconds / seconds.min(axis=0), strict=True):
        axes.step(factors, (ratios <= factors[:, None]).mean(axis=1), where="post", label=name)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, 64), ylim=(0, 1.02), ylabel="Share of the problems solved")
    axes.set_xlabel("Time allowed, as a multiple of the faster solver's")
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)
    return figure


if __name__ == "__main__":
    dependability(list(map(int, sys.argv[1:])))
