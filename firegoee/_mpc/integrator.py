"""Time stepping of a model on one mesh, under a control."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._errors import SolverError
from firegoee._factor import Factor
from firegoee._grid.mesh import Mesh
from firegoee._grid.scheme import Scheme
from firegoee._grid.spacetime import rounded_step
from firegoee._lagrangian.intervals import IntervalFunctional
from firegoee._lagrangian.jumps import Traces
from firegoee._optimisation.stepping import Stepper

Input = Callable[[float, float, Mesh], np.ndarray]  # the control's mean between two times, as rows


class Motion(NamedTuple):
    """Substeps: their end times, costs and fields."""

    times: np.ndarray
    costs: np.ndarray
    fields: list[Fields]

    @property
    def outcome(self) -> Fields:
        """The last state, with the mean control."""
        controls = np.array([part.control for part in self.fields])
        mean = np.clip(controls.mean(axis=0), controls.min(axis=0), controls.max(axis=0))
        return self.fields[-1]._replace(state=self.fields[-1].state.copy(), control=mean)


class Integrator:
    """States are rows. It keeps its factors for as long as the model and the step stay the same."""

    def __init__(self, mesh: Mesh, scheme: Scheme) -> None:
        self.mesh, self.scheme = mesh, scheme
        self._stepper: Stepper | None = None

    def initial(self, model: Model) -> np.ndarray:
        """The projection of the problem's initial state."""
        space = model.space(self.mesh)
        load = model.initial_state(model.problem.initial).load(space.layout)
        return space.layout.rows(Factor(space.gram, np.arange(len(load))).solve(load))

    def stepper(self, model: Model, length: float) -> Stepper:
        k = rounded_step(length)
        if self._stepper is None or (self._stepper.model, self._stepper.k) != (model, k):
            self._stepper = Stepper(model, model.slab(self.mesh, self.scheme, None), k)
        return self._stepper

    def run(
        self, model: Model, state: np.ndarray | InitialState, times: np.ndarray, control: Input
    ) -> Motion:
        """Over equidistant times."""
        stepper, mesh = self.stepper(model, np.ptp(times) / (len(times) - 1)), self.mesh
        slab, space, inflow = stepper.slab, stepper.slab.space, None
        if isinstance(state, InitialState):
            inflow, state = state.tested(space.layout)[0], state.roughly(mesh)
        y = np.zeros(slab.size)
        y[slab.end] = space.layout.interpolated(state, mesh)
        fields, costs = [], []
        for previous, t in pairwise(times):
            slab.states(y)[:] = y[slab.end]
            if inflow is None:
                inflow = space.mass.matrix @ space.content(y[slab.end])
            values = control(previous, t, mesh)[space.control.nodes]
            y[slab.u] = np.clip(values.ravel(), *space.bounds(t))
            stepper.step(y, t, inflow)
            rows, applied, inflow = (
                space.layout.rows(y[slab.end]),
                space.control.rows(y[slab.u]),
                None,
            )
            fields.append(Fields(mesh, rows.copy(), applied.copy(), space.control.simplices))
            costs.append(
                IntervalFunctional(slab, t, stepper.k, [model.cost], []).cost(Traces(y, None))
            )
            if not np.isfinite(costs[-1]):
                raise SolverError(f"The plant's state or cost is NaN or infinite at t = {t:g}.")
        return Motion(times[1:], np.array(costs), fields)
