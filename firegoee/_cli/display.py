"""The final tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from firegoee._adaptivity.records import Adaptation
from firegoee._records import Run, Step, control_names

_TRUST = {True: "yes", False: "no", None: "-"}


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=140).print(table)


def _errors(record: Any) -> list[str]:
    return ["-" if e is None else f"{e:+.1e}" for e in (record.time_error, record.space_error)]


def _worst_limit(step: Step) -> list[str]:
    """The error and the tightening of the one that comes nearest to its tolerance."""
    if not step.limits:
        return ["-", "-"]
    worst = max(
        step.limits.values(),
        key=lambda each: (not each.assured, (each.excess or 0) / each.tolerance),
    )
    return ["-" if worst.error is None else f"{worst.error:.2g}", f"{worst.tightening:.2g}"]


def _basis(step: Step) -> list[str]:
    modes, error = step.reduction and step.reduction.modes, step.reduction_error
    return ["-" if error is None or not modes else f"{error:+.1e}", str(modes or "full")]


def show_run(run: Run) -> None:
    has_limits = any(step.limits for step in run.steps)
    is_reduced = any(step.reduction for step in run.steps)
    errors = ["time error", "space error", *["basis error", "modes"] * is_reduced]
    errors += [*["limit error", "tightened"] * has_limits, "trusted"]
    _table(
        ("t", "cost", "times", "unknowns", *errors, "stopped at", "seconds"),
        (
            (
                f"{s.start:g}",
                f"{s.cost:.6g}",
                len(s.times),
                sum(s.dofs),
                *_errors(s),
                *_basis(s) * is_reduced,
                *_worst_limit(s) * has_limits,
                _TRUST[s.trusted],
                "interrupted" if s.stopped == "deadline" and s.converged is False else s.stopped,
                f"{s.seconds:.2f}",
            )
            for s in run.steps
        ),
    )
    print(f"Closed-loop cost: {run.cost:.6g}")
    for name in dict.fromkeys(name for step in run.steps for name in step.margins):
        margin, start = min((s.margins[name], s.start) for s in run.steps if name in s.margins)
        if name not in control_names(run.steps[-1]):
            print(f"Least margin of {name}: {margin:.3g}, in the step from t = {start:g}")
    for name in dict.fromkeys(name for step in run.steps for name in step.limits):
        starts = [
            f"{s.start:g}" for s in run.steps if name in s.limits and not s.limits[name].assured
        ]
        if starts:
            print(f"Not assured: {name}, in the steps from t = {', '.join(starts)}")
    reasons = Counter(s.reduction.reason for s in run.steps if s.reduction and s.reduction.reason)
    for reason, count in reasons.items():
        print(f"Solved in full, in {count} of the steps: {reason}")
    for name, count in Counter(name for step in run.steps for name in step.rejected).items():
        print(f"Left out: {count} of the readings of {name}")
    for name, (value, deviation, _) in run.steps[-1].parameters.items():
        print(f"Estimate of {name}: {value:.6g} ± {deviation:.2g}")


def show_adaptation(result: Adaptation) -> None:
    _table(
        ("refined", "times", "unknowns", "cost", "goal", "time error", "space error", "seconds"),
        (
            (
                c.refined or "-",
                c.times,
                c.dofs,
                f"{c.cost:.6g}",
                f"{c.value:.6g}",
                *_errors(c),
                f"{c.seconds:.2f}",
            )
            for c in result.history
        ),
    )
    estimate = result.estimate
    print(result.message)
    for name, (tolerance, error, tightening, *_) in result.limits.items():
        if error is not None:
            figures = f"error {error:.2g}, tightened by {tightening:.2g}, tolerance {tolerance:.2g}"
            print(f"Limit {name}: {figures}")
    print(
        f"{estimate.goal} = {estimate.value:.6g}, with an estimated error of {estimate.error:+.1e}"
    )
