"""The observer, as the user sees it."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np
from ufl.algorithms import extract_type

from firegoee import _checks
from firegoee._assembly.coefficients import Coefficients, Piecewise
from firegoee._assembly.fields import state_function
from firegoee._assembly.model import model_of
from firegoee._assembly.nodal import NodalExpression, control_values
from firegoee._errors import InputError
from firegoee._faces import Face, core, exposed
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import locate
from firegoee._grid.scheme import scheme_of
from firegoee._mpc.feedback import Feedback
from firegoee._mpc.integrator import Input
from firegoee._mpc.simulator import check_fits, simulation_mesh
from firegoee._observer.filter import Filter
from firegoee._problem import forms, vocabulary
from firegoee._problem.problem import Problem
from firegoee._problem.sensors import Sensors
from firegoee._problem.series import Lookup


class Observer(Face[Filter], _checks.SetOnce):
    """Estimates the state, and the Constants declared `unknown`, from the sensors' readings.

    It starts at time zero from the problem's initial state.

    Parameters
    ----------
    spread
        About how far that state is off, by a smooth field: one number, or one per component.
    unknown
        Maps Constants to their standard deviations. Each update assigns them, so a controller of
        the same problem uses the estimates. A `Plant` goes on with the values that you gave.
    refinements, substeps, time_degree
        As for a `Plant`; the substeps are per update.
    """

    _fixed = "sensors", "refinements"
    problem: Problem = exposed("problem")
    time: float = exposed("posterior.time")

    def __init__(
        self,
        problem: Problem,
        sensors: Sensors,
        *,
        spread: Any,
        unknown: Mapping[firedrake.Constant, Any] | None = None,
        refinements: int = 0,
        substeps: int = 50,
        time_degree: int = 0,
    ) -> None:
        symbols = model_of(problem).problem.symbols
        _checks.instance(sensors, Sensors, "`sensors`", "Sensors(mapping, noise=...)")
        if not all(sensors.noise):
            raise InputError("An observer needs a positive noise for every sensor, however small.")
        spreads = _each(forms.per_component(spread, symbols), symbols.components, "`spread`")
        if not (spreads * core(problem).differential).any():
            raise InputError("`spread` must be positive for a component with a time derivative.")
        unknown = {} if unknown is None else unknown
        _checks.instance(unknown, Mapping, "`unknown`", "a dict of Constants and their deviations")
        deviations = {constant: _deviations(constant, each) for constant, each in unknown.items()}
        substeps = _checks.count(substeps, "substeps", most=_checks.MAX_TIMES)
        mesh, scheme = simulation_mesh(problem, refinements, substeps), scheme_of(time_degree)
        self.sensors, self.refinements = sensors, refinements
        self._core = Filter(problem, core(sensors), spreads, deviations, mesh, scheme, substeps)
        _check_visible(self._core)

    def reset(self) -> None:
        """Return to time zero, and to the Constants' first values."""
        self._core.reset()

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        return self._core.link.serial.source

    @property
    def state(self) -> firedrake.Function:
        """The estimate at `time`."""
        kalman = self._core
        return state_function(
            core(kalman.problem).symbols, kalman.link.serial, kalman.posterior.state, "state"
        )

    @property
    def deviations(self) -> dict[firedrake.Constant, float | np.ndarray]:
        """The standard deviation of each unknown Constant's estimate."""
        deviations = self._core.by_constant(self._core.posterior.deviations)
        return {
            c: v.reshape(c.ufl_shape) if c.ufl_shape else v.item() for c, v in deviations.items()
        }

    def update(self, t: float, readings: Any, control: Any = None) -> firedrake.Function:
        """The estimated state at `t`, from the readings taken then.

        `readings` are in the sensors' order, or a dict by name. NaN or None is a missing one.
        `control` is the `Feedback`, or the values held, since the last update.
        """
        t, last = _checks.finite(t, "t"), self.time
        is_later = t - last > 1e-11 * max(abs(t), abs(last))
        if t < last and not np.isclose(t, last, rtol=1e-11, atol=0):
            raise InputError(f"The observer is at t = {last:g}, and cannot go back to {t:g}.")
        values = _readings(readings, self.sensors.names)
        self._core.update(t, values, self._input(control, last, t) if is_later else None)
        return self.state

    def _input(self, control: Any, start: float, end: float) -> Input:
        model = model_of(self.problem)
        symbols, space = model.problem.symbols, model.space(self._core.link.mesh)
        if isinstance(control, Feedback):
            check_fits(symbols, core(control).symbols, "observer")
            core(control).check_within(start, end)
            return core(control).mean
        if control is None:
            raise InputError(f"The observer needs the control since t = {start:g}.")
        if isinstance(control, firedrake.Function) and control.ufl_shape == symbols.u.ufl_shape:
            rows = _sampled(control, space.mesh)
            rows = rows[:1] if symbols.has_actuators else rows
            return lambda *unused: rows
        value = forms.expression(control, "`control`", symbols.u.ufl_shape, symbols)
        data = Coefficients([value], symbols.mesh)
        parts = [NodalExpression(part, symbols) for part in (value if value.ufl_shape else [value])]
        (values,) = control_values(space, parts, data, np.full((1, 1), end), "`control`")
        return lambda *unused: space.control.rows(values)


def _sampled(function: firedrake.Function, mesh: Mesh) -> np.ndarray:
    """A Function on any mesh of the domain, at the vertices."""
    vocabulary.check_function(function, "`control`")
    field = Piecewise.from_function(function)
    rows = field.at(locate(field.mesh, mesh.points)[0], mesh.points[:, None])[:, 0]
    if not np.isfinite(rows).all():
        raise InputError("`control` holds NaN or infinite data. Give finite values.")
    return rows


def _each(value: Any, count: int, name: str) -> np.ndarray:
    entries = np.ravel(np.array(value, dtype=object))
    if len(entries) not in (1, count):
        raise InputError(f"{name} has {len(entries)} entries. Give one, or {count}.")
    return np.resize([0.0 if e is None else _checks.non_negative(e, name) for e in entries], count)


def _deviations(constant: Any, value: Any) -> np.ndarray:
    _checks.instance(constant, firedrake.Constant, "A key of `unknown`", "a Constant")
    deviations = _each(value, constant.dat.data_ro.size, "A deviation in `unknown`")
    if not deviations.all():
        raise InputError("A deviation in `unknown` must be positive. Leave out what is known.")
    return deviations


def _check_visible(kalman: Filter) -> None:
    problem = core(kalman.problem)
    sources = [problem.dynamics, problem.initial, *problem.capacity.values()]
    sources += [value for *_, value in problem.dirichlet] + [
        f.form for f in kalman.observation.forms.values()
    ]
    sources += [] if problem.storage is None else [problem.storage]
    sources += [lookup.argument for source in sources for lookup in extract_type(source, Lookup)]
    used = set().union(*(extract_type(source, firedrake.Constant) for source in sources))
    for number, constant in enumerate(kalman.unknown):
        if constant not in used:
            raise InputError(
                f"Constant number {number} of `unknown` is in neither the problem's equations nor "
                "the sensors, so no reading says anything about it."
            )


def _readings(readings: Any, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(readings, Mapping):
        if strangers := [name for name in readings if name not in names]:
            raise InputError(f"There is no sensor {strangers[0]!r}. They are: {', '.join(names)}.")
        readings = [readings.get(name) for name in names]
    if isinstance(readings, np.ma.MaskedArray):
        readings = np.ma.filled(readings.astype(float), np.nan)
    entries = (
        list(readings) if np.iterable(readings) and not isinstance(readings, str) else [readings]
    )
    if len(entries) != len(names):
        raise InputError(f"There are {len(entries)} readings for {len(names)} sensors.")
    return np.array(
        [
            np.nan
            if entry is None or entry != entry
            else _checks.finite(entry, f"The reading of {name!r}")
            for name, entry in zip(names, entries, strict=True)
        ]
    )
