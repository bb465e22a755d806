"""The default controller on the corpus's problems with active limits on the state.

Each is made a rod of 20 cells. The plant has the same model on a mesh four times finer.

Usage: python3 benchmarks/assurance.py [SEED...]
"""

import signal
import sys
import warnings
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import best_of, report

import firegoee as fg

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import corpus
import judge

COUNT, STEPS = 40, 8
PLANT, FINER_PLANT = (2, 20), (5, 400)  # refinements and substeps
ALLOWED = 1.5  # tolerances
WORTH_REPEATING = 30  # seconds; a shorter loop may have spent much of them compiling
PATIENCE = 90  # seconds, after which a loop is ended and counts as a failure
CARELESS = 1e6  # a tolerance that asks for no caution, in the state's unit


class Outcome(NamedTuple):
    """Of one loop. `passed` is the most by a trusted step, in tolerances."""

    passed: float
    passed_on_finer_plant: float
    trusted: float
    median: float  # of the warm steps, in cold solves by Ipopt
    longest: float  # in medians
    caution: float  # the share that it adds to the cost


def rod(seed: int) -> corpus.Draw:
    return corpus.draw(seed)._replace(dimension=1, cells=20, steps=40, time_degree=0)


def loop(drawn: corpus.Draw, plant: tuple[int, int], tolerance: float | None = None) -> fg.Run:
    """Over one horizon, with a hold of one step if the problem has holds."""
    problem, grid = corpus.problem_and_grid(drawn, tolerance)
    horizon = grid.times[-1]
    hold = horizon / STEPS if drawn.hold > 1 else None
    controller = fg.Controller(problem, horizon, horizon / STEPS, hold=hold)
    simulated = fg.Plant(problem, refinements=plant[0], substeps=plant[1], time_degree=1)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(PATIENCE)
    try:
        with warnings.catch_warnings(action="ignore"):
            return fg.closed_loop(controller, simulated, STEPS)
    except KeyboardInterrupt:
        if signal.alarm(0):  # it was the user's
            raise
        raise TimeoutError(f"over {PATIENCE} s") from None
    finally:
        signal.alarm(0)


def seeds() -> Iterator[int]:
    """Those with a hard limit on the state that can be kept, and that changes the plan."""
    for seed in count():
        drawn = rod(seed)._replace(steps=STEPS)
        if drawn.limit in ("ceiling", "band", "wall", "floor"):
            limited, free = (
                judge.by_ipopt(each)() for each in (drawn, drawn._replace(limit="no limit"))
            )
            if np.isfinite(limited) and not limited <= 1.02 * free:
                yield seed


def _passed(run: fg.Run) -> float:
    steps = [step for step in run.steps if step.trusted]
    passes = [-s.margins[name] / each.tolerance for s in steps for name, each in s.limits.items()]
    return max(passes, default=-np.inf)


def outcome(drawn: corpus.Draw) -> Outcome:
    run, ((unit, _),) = loop(drawn, PLANT), best_of(2, judge.by_ipopt(drawn))
    if is_short := sum(step.seconds for step in run.steps[1:]) < WORTH_REPEATING:
        run = loop(drawn, PLANT)
    is_tightened = any(each.tightening for step in run.steps for each in step.limits.values())
    careless = loop(drawn, PLANT, CARELESS) if is_tightened and is_short else run
    passed, seconds = _passed(run), [step.seconds for step in run.steps[1:]]
    return Outcome(
        passed,
        _passed(loop(drawn, FINER_PLANT)) if passed > ALLOWED else passed,
        float(np.mean([step.trusted for step in run.steps])),
        float(np.median(seconds)) / unit,
        max(seconds) / float(np.median(seconds)),
        run.cost / careless.cost - 1,
    )


def assurance(chosen: list[int] | None = None) -> None:
    rows, failures = {}, []
    for seed in chosen or islice(seeds(), COUNT):
        try:
            rows[seed] = outcome(rod(seed))
            figures = ", ".join(f"{name} {x:.3g}" for name, x in rows[seed]._asdict().items())
            print(f"       {seed}, {rod(seed).family}: {figures}", flush=True)
        except (fg.SolverError, TimeoutError) as error:
            print(f"       {seed}, {rod(seed)}: {error}", flush=True)
            failures.append(seed)
    table = dict(zip(Outcome._fields, np.transpose(list(rows.values())), strict=True))

    def worst(what: str, name: str, target: float) -> None:
        beyond = np.array(list(rows))[table[name] > target].tolist()
        report(what, table[name].max(), "<=", target, f"beyond it: seeds {beyond}")

    report(
        "loops that fail, or take too long",
        len(failures),
        "<=",
        0,
        f"seeds {failures}; {len(rows)} finish",
    )
    worst("most that a trusted step passes a limit, in tolerances", "passed", ALLOWED)
    worst("the same, with a finer plant for those", "passed_on_finer_plant", ALLOWED)
    report("share of trusted steps", table["trusted"].mean(), ">=", 0.95, f"{STEPS} in each loop")
    detail = f"at worst {table['median'].max():.3g}"
    report("median warm step / Ipopt's cold solve", np.median(table["median"]), "<=", 5, detail)
    worst("a loop's longest warm step / its median", "longest", 5)
    added = table["caution"][table["caution"] != 0]
    detail = f"in the {len(added)} short loops that tighten, at most {added.max(initial=0):.3g}"
    report("median share that caution adds to the cost", np.median(added), "<=", None, detail)


if __name__ == "__main__":
    assurance(list(map(int, sys.argv[1:])))
