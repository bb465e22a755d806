"""What the adaptive loop claims on problems from outside the paper, beside the truth."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common import report, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import processes
import unfamiliar


def _show(name: str, share: float, case: unfamiliar.Case, job: Callable[[], Any]) -> None:
    seconds, result = timed(job)
    claimed, true = result.estimate.error, case.exact - result.estimate.value
    row = (
        f"`{name}`",
        f"{100 * share:g}%",
        result.stopped,
        *(f"{100 * error / abs(case.exact):+.2f}%" for error in (claimed, true)),
        len(result.history),
        f"{result.solution.grid.dofs:,}",
        f"{seconds:.1f}",
    )
    print("|", " | ".join(map(str, row)), "|", flush=True)


def claims() -> None:
    print("| Problem | Tolerance | Stopped | Claimed | True | Cycles | Unknowns | Seconds |")
    for make in unfamiliar.CASES:
        case = make()
        case.adapt(0.1)  # compiles the kernels
        is_fine = make in (unfamiliar.heated_end, unfamiliar.catalytic_rod)
        for share in (0.1, 0.02, 0.002)[: 2 + is_fine]:
            _show(make.__name__, share, case, partial(case.adapt, share))
    for make in processes.CASES:
        case = make()
        case.adapt(0.1, 1, max_dofs=400)
        _show(make.__name__, 0.01, case, partial(processes.by_default, case))


def order() -> None:
    for make, share, time_allowed in (
        (unfamiliar.heated_end, 0.002, 0.2),
        (unfamiliar.catalytic_rod, 0.002, 0.2),
        (unfamiliar.string, 0.02, 0.1),
    ):
        case, found = make(), []
        for degree in (0, 1):
            case.adapt(0.1, degree)  # compiles the kernels
            seconds, result = timed(partial(case.adapt, share, degree))
            assert abs(result.estimate.value / case.exact - 1) <= share
            found.append((seconds, result.solution.grid.dofs))
        for (old, new), what, allowed in zip(
            zip(*found, strict=True), ("seconds", "unknowns"), (time_allowed, 0.1), strict=True
        ):
            name = f"dG(1) / dG(0), {what}, {make.__name__}"
            report(name, new / old, "<=", allowed, f"{new:.5g}, {old:.5g}")
