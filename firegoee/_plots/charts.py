"""Plots of numbers over time, cycles or budgets."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from firegoee import _checks, _parallel
from firegoee._adaptivity.records import Adaptation
from firegoee._assembly.fields import Fields
from firegoee._errors import InputError
from firegoee._estimator.estimate import Estimate
from firegoee._faces import core
from firegoee._grid.grid import Grid
from firegoee._mpc.run import Run
from firegoee._optimisation.solution import Trajectory
from firegoee._plots.drawing import norm
from firegoee._storage.plans import SavedPlan


def _labelled(results: Any) -> dict[str | None, Any]:
    return dict(results) if isinstance(results, Mapping) else {None: results}


def _panels(*labels: str, xlabel: str = "time") -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7, 0.9 + 2.1 * len(labels)), layout="constrained")
    panels = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
    panels[-1].set_xlabel(xlabel)
    return figure, panels


def _finished(figure: Figure) -> Figure:
    if figure.axes[0].get_legend_handles_labels()[1]:
        figure.axes[0].legend()
    return figure


def _stairs(axes: Axes, times: np.ndarray, values: Any, label: str | None, row: int) -> None:
    """A value per interval, with a row of ticks at the time points."""
    axes.stairs(values, times, baseline=None, label=label, color=f"C{row}", linewidth=1.5)
    height = np.full(len(times), 0.03 + 0.05 * row)
    axes.plot(times, height, "|", color=f"C{row}", transform=axes.get_xaxis_transform(), mew=0.6)
    axes.margins(y=0.15)


def _part(result: Any, attribute: str, kinds: Any, wanted: str) -> Any:
    result = getattr(result, attribute) if isinstance(result, Adaptation) else result
    if not isinstance(result, kinds):
        raise InputError(f"This plot needs {wanted}, not {type(result).__name__}.")
    return result


def trajectory(result: Any) -> tuple[np.ndarray, list[Fields]]:
    result = _part(
        result, "solution", Trajectory | SavedPlan, "a Solution, Adaptation or saved plan"
    )
    if isinstance(result, SavedPlan):
        return result.times, list(core(result).fields.values())
    everything = range(len(result.grid.times) - 1)
    values = _parallel.fetch(core(result).fields, everything)
    return result.grid.times, [values[i] for i in everything]


def _norms(result: Any) -> tuple[np.ndarray, list[float], list[float]]:
    times, values = trajectory(result)
    states = [norm(v.mesh, v.state, v.mesh.cells) for v in values]
    return times, states, [norm(v.mesh, v.control, v.control_cells) for v in values]


def norms(results: Any) -> Figure:
    """L2 norms of state and control over time, with the time grid."""
    figure, panels = _panels(r"state $\|x\|$", r"control $\|u\|$")
    for row, (label, result) in enumerate(_labelled(results).items()):
        times, *curves = _norms(result)
        for axes, curve in zip(panels, curves, strict=True):
            _stairs(axes, times, curve, label, row)
    return _finished(figure)


def secondary(results: Any) -> Figure:
    """L2 norms of the secondary state v and control q at the intervals' right ends."""
    figure, panels = _panels(r"secondary state $\|v\|$", r"secondary control $\|q\|$")
    for label, result in _labelled(results).items():
        times, *curves = _norms(_part(result, "estimate", Estimate, "an Estimate").secondary)
        for axes, curve in zip(panels, curves, strict=True):
            axes.plot(times[1:], curve, label=label)
            _log_scale(axes, curve)
    return _finished(figure)


def _log_scale(axes: Axes, values: Any) -> None:
    if np.any(values):
        axes.set_yscale("log")


def indicators(results: Any) -> Figure:
    """The size of each interval's time and space error."""
    figure, panels = _panels(r"time indicator $|\eta_k|$", r"space indicator $|\eta_h|$")
    for row, (label, result) in enumerate(_labelled(results).items()):
        result = _part(
            result, "estimate", Estimate | SavedPlan, "an Estimate, Adaptation or saved plan"
        )
        times = getattr(result, "grid", result).times
        for axes, curve in zip(
            panels, (result.time_indicators, result.space_indicators), strict=True
        ):
            sizes = np.abs(curve)
            _stairs(axes, times, np.maximum(sizes, 1e-14 * sizes.max()), label, row)
            _log_scale(axes, sizes)
    return _finished(figure)


def unknowns(results: Any) -> Figure:
    """The space-time grid: each interval's number of state unknowns."""
    figure, (axes,) = _panels("unknowns per interval")
    for row, (label, result) in enumerate(_labelled(results).items()):
        result = _part(
            result, "solution", Grid | Trajectory | SavedPlan, "a Grid, or a result with one"
        )
        grid = getattr(result, "grid", result)
        _stairs(axes, grid.times, grid.interval_dofs, label, row)
    axes.set_yscale("log")
    return _finished(figure)


def convergence(result: Adaptation) -> Figure:
    """The estimated errors of the adaptive cycles against their unknowns."""
    _checks.instance(result, Adaptation, "This plot's argument", "the result of adapt")
    figure, (axes,) = _panels("estimated error", xlabel="unknowns")
    for name in ("time", "space"):
        errors = [abs(getattr(cycle, f"{name}_error")) for cycle in result.history]
        axes.loglog([cycle.dofs for cycle in result.history], errors, "o-", label=name)
    return _finished(figure)


def closed_loop(runs: Run | Mapping[str, Run]) -> Figure:
    """Each MPC step's running cost, unknowns and wall time."""
    figure, panels = _panels("cost per step", "unknowns", "controller's seconds")
    for label, run in _labelled(runs).items():
        _checks.instance(run, Run, "This plot's argument", "the result of closed_loop or load")
        edges = [step.start for step in run.steps] + [run.steps[-1].end]
        columns = np.array([(s.cost, sum(s.dofs), s.seconds) for s in run.steps]).T
        for axes, column in zip(panels, columns, strict=True):
            axes.stairs(column, edges, baseline=None, label=label, linewidth=1.5)
            axes.update_datalim([(edges[0], 0)])
            axes.autoscale_view()
    return _finished(figure)


def limits(run: Run) -> Figure:
    """The applied controls and the constrained quantities over a closed loop, with their limits.

    A band spans each step's least and greatest value. Actuators share a panel.
    """
    _checks.instance(run, Run, "This plot's argument", "the result of closed_loop or load")
    steps = [step for step in run.steps if step.ranges]
    if not steps:
        raise InputError("This run has no record of its limits. Use a closed loop's.")
    edges, names = [step.start for step in steps] + [steps[-1].end], list(steps[-1].ranges)
    controls = [name for name in names if re.fullmatch(r"u(\[\d+\])?", name)]
    groups = [[name] for name in names if name not in controls] + [controls]
    figure, panels = _panels(*[""] * len(groups))
    for axes, group in zip(panels, groups, strict=True):
        axes.set_title("control" if group is controls else group[0], loc="left", parse_math=False)
        for row, name in enumerate(group):
            least, most, *bounds, _ = np.array([step.ranges[name] for step in steps], dtype=float).T
            colour = f"C{row}"
            axes.stairs(most, edges, baseline=least, color=colour, fill=True, alpha=0.2)
            for curve, label in ((most, name), (least, None)):
                axes.stairs(curve, edges, baseline=None, color=colour, lw=1.5, label=label)
            for bound in bounds:
                if np.isfinite(bound).any():
                    axes.stairs(bound, edges, baseline=None, color="black", ls="--", lw=1)
        axes.use_sticky_edges = False
    if len(controls) > 1:
        panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(controls) // 9)
    return figure


def costs(series: Mapping[str, Sequence[Run]], against: str = "dofs") -> Figure:
    """Closed-loop cost against the largest step's "dofs" or "times", or the total "seconds"."""
    measures = {
        "dofs": ("unknowns", lambda run: max(sum(step.dofs) for step in run.steps)),
        "times": ("time points", lambda run: max(len(step.times) for step in run.steps)),
        "seconds": ("controller's seconds", lambda run: sum(step.seconds for step in run.steps)),
    }
    if against not in measures:
        raise InputError(f'`against` is {against!r}; use "dofs", "times" or "seconds".')
    xlabel, measure = measures[against]
    figure, (axes,) = _panels("closed-loop cost", xlabel=xlabel)
    figure.set_figheight(4)
    for label, runs in series.items():
        axes.plot([measure(run) for run in runs], [run.cost for run in runs], "o-", label=label)
    if against == "seconds":
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(figure)
