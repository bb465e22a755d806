"""Live progress and the final tables."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from firegoee import _parallel
from firegoee._adaptivity.loop import Adaptation, Cycle
from firegoee._mpc.run import Run


class Reporter:
    def __init__(self, progress: Progress, steps: int | None) -> None:
        self._progress, self._steps = progress, steps
        self._task = progress.add_task("compiling and solving", total=steps, step="")
        self._started = 0

    def before_step(self, t: float) -> None:
        self._started += 1
        label = f"step {self._started}/{self._steps}"
        self._progress.update(self._task, completed=self._started - 1, step=label)

    def cycle(self, cycle: Cycle) -> None:
        error = abs(cycle.time_error) + abs(cycle.space_error)
        text = f"{cycle.times} times, {cycle.dofs} unknowns, error {error:.1e}"
        self._progress.update(self._task, description=text)


@contextmanager
def progress(steps: int | None = None) -> Iterator[Reporter]:
    """A progress line on standard error, if that is a terminal."""
    console = Console(stderr=True)
    with Progress(
        SpinnerColumn(),
        TextColumn("{task.fields[step]}"),
        BarColumn(16),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (console.is_terminal and _parallel.is_root()),
    ) as bar:
        yield Reporter(bar, steps)


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=120).print(table)


def _errors(record: Any) -> list[str]:
    return ["-" if e is None else f"{e:+.1e}" for e in (record.time_error, record.space_error)]


def show_run(run: Run) -> None:
    _table(
        ("t", "cost", "times", "unknowns", "time error", "space error", "stopped at", "seconds"),
        (
            (
                f"{s.start:g}",
                f"{s.cost:.6g}",
                len(s.times),
                sum(s.dofs),
                *_errors(s),
                s.stopped,
                f"{s.seconds:.2f}",
            )
            for s in run.steps
        ),
    )
    print(f"Closed-loop cost: {run.cost:.6g}")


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
    print(
        f"{estimate.goal} = {estimate.value:.6g}, with an estimated error of {estimate.error:+.1e}"
    )
