"""Where Newton's method starts."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import ufl

from firegoee import _parallel
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.fields import Fields
from firegoee._assembly.nodal import NodalExpression, on_control
from firegoee._errors import InputError, SolverError
from firegoee._faces import core
from firegoee._grid.overlap import interpolate
from firegoee._grid.spacetime import containing
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import IntervalLagrangian
from firegoee._optimisation.solution import Solution
from firegoee._optimisation.stepping import Stepper
from firegoee._problem import forms
from firegoee._problem.calling import call
from firegoee._problem.definition import Definition
from firegoee._problem.symbols import Symbols


class Guess:
    """No control, and the initial state held for ever: nonlinear forms may be singular at zero."""

    has_adjoint = False

    def identity(self) -> list[Any]:
        """What tells this guess from another, as far as that can be known."""
        return [type(self).__name__]

    def on(self, discretisation: Discretisation) -> np.ndarray:
        y, model = np.zeros(discretisation.size), discretisation.model
        if not model.is_quadratic:
            with _parallel.failing_together():
                base = model.space(discretisation.grid.base.mesh)
                state = discretisation.initial.roughly(base.mesh, base.mass)
                for space, part in zip(discretisation.spaces, discretisation.split(y), strict=True):
                    part[space.x] = interpolate(state, base.mesh, space.mesh).ravel()
        return y


class TrajectoryGuess(Guess):
    """A trajectory on another grid, interpolated."""

    has_adjoint = True

    def __init__(self, times: np.ndarray, dofs: np.ndarray, fields: Mapping[int, Fields]) -> None:
        self._times, self._dofs, self._fields = times, dofs, fields

    def identity(self) -> list[Any]:
        return [self._times, self._dofs]

    def on(self, discretisation: Discretisation) -> np.ndarray:
        sources = containing(
            self._times, np.array([i.t for i in discretisation.intervals])
        ).tolist()
        fetched = _parallel.fetch(self._fields, sources)
        parts = []
        with _parallel.failing_together():
            for source, space in zip(sources, discretisation.spaces, strict=True):
                mesh, state, control, _, adjoint = fetched[source]
                n = space.components
                shapes = state.shape[1], control.shape[1], len(control) == 1
                if shapes != (n, space.control_components, space.has_actuators):
                    raise InputError("`guess` has other components than the problem.")
                nodal = [state, adjoint] if space.has_actuators else [state, adjoint, control]
                moved = interpolate(np.hstack(nodal), mesh, space.mesh)
                if not space.has_actuators:
                    control = moved[space.vertices.control_nodes, 2 * n :]
                parts += [moved[:, :n].ravel(), control.ravel(), moved[:, n : 2 * n].ravel()]
        return discretisation.join(parts)


class ControlGuess(Guess):
    """A control, with the state that it leads to."""

    def __init__(self, value: Any, symbols: Symbols) -> None:
        self._symbols, self._function = symbols, None
        if callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
            try:
                value = call(value, "guess", "t", symbols.t)
            except InputError:  # it may be plain Python, which needs numbers
                self._function, value = value, call(value, "guess", "t", 0.0)
        self._components = self._parsed(value)

    def identity(self) -> list[Any]:
        return [part.expression for part in self._components]

    def _parsed(self, value: Any) -> list[NodalExpression]:
        shape = self._symbols.u.ufl_shape
        control = forms.expression(value, "`guess`", shape, self._symbols, timed=True)
        return [NodalExpression(part, self._symbols) for part in (control if shape else [control])]

    def _controls(self, discretisation: Discretisation) -> list[np.ndarray]:
        controls, parts = [], [self._components] * len(discretisation.grid.times[1:])
        if self._function is not None:
            times = discretisation.grid.times[1:]
            parts = [self._parsed(call(self._function, "guess", "t", t)) for t in times]
        data = Coefficients(
            {part.expression for each in parts for part in each}, self._symbols.mesh
        )
        with _parallel.failing_together():
            for index, step in zip(discretisation.indices, discretisation.intervals, strict=True):
                values = [on_control(step.space, p, data, step.t, "`guess`") for p in parts[index]]
                controls.append(np.column_stack(values).ravel())
        return controls

    def on(self, discretisation: Discretisation) -> np.ndarray:
        y = super().on(discretisation)
        parts = discretisation.split(y)
        for space, part, control in zip(
            discretisation.spaces, parts, self._controls(discretisation), strict=True
        ):
            part[space.u] = control
        if not discretisation.model.is_quadratic:
            discretisation.make_admissible(y)
            state = _parallel.relay(None, None, discretisation.left)
            for interval, part in zip(discretisation.intervals, parts, strict=True):
                state = _simulate(discretisation, interval, part, state)
            _parallel.relay(state, discretisation.right, None)
        return y


def _simulate(
    discretisation: Discretisation, interval: IntervalLagrangian, y: np.ndarray, previous: Any
) -> np.ndarray:
    """Step the state in `y` and return it. Where the step fails, it stays as it was."""
    space, trial = interval.space, y.copy()
    if interval.coupling:
        matrix = interval.coupling.matrix
        trial[space.x] = matrix @ previous / matrix.sum(axis=1)
    with suppress(SolverError), np.errstate(all="ignore"):
        stepper = Stepper(discretisation.model, space.mesh, interval.k)
        stepper.step(trial, interval.t, interval.inflow(previous))
        y[:] = trial
    return y[space.x]


def guess_for(problem: Definition, value: Any) -> Guess | None:
    """The user's `guess`, checked."""
    if value is None:
        return None
    if isinstance(value, Solution):
        return TrajectoryGuess(value.grid.times, value.grid.interval_dofs, core(value).fields)
    return ControlGuess(value, problem.symbols)
