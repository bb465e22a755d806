"""Plots of closed loops."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._faces import core
from firegoee._mpc.ranges import Range
from firegoee._plots.charts import finished, labelled, stacked
from firegoee._records import Run, Step, control_names


def _lumped(run: Run) -> dict[str, int]:
    """Each one's component, by the name that its range has. No limit is recorded with it."""
    ranges = run.steps[-1].ranges if run.steps else {}
    matches = (re.fullmatch(r"x\[(\d+)\]", name) for name in ranges if ranges[name].margin is None)
    return {match[0]: int(match[1]) for match in matches if match}


def closed_loop(runs: Run | Mapping[str, Run]) -> Figure:
    """Plot each MPC step's running cost, unknowns and wall time, and the plant's lumped states.

    With a reduced basis it also shows the modes, which are zero for a step that was solved in full.

    Parameters
    ----------
    runs : Run
        A dict of them, by label, is compared in one figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> controller = fg.Controller(problem, horizon=2, tau=0.25, hold=0.25)
    >>> run = fg.closed_loop(controller, fg.Plant(problem), steps=3)
    >>> figure = fg.plots.closed_loop(run)
    """
    for run in labelled(runs).values():
        _checks.instance(run, Run, "This plot's argument", "the result of closed_loop or load")
    lumped = {name: i for run in labelled(runs).values() for name, i in _lumped(run).items()}
    is_reduced = any(step.reduction for run in labelled(runs).values() for step in run.steps)
    names = ["cost per step", "unknowns", "controller's seconds", *["modes"] * is_reduced]
    figure, panels = stacked(*names, *lumped)
    for label, run in labelled(runs).items():
        edges = [step.start for step in run.steps] + [run.steps[-1].end]
        for name, component in _lumped(run).items():
            values = [core(step).state[0, component] for step in run.steps]
            axes = panels[len(names) + list(lumped).index(name)]
            (curve,) = axes.plot(edges[1:], values)
            least, most = np.array([step.ranges[name][:2] for step in run.steps]).T
            axes.stairs(most, edges, baseline=least, color=curve.get_color(), fill=True, alpha=0.2)
        modes = [step.reduction.modes if step.reduction else 0 for step in run.steps]
        columns = [*np.array([(s.cost, sum(s.dofs), s.seconds) for s in run.steps]).T, modes]
        for axes, column in zip(panels[: len(names)], columns, strict=False):
            axes.stairs(column, edges, baseline=None, label=label, linewidth=1.5)
            axes.update_datalim([(edges[0], 0)])
            axes.autoscale_view()
    return finished(figure)


def limits(run: Run) -> Figure:
    """Plot the applied controls and the constrained quantities of a closed loop, with their limits.

    A band spans each step's least and greatest value. Actuators share a panel. Below a hard
    constraint's panel are its estimated error, its tightening and its tolerance.

    Parameters
    ----------
    run : Run

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> controller = fg.Controller(problem, horizon=2, tau=0.25, hold=0.25)
    >>> run = fg.closed_loop(controller, fg.Plant(problem), steps=3)
    >>> figure = fg.plots.limits(run)
    """
    _checks.instance(run, Run, "This plot's argument", "the result of closed_loop or load")
    steps = [step for step in run.steps if step.ranges]
    if not steps:
        raise InputError("This run has no record of its limits. Use a closed loop's.")
    edges = [step.start for step in steps] + [steps[-1].end]
    names = list(dict.fromkeys(name for step in steps for name in step.ranges))
    controls = control_names(steps[-1])
    groups = [[name] for name in names if name not in controls] + [controls]
    checked = {name for step in steps for name in step.limits}
    figure, panels = stacked(*[""] * (len(groups) + len(checked)))
    remaining = iter(panels)
    for group in groups:
        axes = next(remaining)
        axes.set_title("control" if group is controls else group[0], loc="left", parse_math=False)
        for row, name in enumerate(group):
            absent = [None] * len(Range._fields)
            table = np.array([step.ranges.get(name, absent) for step in steps], dtype=float).T
            least, most, lower, upper, margin = table
            colour = f"C{row}"
            if np.isfinite(least).sum() == 1 < len(steps):  # it holds at one time
                axes.plot(edges[1:], least, "o", color=colour)
                axes.plot(edges[1:], table[2:4].T, "_", color="black", markersize=20)
                axes.set_title("drawn at the end of the step that holds it", loc="right", size=9)
                continue
            axes.stairs(most, edges, baseline=least, color=colour, fill=True, alpha=0.2)
            curves = [(most, name), (least, None)]
            if (
                np.fmin(least - lower, upper - most)
                < margin - 0.01 * (np.nanmax(most) - np.nanmin(least))
            ).any():
                # The extremes and the limit are from other times or places, and would mislead.
                nearest = np.where(upper - most < least - lower, upper - margin, lower + margin)
                curves = [(np.where(np.isnan(lower), upper - margin, nearest), name)]
                axes.set_title("lines: where it is nearest its moving limit", loc="right", size=9)
            for curve, label in curves:
                axes.stairs(curve, edges, baseline=None, color=colour, lw=1.5, label=label)
            for bound in (lower, upper):
                if np.isfinite(bound).any():
                    axes.stairs(bound, edges, baseline=None, color="black", ls="--", lw=1)
        axes.use_sticky_edges = False
        if group[0] in checked:
            _assurance(next(remaining), steps, group[0], edges)
    if controls not in (["u"], ["u[0]"]):
        panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(controls) // 9)
    return figure


def _assurance(axes: Axes, steps: list[Step], name: str, edges: list[float]) -> None:
    """A step in which the constraint does not apply has no range for it."""
    records = [
        step.limits.get(name, [None, None, None, None, name not in step.ranges]) for step in steps
    ]
    table = np.array(records, dtype=float)
    tolerance, error, tightening, _, assured = table.T
    axes.stairs(tightening, edges, color="C1", fill=True, alpha=0.4, label="tightened by")
    axes.stairs(error, edges, baseline=None, color="C0", lw=1.5, label="estimated error")
    axes.stairs(tolerance, edges, baseline=None, color="black", ls=":", label="tolerance")
    for count, step in enumerate(np.flatnonzero(assured == 0)):
        label = None if count else "not assured"
        axes.axvspan(*edges[step : step + 2], color="C3", alpha=0.15, lw=0, label=label)
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def observer(run: Run) -> Figure:
    """Plot readings and estimates against the truth, and each unknown with two deviations.

    An unknown's true value is drawn only if the plant uses the same Constant.

    Parameters
    ----------
    run : Run
        Of a plant with sensors.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> controller = fg.Controller(problem, horizon=2, tau=0.25, hold=0.25)
    >>> plant = fg.Plant(problem, sensors=fg.Sensors({"tip": 1.0}, noise=0.01))
    >>> figure = fg.plots.observer(fg.closed_loop(controller, plant, steps=3))
    """
    _checks.instance(run, Run, "This plot's argument", "the result of closed_loop or load")
    if not (run.steps and run.steps[-1].readings):
        raise InputError("This run has no readings. Give the plant sensors.")
    steps, last = run.steps, run.steps[-1]
    times = [step.end for step in steps]
    titles = ["sensors", *last.parameters] + ["error of the estimated state"] * (
        last.state_error is not None
    )
    figure, panels = stacked(*[""] * len(titles))
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, loc="left", parse_math=False)
    lines = []
    for row, name in enumerate(last.readings):
        measured, true, estimated = np.array([s.readings[name] for s in steps], dtype=float).T
        lines += panels[0].plot(times, estimated, color=f"C{row}")
        panels[0].plot(times, measured, ".", color=f"C{row}")
        panels[0].plot(times, true, color="black", ls="--", lw=0.7)
    if left_out := [(s.end, s.readings[name].measured) for s in steps for name in s.rejected]:
        panels[0].plot(*np.transpose(left_out), "x", color="black")
    panels[0].set_title(
        "dots: read, crosses: left out, lines: estimated, dashed: true", loc="right", fontsize=9
    )
    if len(lines) <= 10:
        legend = panels[0].legend(
            lines, list(last.readings), loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    for axes, name in zip(panels[1:], last.parameters, strict=False):
        value, deviation, true = np.array([s.parameters[name] for s in steps], dtype=float).T
        axes.plot(times, value)
        axes.fill_between(times, value - 2 * deviation, value + 2 * deviation, alpha=0.2)
        axes.plot(times, true, color="black", ls="--", lw=0.7)
    if last.state_error is not None:
        panels[-1].semilogy(times, [step.state_error for step in steps])
    return figure


def costs(series: Mapping[str, Sequence[Run]], against: str = "dofs") -> Figure:
    """Plot the costs of closed loops against what their controllers spent.

    Parameters
    ----------
    series : dict
        Maps the label of each curve to a list of runs.
    against : "dofs", "times" or "seconds"
        The unknowns or time points of the largest step, or the total wall time.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> controller = fg.Controller(problem, horizon=2, tau=0.25, hold=0.25)
    >>> run = fg.closed_loop(controller, fg.Plant(problem), steps=3)
    >>> figure = fg.plots.costs({"adaptive": [run]}, against="seconds")
    """
    measures = {
        "dofs": ("unknowns", lambda run: max(sum(step.dofs) for step in run.steps)),
        "times": ("time points", lambda run: max(len(step.times) for step in run.steps)),
        "seconds": ("controller's seconds", lambda run: sum(step.seconds for step in run.steps)),
    }
    if against not in measures:
        raise InputError(f'`against` is {against!r}; use "dofs", "times" or "seconds".')
    xlabel, measure = measures[against]
    figure, (axes,) = stacked("closed-loop cost", xlabel=xlabel)
    figure.set_figheight(4)
    for label, runs in series.items():
        axes.plot([measure(run) for run in runs], [run.cost for run in runs], "o-", label=label)
    if against == "seconds":
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(figure)
