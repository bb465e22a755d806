"""Time stepping of the process under a controller's schedule."""

from itertools import pairwise
from typing import NamedTuple

import firedrake
import numpy as np

from firegoee import _checks, _parallel
from firegoee._assembly.coefficients import Piecewise
from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model, model_of
from firegoee._errors import InputError, SolverError
from firegoee._faces import core
from firegoee._factor import Factor
from firegoee._grid.link import link
from firegoee._grid.scheme import Scheme
from firegoee._grid.spacetime import rounded_step
from firegoee._lagrangian.intervals import IntervalFunctional
from firegoee._lagrangian.jumps import Traces
from firegoee._mpc.feedback import Schedule
from firegoee._optimisation.stepping import Stepper
from firegoee._problem.problem import Problem
from firegoee._problem.symbols import Symbols
from firegoee._types import State


class Motion(NamedTuple):
    """The plant's substeps under one schedule: their end times, costs and fields."""

    times: np.ndarray
    costs: np.ndarray
    fields: list[Fields]

    @property
    def outcome(self) -> Fields:
        """The last state, with the mean control."""
        controls = np.array([part.control for part in self.fields])
        mean = np.clip(controls.mean(axis=0), controls.min(axis=0), controls.max(axis=0))
        return self.fields[-1]._replace(state=self.fields[-1].state.copy(), control=mean)


class Simulator:
    """The core of a `Plant`. `state` has a row per node, and is None before the first step."""

    def __init__(self, problem: Problem, refinements: int, substeps: int, scheme: Scheme) -> None:
        model = model_of(problem)
        self.problem, self.scheme = problem, scheme
        self.substeps = _checks.count(substeps, "substeps", most=_checks.MAX_TIMES)
        self._origin = link(problem.mesh)
        self.link = self._origin.uniformly_refined(refinements)
        unknowns = self.substeps * model.layout(self.link.mesh).size
        _checks.within_limit(unknowns, 5 * _checks.MAX_DOFS, "The plant's unknowns times substeps")
        model.check_determined(self.link.mesh)
        self._stepper: Stepper | None = None
        self.reset()

    def reset(self) -> None:
        self.time = 0.0
        self.state: np.ndarray | None = None

    def values(self) -> np.ndarray:
        """The state; before the first step, the projection of the initial state."""
        if self.state is not None:
            return self.state
        model = model_of(self.problem)
        space = model.space(self.link.mesh)
        load = model.initial_state(model.problem.initial).load(space.layout)
        return space.layout.rows(Factor(space.gram, np.arange(len(load))).solve(load))

    def state_for(self, problem: Problem) -> State:
        """The present state for a controller's problem, without a detour through Firedrake."""
        initial = core(self.problem).initial
        is_portable = problem.mesh is self.problem.mesh or isinstance(initial, firedrake.Function)
        if self.state is None and is_portable:
            return initial
        return Piecewise.from_rows(self.link.mesh, self.values())

    def check_fits(self, symbols: Symbols) -> None:
        own = core(self.problem).symbols
        if (own.shape, own.u.ufl_shape, own.has_actuators) != (
            symbols.shape,
            symbols.u.ufl_shape,
            symbols.has_actuators,
        ):
            raise InputError(
                "The plant and the controller must have the same kind of state and control."
            )

    def advance(self, schedule: Schedule) -> Motion:
        self.check_fits(schedule.symbols)
        self._origin.check_current("Plant")
        start, end = schedule.times[[0, -1]]
        is_new = self.state is None
        if not is_new and abs(start - self.time) > 1e-8 * (end - start) + schedule.slack:
            raise InputError(
                f"The plant is at t = {self.time:g}, but the feedback starts at {start:g}. "
                "Call controller.step(plant.time, plant.state)."
            )
        model = model_of(self.problem)
        initial = model.initial_state(model.problem.initial) if is_new else None
        with _parallel.failing_together():
            return self._simulate(model, initial, schedule)

    def _simulate(self, model: Model, initial: InitialState | None, schedule: Schedule) -> Motion:
        mesh, (start, end) = self.link.mesh, schedule.times[[0, -1]]
        k = rounded_step((end - start) / self.substeps)
        if self._stepper is None or (self._stepper.model, self._stepper.k) != (model, k):
            self._stepper = Stepper(model, model.slab(mesh, self.scheme, None), k)
        slab, space = self._stepper.slab, self._stepper.slab.space
        rows = self.values() if initial is None else initial.roughly(mesh)
        y = np.zeros(slab.size)
        y[slab.end] = space.layout.interpolated(rows, mesh)
        times = np.linspace(start, end, self.substeps + 1)
        fields: list[Fields] = []
        costs = []
        for previous, t in pairwise(times):
            state = slab.states(y)[:] = y[slab.end]
            if initial is None or fields:
                inflow = space.mass.matrix @ space.content(state)
            else:
                inflow = initial.tested(space.layout)[0]
            control = schedule.mean(previous, t, mesh)[space.control.nodes]
            y[slab.u] = np.clip(control.ravel(), *space.bounds(t))
            self._stepper.step(y, t, inflow)
            rows, control = space.layout.rows(y[slab.end]), space.control.rows(y[slab.u])
            fields.append(Fields(mesh, rows.copy(), control.copy(), space.control.simplices))
            costs.append(IntervalFunctional(slab, t, k, [model.cost], []).cost(Traces(y, None)))
            if not np.isfinite(costs[-1]):
                raise SolverError(f"The plant's state or cost is NaN or infinite at t = {t:g}.")
        self.time, self.state = float(end), fields[-1].state
        return Motion(times[1:], np.array(costs), fields)
