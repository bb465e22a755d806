"""The record of a closed loop."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._assembly.fields import Fields, plain_function
from firegoee._faces import Face, core
from firegoee._limits.check import Limit
from firegoee._mpc.integrator import StateTrajectory
from firegoee._mpc.ranges import Range
from firegoee._observer.measurement import Measurement, Parameter, Reading
from firegoee._observer.state import FilterState, FirstState
from firegoee._reduction.record import Reduction


@dataclass(frozen=True)
class Step(Face[Any]):
    """The record of one MPC step.

    Attributes
    ----------
    start, end : float
        The step's times.
    cost : float
        The plant's running cost between them.
    times, dofs : list
        The controller's time points, and its unknowns per interval.
    seconds, cycles : float, int
        The controller's wall time, and its solves.
    stopped : str
        As in `Adaptation`, or "failed" if the last plan had to go on.
    value, time_error, space_error, reduction_error : float or None
        The goal and its estimated errors. None if the step failed or did not converge, and the
        last also without `reduced=True`.
    reduction : Reduction or None
        As in `Adaptation`.
    trusted : bool
        Whether the estimate has passed the reliability checks, and the limits are assured.
    converged : bool
        Whether Newton's method ended before the deadline. Both are None in records of format 1.
    ranges : dict
        By name, for each control, lumped state and constraint: the `least` and `most` at the
        ends of the plant's substeps, its `lower` and `upper` limits, and its `margin`.
    violations : dict
        By name, the plan's worst for each hard constraint that it could not meet, unless that
        limit is assured.
    limits : dict of Limit
        For each hard constraint that was checked, by name.
    readings : dict
        By sensor, the `measured`, `true` and `estimated` value at `end`.
    parameters : dict
        By name, each unknown's `estimated` value, its `deviation`, and the `true` one if the
        plant shares it.
    rejected : tuple of str
        The sensors whose readings the observer left out at `end`.
    state_error : float or None
        The root mean square of the observer's error at `end`.
    """

    start: float
    end: float
    cost: float
    times: list[float] = field(repr=False)
    dofs: list[int] = field(repr=False)
    seconds: float
    cycles: int
    stopped: str
    value: float | None
    time_error: float | None
    space_error: float | None
    trusted: bool | None = None
    converged: bool | None = None
    ranges: dict[str, Range] = field(default_factory=dict, repr=False, hash=False)
    violations: dict[str, float] = field(default_factory=dict, hash=False)
    readings: dict[str, Reading] = field(default_factory=dict, repr=False, hash=False)
    parameters: dict[str, Parameter] = field(default_factory=dict, repr=False, hash=False)
    state_error: float | None = field(default=None, repr=False)
    limits: dict[str, Limit] = field(default_factory=dict, repr=False, hash=False)
    rejected: tuple[str, ...] = field(default=(), repr=False)
    reduction_error: float | None = field(default=None, repr=False)
    reduction: Reduction | None = field(default=None, repr=False, hash=False)
    _core: Fields | None = field(default=None, repr=False, compare=False)
    _estimate: Fields | None = field(default=None, repr=False, compare=False)

    @property
    def estimate(self) -> firedrake.Function | None:
        """The observer's estimate of the state at `end`."""
        estimate = self._estimate
        return estimate and plain_function(estimate.mesh, estimate.state, "estimate")

    @property
    def margins(self) -> dict[str, float]:
        """How near the plant came to each limit; negative if it passed it."""
        return {name: r.margin for name, r in self.ranges.items() if r.margin is not None}

    @property
    def state(self) -> firedrake.Function | None:
        """The plant's state at `end`; None in a saved open-loop solve."""
        return self._core and plain_function(self._core.mesh, self._core.state, "state")

    @property
    def control(self) -> firedrake.Function | np.ndarray | None:
        """The mean of the applied control, on the plant's mesh; for `Actuators`, n numbers."""
        if self._core is None:
            return None
        mesh, control = self._core.mesh, self._core.control
        return control[0] if len(control) == 1 else plain_function(mesh, control, "control")


RECORDED = [each.name for each in fields(Step) if not each.name.startswith("_")]
TABLES: dict[str, Any] = {
    "ranges": Range,
    "readings": Reading,
    "parameters": Parameter,
    "limits": Limit,
}


def control_names(step: Step) -> list[str]:
    """They come first among the ranges."""
    return list(step.ranges)[: core(step).control.shape[1]] if step.ranges else []


def as_dict(step: Step) -> dict[str, Any]:
    record = {name: getattr(step, name) for name in RECORDED}
    record["reduction"] = step.reduction and step.reduction._asdict()
    return record | {
        table: {name: row._asdict() for name, row in record[table].items()} for table in TABLES
    }


def from_dict(record: dict[str, Any], outcome: Fields | None, estimate: Fields | None) -> Step:
    tables: dict[str, Any] = {
        table: {name: kind(**_with_nan(kind, row)) for name, row in record.get(table, {}).items()}
        for table, kind in TABLES.items()
    }
    step, rejected = Step(**_with_nan(Step, record)), tuple(record.get("rejected", ()))
    tables["reduction"] = Reduction(**record["reduction"]) if record.get("reduction") else None
    return replace(step, **tables, rejected=rejected, _core=outcome, _estimate=estimate)


def _with_nan(kind: Any, row: dict[str, Any]) -> dict[str, Any]:
    """JSON has null for a number that is not finite."""
    lost = [name for name, v in row.items() if v is None and kind.__annotations__[name] is float]
    return row | dict.fromkeys(lost, np.nan)


class WholeStep(NamedTuple):
    """A step with the plan behind it, and with the plant's trajectory and the filter's state."""

    step: Step
    plan: Plan
    trajectory: StateTrajectory | None
    observer: tuple[Fields, FilterState | FirstState] | None = None

    def with_measurement(self, seen: Measurement) -> "WholeStep":
        step = replace(
            self.step,
            readings=seen.readings,
            parameters=seen.parameters,
            state_error=seen.state_error,
            rejected=seen.rejected,
            _estimate=seen.estimate,
        )
        observer = (seen.estimate, seen.posterior) if seen.estimate and seen.posterior else None
        return self._replace(step=step, observer=observer)

    @classmethod
    def of(
        cls,
        window: tuple[float, float],
        cost: float,
        plan: Plan,
        result: Adaptation | None,
        seconds: float,
        trajectory: StateTrajectory | None = None,
        ranges: dict[str, Range] | None = None,
    ) -> "WholeStep":
        estimate, reduction = None, result.reduction if result else None
        if result and result.converged:
            estimate, plan = result.estimate, core(result).plan
        step = Step(
            start=float(window[0]),
            end=float(window[1]),
            cost=cost,
            times=plan.times.tolist(),
            dofs=plan.dofs.tolist(),
            seconds=seconds,
            cycles=len(core(result).earlier) + 1 if result else 0,
            stopped=result.stopped if result else "failed",
            value=estimate.value if estimate else None,
            time_error=estimate.time_error if estimate else None,
            space_error=estimate.space_error if estimate else None,
            trusted=bool(result and result.trusted),
            converged=bool(result and result.converged),
            ranges=ranges or {},
            violations={v.name: v.amount for v in core(result).violations} if result else {},
            limits=result.limits if result else {},
            reduction_error=estimate.reduction_error if estimate and reduction else None,
            reduction=reduction,
            _core=trajectory.outcome if trajectory else None,
        )
        return cls(step, plan, trajectory)


class Run:
    """The record of a closed loop, as `closed_loop` returns it.

    Attributes
    ----------
    steps : list of Step
        One for each MPC step.
    cost : float
        The plant's running cost over all of them.

    Examples
    --------
    >>> run = fg.closed_loop(fg.Controller(problem, 2, 0.25, hold=0.25), fg.Plant(problem), 2)
    >>> [step.end for step in run.steps]
    [0.25, 0.5]
    """

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps

    @property
    def cost(self) -> float:
        return sum((step.cost for step in self.steps), 0.0)

    def __repr__(self) -> str:
        return f"<Run: {len(self.steps)} steps, cost {self.cost:.8g}>"
