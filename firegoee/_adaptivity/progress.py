"""A live line that shows how far the adaptive loop, or a closed loop, has come."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from firegoee._adaptivity.records import Cycle
from firegoee._parallel import is_root


class Reporter:
    def __init__(self, progress: Progress, steps: int | None) -> None:
        self._progress, self._steps = progress, steps
        self._task = progress.add_task("compiling and solving", total=steps, step="")

    def step(self, index: int) -> None:
        self._progress.update(self._task, completed=index, step=f"step {index + 1}/{self._steps}")

    def cycle(self, cycle: Cycle) -> None:
        error = abs(cycle.time_error) + abs(cycle.space_error)
        text = f"{cycle.times} times, {cycle.dofs} unknowns, error {error:.1e}"
        self._progress.update(self._task, description=text)


@contextmanager
def live_progress(wanted: bool, steps: int | None = None) -> Iterator[Reporter]:
    """It goes to standard error if that is a terminal, or to a notebook."""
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
        disable=not (wanted and (console.is_terminal or console.is_jupyter) and is_root()),
    ) as bar:
        yield Reporter(bar, steps)
