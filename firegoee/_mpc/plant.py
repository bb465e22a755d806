"""The simulated process."""

from itertools import pairwise
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firegoee import _checks, _parallel
from firegoee._assembly.coefficients import Piecewise
from firegoee._assembly.jumps import InitialState
from firegoee._assembly.model import Model, model_of
from firegoee._errors import InputError, SolverError
from firegoee._grid.grid import rounded_step
from firegoee._grid.link import link
from firegoee._grid.mesh import Mesh
from firegoee._linear.factor import Factor
from firegoee._mpc.feedback import Feedback
from firegoee._optimisation.solution import state_function
from firegoee._optimisation.stepping import Stepper
from firegoee._problem.problem import Problem


class Motion(NamedTuple):
    """The plant's substeps under one feedback: their end times, states, controls and costs."""

    mesh: Mesh
    times: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    costs: np.ndarray
    control_cells: np.ndarray


class Plant(_checks.SetOnce):
    """Simulates `problem` by implicit Euler on a fixed mesh.

    The mesh is the problem's, refined uniformly `refinements` times. Each feedback is applied in
    `substeps` equal steps, each with the control's mean over it, interpolated to the mesh and
    saturated at the plant's own bounds. The problem need not be the controller's.
    """

    _fixed = ("refinements",)

    def __init__(self, problem: Problem, *, refinements: int = 0, substeps: int = 50) -> None:
        model_of(problem)
        self.problem = problem
        self.substeps = _checks.count(substeps, "substeps", most=_checks.MAX_TIMES)
        self._origin = link(problem.mesh)
        self._link = self._origin.uniformly_refined(refinements)
        self.refinements = refinements
        unknowns = self.substeps * len(self._link.mesh.points) * problem._symbols.components
        _checks.within_limit(unknowns, 5 * _checks.MAX_DOFS, "The plant's unknowns times substeps")
        self._stepper: Stepper | None = None
        self.reset()

    def reset(self) -> None:
        """Return to the problem's initial state at time zero."""
        self.time = 0.0
        self._x: np.ndarray | None = None

    @property
    def mesh(self) -> Any:
        return self._link.serial.source

    @property
    def state(self) -> firedrake.Function:
        """The present state. Before the first step, the projection of the initial state."""
        return state_function(self.problem._symbols, self._link.serial, self._values(), "state")

    def _values(self) -> np.ndarray:
        if self._x is not None:
            return self._x
        model, mesh = model_of(self.problem), self._link.mesh
        load = model.initial_state(self.problem._initial).tested(mesh)[0]
        return Factor(model.space(mesh).mass.matrix, np.arange(len(load))).solve(load)

    def _state_for(self, problem: Problem) -> Any:
        """The present state for a controller's problem, without a detour through Firedrake."""
        initial = self.problem._initial
        is_portable = problem.mesh is self.problem.mesh or isinstance(initial, firedrake.Function)
        if self._x is None and is_portable:
            return initial
        return Piecewise.from_vertices(self._link.mesh, self._values())

    def _check_fits(self, symbols: Any) -> None:
        own = self.problem._symbols
        if (own.shape, own.u.ufl_shape, own.has_actuators) != (
            symbols.shape,
            symbols.u.ufl_shape,
            symbols.has_actuators,
        ):
            raise InputError(
                "The plant and the controller must have the same kind of state and control."
            )

    def advance(self, feedback: Feedback) -> float:
        """Apply a feedback from its first time to its last; return the running cost incurred."""
        return float(self._advance(feedback).costs.sum())

    def _advance(self, feedback: Feedback) -> Motion:
        _checks.instance(feedback, Feedback, "`feedback`", "the result of controller.step")
        self._check_fits(feedback._symbols)
        self._origin.check_current("Plant")
        start, end = feedback.times[0], feedback.times[-1]
        if self._x is not None and abs(start - self.time) > 1e-8 * (end - start) + feedback._slack:
            raise InputError(
                f"The plant is at t = {self.time:g}, but the feedback starts at {start:g}. "
                "Call controller.step(plant.time, plant.state)."
            )
        model = model_of(self.problem)
        initial = model.initial_state(self.problem._initial) if self._x is None else None
        with _parallel.failing_together():
            return self._simulate(model, initial, feedback)

    def _simulate(self, model: Model, initial: InitialState | None, feedback: Feedback) -> Motion:
        mesh, (start, end) = self._link.mesh, feedback.times[[0, -1]]
        k = rounded_step((end - start) / self.substeps)
        if self._stepper is None or (self._stepper.model, self._stepper.k) != (model, k):
            self._stepper = Stepper(model, mesh, k)
        space = self._stepper.space
        y = np.zeros(space.size)
        if initial is None:
            y[space.x] = self._x
            inflow = space.mass.matrix @ y[space.x]
        else:
            inflow, y[space.x] = initial.tested(mesh)[0], initial.roughly(mesh, space.mass).ravel()
        times = np.linspace(start, end, self.substeps + 1)
        states, controls, costs = [], [], []
        for previous, t in pairwise(times):
            control = feedback._mean(previous, t, mesh)[space.vertices.control_nodes]
            y[space.u] = np.clip(control.ravel(), *space.bounds)
            self._stepper.step(y, t, inflow)
            inflow = space.mass.matrix @ y[space.x]
            states.append(y[space.x].reshape(-1, space.components).copy())
            controls.append(space.control_values(y).copy())
            costs.append(k * model.cost.value(space, t, y))
            if not np.isfinite(costs[-1]):
                raise SolverError(f"The plant's state or cost is NaN or infinite at t = {t:g}.")
        self.time, self._x = float(end), y[space.x].copy()
        arrays = np.array(states), np.array(controls), np.array(costs)
        return Motion(mesh, times[1:], *arrays, space.control_simplices)
