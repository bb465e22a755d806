"""The optimiser's starting point."""

from functools import cache, partial
from typing import Any

import numpy as np

from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.fields import Fields
from firegoee._assembly.nodal import NodalExpression, control_values
from firegoee._errors import InputError
from firegoee._faces import core
from firegoee._grid.partition import ByInterval
from firegoee._grid.spacetime import containing
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._problem import forms
from firegoee._problem.calling import call
from firegoee._problem.controls import is_of_time
from firegoee._problem.definition import Definition
from firegoee._problem.symbols import Symbols
from firegoee._solving.simulation import simulate
from firegoee._solving.solution import Solution, Trajectory


class Guess:
    """No control, and the initial state held for ever: nonlinear forms may be singular at zero."""

    has_adjoint = False

    def identity(self) -> list[Any]:
        """What tells this guess from another, as far as that can be known."""
        return [type(self).__name__]

    def controls(self, discretisation: Discretisation) -> list[np.ndarray]:
        """Of each batch."""
        y = self.on(discretisation)
        return [batch.rows(y)[:, batch.slab.u] for batch in discretisation.batches]

    def on(self, discretisation: Discretisation) -> np.ndarray:
        y, base = np.zeros(discretisation.size), discretisation.grid.base.mesh

        def fill(batch: Batch) -> None:
            layout, count = batch.space.layout, len(batch.intervals)
            rows = batch.interpolated([state()] * count, [base] * count, layout.degree)
            batch.slab.states(batch.rows(y))[:] = layout.vector(rows)

        if not discretisation.model.is_quadratic:
            state = cache(partial(discretisation.initial.roughly, base))
            discretisation.map(fill)
        return y


class TrajectoryGuess(Guess):
    """A trajectory on another grid, interpolated.

    Unless it `has_adjoint`, its own is dropped. That of an infeasible plan has the size of the
    penalties, and through the dynamics' curvature it would set the next solve's units.
    """

    def __init__(
        self, times: np.ndarray, dofs: np.ndarray, fields: ByInterval[Fields], has_adjoint: bool
    ) -> None:
        self._times, self._dofs, self._fields, self.has_adjoint = times, dofs, fields, has_adjoint

    def identity(self) -> list[Any]:
        return [self._times, self._dofs]

    def on(self, discretisation: Discretisation) -> np.ndarray:
        sources = containing(self._times, discretisation.grid.times[1:])
        fields = self._fields.on(sources[discretisation.grid.local_intervals].tolist())

        def moved(batch: Batch) -> np.ndarray:
            indices = sources[batch.indices]
            starts, ends = self._times[indices], self._times[indices + 1]
            fractions = np.clip((batch.times - starts) / (ends - starts), 0, 1)
            return _moved(
                batch, [fields[i] for i in indices.flat], fractions.reshape(len(fractions), -1).T
            )

        y = discretisation.vector(discretisation.map(moved))
        return y if self.has_adjoint else y * ~discretisation.positions("adjoint")


def _moved(batch: Batch, fields: list[Fields], fractions: np.ndarray) -> np.ndarray:
    """A batch's unknowns, from each interval's source and the fractions of it at its stages."""
    slab, layout, support, first = batch.slab, batch.space.layout, batch.space.control, fields[0]
    shapes = first.state.shape[1], first.control.shape[1], len(first.control) == 1
    if shapes != (layout.width, support.layout.width, support.has_actuators):
        raise InputError("`guess` has other components than the problem.")
    meshes, y = [each.mesh for each in fields], np.zeros((batch.copies, slab.size))
    columns = [
        np.hstack([field for fraction in stages for field in each.at(fraction)])
        for each, stages in zip(fields, fractions, strict=True)
    ]
    rows = batch.interpolated(columns, meshes, layout.degree)
    rows = rows.reshape(*rows.shape[:2], -1, 2, layout.width).transpose(3, 2, 0, 1, 4)
    slab.states(y)[:], slab.adjoints(y)[:] = layout.vector(rows)
    y[:, slab.u] = batch.controls([each.control for each in fields], meshes)
    return y


class PointGuess(Guess):
    """A solution on the same grid, with its multipliers."""

    has_adjoint = True

    def __init__(self, y: np.ndarray) -> None:
        self._y = y

    def on(self, discretisation: Discretisation) -> np.ndarray:
        return self._y.copy()


class Restart(TrajectoryGuess):
    """The same, where a reduced basis may have changed since. Then it loses its multipliers."""

    def __init__(self, solution: Solution) -> None:
        self._optimum = optimum = core(solution)
        super().__init__(
            optimum.grid.times, optimum.grid.interval_dofs, optimum.fields, optimum.is_feasible
        )

    def on(self, discretisation: Discretisation) -> np.ndarray:
        is_same = discretisation.model is self._optimum.discretisation.model
        return (
            self._optimum.y.copy() if is_same and self.has_adjoint else super().on(discretisation)
        )


class ControlGuess(Guess):
    """A control, with the state that it leads to."""

    def __init__(self, value: Any, symbols: Symbols, name: str) -> None:
        self._symbols, self._function, self._name = symbols, None, name
        if is_of_time(value):
            try:
                value = call(value, name, "t", symbols.t)
            except InputError:  # it may be plain Python, which needs numbers
                self._function, value = value, call(value, name, "t", 0.0)
        self._components = self._parsed(value)

    def identity(self) -> list[Any]:
        return [part.expression for part in self._components]

    def _parsed(self, value: Any) -> list[NodalExpression]:
        shape = self._symbols.u.ufl_shape
        control = forms.expression(
            value, f"`{self._name}`", shape, self._symbols, [self._symbols.t]
        )
        return [NodalExpression(part, self._symbols) for part in (control if shape else [control])]

    def controls(self, discretisation: Discretisation) -> list[np.ndarray]:
        parts, times = [self._components], discretisation.grid.times[1:]
        if self._function is not None:
            parts = [self._parsed(call(self._function, self._name, "t", t)) for t in times]
        expressions = {part.expression for each in parts for part in each}
        data, model = Coefficients(expressions, self._symbols.mesh), discretisation.model

        values = partial(control_values, data=data, name=f"`{self._name}`")

        def controls(batch: Batch) -> np.ndarray:
            if self._function is None:
                return values(batch.space, self._components, t=batch.t)
            pairs = zip(batch.meshes, batch.intervals, strict=True)
            rows = [
                values(model.space(mesh), parts[i], t=times[i, None, None]) for mesh, i in pairs
            ]
            return np.hstack(rows).reshape(batch.copies, -1)

        return discretisation.map(controls)

    def on(self, discretisation: Discretisation) -> np.ndarray:
        y = super().on(discretisation)
        for batch, controls in zip(
            discretisation.batches, self.controls(discretisation), strict=True
        ):
            batch.rows(y)[:, batch.slab.u] = controls
        if not discretisation.model.is_quadratic:
            discretisation.make_admissible(y)
            simulate(discretisation, y)
        return y


def guess_for(problem: Definition, value: Any, name: str = "guess") -> Guess | None:
    """The user's `guess`, checked."""
    if value is None:
        return None
    if isinstance(value, Trajectory):
        grid, has_adjoint = value.grid, isinstance(value, Solution) and core(value).is_feasible
        return TrajectoryGuess(grid.times, grid.interval_dofs, core(value).fields, has_adjoint)
    return ControlGuess(value, problem.symbols, name)
