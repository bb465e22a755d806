"""Where Newton's method starts."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from firegoee import _parallel
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.fields import Fields
from firegoee._assembly.model import Model
from firegoee._assembly.nodal import NodalExpression, on_control
from firegoee._errors import InputError, SolverError
from firegoee._faces import core
from firegoee._grid.overlap import interpolate
from firegoee._grid.spacetime import containing
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import TimeStep
from firegoee._optimisation.solution import Solution
from firegoee._optimisation.stepping import Stepper
from firegoee._problem import forms
from firegoee._problem.calling import call
from firegoee._problem.controls import is_of_time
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
                base = discretisation.grid.base.mesh
                rows, slabs = discretisation.initial.roughly(base), discretisation.slabs
                states = {slab: slab.space.layout.interpolated(rows, base) for slab in set(slabs)}
                for slab, part in zip(slabs, discretisation.split(y), strict=True):
                    slab.states(part)[:] = states[slab]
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
        with _parallel.failing_together():
            parts = [
                _moved(fetched[source], self._times[source : source + 2], interval)
                for source, interval in zip(sources, discretisation.intervals, strict=True)
            ]
        return discretisation.join(parts)


def _moved(fields: Fields, ends: np.ndarray, interval: TimeStep) -> np.ndarray:
    """The unknowns of an interval, from the fields of one that has these ends."""
    layout, support, control = interval.space.layout, interval.space.control, fields.control
    shapes = fields.state.shape[1], control.shape[1], len(control) == 1
    if shapes != (layout.width, support.layout.width, support.has_actuators):
        raise InputError("`guess` has other components than the problem.")
    fractions = np.clip((interval.times - ends[0]) / (ends[1] - ends[0]), 0, 1)
    states, adjoints = zip(*map(fields.at, fractions), strict=True)
    columns = [*states, *adjoints]
    if not support.has_actuators:
        degree = fields.mesh.nodes_for(fields.state).degree
        columns.append(interpolate(control, fields.mesh, fields.mesh, degree))
    moved = interpolate(np.hstack(columns), fields.mesh, layout.mesh, layout.degree)
    *stages, rest = np.hsplit(moved, layout.width * np.arange(1, 2 * len(states) + 1))
    vectors = list(map(layout.vector, stages))
    control = control if support.has_actuators else rest[support.nodes]
    vectors.insert(len(states), np.append(control, np.zeros(interval.slab.multiplier_count)))
    return np.concatenate(vectors)


class ControlGuess(Guess):
    """A control, with the state that it leads to."""

    def __init__(self, value: Any, symbols: Symbols) -> None:
        self._symbols, self._function = symbols, None
        if is_of_time(value):
            try:
                value = call(value, "guess", "t", symbols.t)
            except InputError:  # it may be plain Python, which needs numbers
                self._function, value = value, call(value, "guess", "t", 0.0)
        self._components = self._parsed(value)

    def identity(self) -> list[Any]:
        return [part.expression for part in self._components]

    def _parsed(self, value: Any) -> list[NodalExpression]:
        shape = self._symbols.u.ufl_shape
        control = forms.expression(value, "`guess`", shape, self._symbols, [self._symbols.t])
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
        for slab, part, control in zip(
            discretisation.slabs, parts, self._controls(discretisation), strict=True
        ):
            part[slab.u] = control
        if not discretisation.model.is_quadratic:
            discretisation.make_admissible(y)
            handed = _parallel.relay(None, None, discretisation.left)
            for interval, part in zip(discretisation.intervals, parts, strict=True):
                handed = _simulate(discretisation.model, interval, part, handed)
            _parallel.relay(handed, discretisation.right, None)
        return y


def _simulate(model: Model, interval: TimeStep, y: np.ndarray, handed: Any) -> tuple[Any, ...]:
    """Step the state in `y`; where that fails, it stays. Hands on its mesh, rows and outflow."""
    space, inflow = interval.space, interval.inflow
    slab = model.slab(space.mesh, interval.slab.scheme, None)
    trial = np.concatenate([y[: slab.u.stop], y[interval.slab.adjoint]])
    if inflow is None:
        mesh, rows, inflow = handed
        slab.states(trial)[:] = space.layout.interpolated(rows, mesh)
    with suppress(SolverError), np.errstate(all="ignore"):
        Stepper(model, slab, interval.k).step(trial, interval.t, inflow)
        y[slab.x] = trial[slab.x]
    state, onward = y[slab.end], interval.jumps.onward
    return space.mesh, space.layout.rows(state), onward and onward.matrix @ space.content(state)


def guess_for(problem: Definition, value: Any) -> Guess | None:
    """The user's `guess`, checked."""
    if value is None:
        return None
    if isinstance(value, Solution):
        return TrajectoryGuess(value.grid.times, value.grid.interval_dofs, core(value).fields)
    return ControlGuess(value, problem.symbols)
