"""The record of a closed loop."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._grid.link import export
from firegoee._grid.mesh import Mesh


class Sample(NamedTuple):
    """The plant's state at the end of a step, and its mean control over the step."""

    mesh: Mesh
    state: np.ndarray
    control: np.ndarray


def as_function(mesh: Mesh, values: np.ndarray, name: str) -> firedrake.Function:
    """Rows of vertex values as a P1 Function; a single row, of actuators, as a constant one."""
    link = export(mesh)
    if len(values) == 1:
        return link.cell_function(np.repeat(values, len(mesh.cells), axis=0), name)
    element = firedrake.FiniteElement("CG", link.source.ufl_cell(), 1)
    if values.shape[1] > 1:
        element = firedrake.VectorElement(element, dim=values.shape[1])
    return link.function(element, values, name)


@dataclass(frozen=True)
class Step:
    """One MPC step, from `start` to `end`.

    `times` and `dofs` describe the controller's final grid, `seconds` is the controller's wall
    time, and `cost` is the plant's running cost. `value` and the errors are the goal's. `stopped`
    is as in `Adaptation`, or "failed" if the last plan had to go on; there is no estimate then.
    `trusted` is whether the estimate has earned belief; None where that was not recorded.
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
    _sample: Sample | None = field(default=None, repr=False, compare=False)

    @classmethod
    def _of(
        cls,
        window: tuple[float, float],
        cost: float,
        plan: Plan,
        result: Adaptation | None,
        seconds: float,
        sample: Sample | None,
    ) -> "Step":
        estimate = result.estimate if result else None
        return cls(
            float(window[0]),
            float(window[1]),
            cost,
            plan.grid.times.tolist(),
            plan.grid.interval_dofs.tolist(),
            seconds,
            len(result.history) if result else 0,
            result.stopped if result else "failed",
            *(getattr(estimate, name, None) for name in ("value", "time_error", "space_error")),
            bool(result and result.trusted),  # type: ignore[call-arg]
            sample,
        )

    @property
    def state(self) -> firedrake.Function | None:
        """The plant's state at `end`; None in a saved open-loop solve."""
        return self._sample and as_function(self._sample.mesh, self._sample.state, "state")

    @property
    def control(self) -> firedrake.Function | np.ndarray | None:
        """The mean of the applied control, on the plant's mesh; for `Actuators`, n numbers."""
        if self._sample is None:
            return None
        mesh, _, control = self._sample
        return control[0] if len(control) == 1 else as_function(mesh, control, "control")

    def _as_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_sample"}


class Run:
    """A closed loop: one `Step` per MPC step, and their total `cost`."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps

    @property
    def cost(self) -> float:
        return sum((step.cost for step in self.steps), 0.0)

    def __repr__(self) -> str:
        return f"<Run: {len(self.steps)} steps, cost {self.cost:.8g}>"
