"""The commands and their options."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import firegoee
from firegoee._cli import plugins
from firegoee._cli.process import execute

_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table.")


def _adaptive_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.argument("problem"),
        click.option(
            "--refine",
            type=click.Choice(["time", "space", "both", "none"]),
            default="both",
            show_default=True,
            help="What to adapt.",
        ),
        click.option(
            "--goal",
            type=click.Choice(["truncated", "full"]),
            default="truncated",
            show_default=True,
            help="Refine for the cost over [0, tau], or over the whole horizon.",
        ),
        click.option("--max-times", type=int, metavar="N", help="Budget of time points."),
        click.option("--max-dofs", type=int, metavar="N", help="Budget of state unknowns."),
        click.option("--tolerance", type=float, metavar="E", help="Stop at this estimated error."),
        click.option(
            "--rtol",
            type=float,
            metavar="R",
            help="Stop at this share of the goal's value.  [default: 0.01 with no other limit]",
        ),
        click.option(
            "--marking",
            type=click.Choice(["predictive", "paper"]),
            default="predictive",
            show_default=True,
            help="Refine time and space together, or by the paper's rule.",
        ),
        click.option(
            "--deadline", type=float, metavar="S", help="Seconds for each adaptive solve."
        ),
        click.option("--horizon", type=float, metavar="T", help="Length of the prediction."),
        click.option("--tau", type=float, metavar="T", help="Length of the part that is applied."),
        click.option("--end", type=float, metavar="T", help="The end of a batch."),
        click.option("--times", type=int, metavar="N", help="Time points of the starting grid."),
        click.option(
            "--refinements", type=int, metavar="N", help="Uniform refinements of its mesh."
        ),
        click.option(
            "--time-degree",
            type=int,
            metavar="0|1",
            help="Implicit Euler or dG(1), for controller and plant.  [default: 0]",
        ),
        click.option(
            "--hold", type=float, metavar="T", help="Change the control at its multiples."
        ),
        click.option(
            "--control-horizon", type=float, metavar="T", help="Do not change the control after it."
        ),
        click.option("--output", type=Path, metavar="DIR", help="Save the run and its plots here."),
        click.option("--overwrite", is_flag=True, help="Replace a run in the output folder."),
        click.option("--plots/--no-plots", default=True, help="Draw plots into the output folder."),
        _json,
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(firegoee.__version__, prog_name="firegoee")
def main() -> None:
    """Model predictive control of parabolic PDEs with goal-oriented error estimation.

    PROBLEM is a name from `firegoee list`, or a Python file that defines `problem`.
    """


@main.command()
@_adaptive_options
@click.option("--steps", type=int, metavar="N", help="MPC steps.  [default: 4, or all of a batch]")
@click.option(
    "--plant-refinements", type=int, metavar="N", help="Uniform refinements of the plant."
)
@click.option("--substeps", type=int, metavar="N", help="The plant's time steps per MPC step.")
@click.option(
    "--sample-time",
    type=float,
    metavar="T",
    help="Refine time no finer than this; 0 for no limit.  "
    "[default: the plant's substep; 0 with a tolerance or a hold]",
)
@click.option("--reduced", is_flag=True, help="Solve on a reduced basis, where that pays.")
@click.option(
    "--warm-start/--restart",
    default=True,
    help="Begin each step from the previous grid (the default), or from the coarsest.",
)
@click.option(
    "--on-failure",
    type=click.Choice(["stop", "continue"]),
    default="stop",
    show_default=True,
    help="When a solve fails: stop, or warn and apply the rest of the last plan.",
)
@click.option("--resume", is_flag=True, help="Continue the run in the output folder.")
def mpc(as_json: bool, **options: Any) -> None:
    """Control a simulated plant in closed loop."""
    execute("mpc", as_json, options)


@main.command()
@_adaptive_options
def solve(as_json: bool, **options: Any) -> None:
    """Solve the open-loop problem once, adaptively."""
    execute("solve", as_json, options)


@main.command()
@click.argument("problem")
@_json
def check(as_json: bool, **options: Any) -> None:
    """Check that a plugin is well formed."""
    execute("check", as_json, options)


@main.command()
@click.argument("problem")
@click.argument("log", type=Path)
@click.option(
    "--columns", metavar="NAMES", help="For a log with no header, in order: time,power,,tip"
)
@click.option("--time", metavar="NAME", help="The column with the time, if that is not plain.")
@click.option(
    "--time-unit",
    type=click.Choice(["ms", "s", "min", "h", "d"]),
    help="Convert the log's times from this unit to seconds.",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="Of day and month, likewise.")
@click.option("--refinements", type=int, metavar="N", help="Uniform refinements of the mesh.")
@click.option("--substeps", type=int, metavar="N", help="Time steps per row.  [default: as needed]")
@click.option(
    "--time-degree",
    type=int,
    metavar="0|1",
    default=1,
    show_default=True,
    help="Implicit Euler or dG(1).",
)
@click.option("--plot", type=Path, metavar="FILE", help="Draw data, model and residuals.")
@_json
def fit(as_json: bool, **options: Any) -> None:
    """Fit a plugin's unknowns to a log in a CSV file."""
    execute("fit", as_json, options)


@main.command()
@click.argument("directory", type=Path, metavar="DIR")
@_json
def plot(as_json: bool, **options: Any) -> None:
    """Draw the plots and the animation of a saved run."""
    execute("plot", as_json, options)


@main.command(name="list")
@_json
def list_problems(as_json: bool) -> None:
    """List the built-in and installed problems."""
    problems = {name: plugins.description(module) for name, module in plugins.registered().items()}
    if as_json:
        click.echo(json.dumps({"problems": problems}))
        return
    for name, description in problems.items():
        click.echo(f"{name:<{max(map(len, problems))}}  {description}")
