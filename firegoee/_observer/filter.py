"""An extended Kalman filter of reduced rank, for the state and some Constants."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firegoee._assembly.estimated import as_given, assign_estimate
from firegoee._assembly.fields import Fields
from firegoee._assembly.model import Model, model_of, model_with
from firegoee._assembly.observation import ObservationOperator
from firegoee._errors import SolverError, warn
from firegoee._grid.link import Link, link
from firegoee._grid.scheme import Scheme
from firegoee._mpc.integrator import Input, Integrator, StateTrajectory
from firegoee._observer import kalman
from firegoee._observer.modes import smooth_modes
from firegoee._problem.problem import Problem
from firegoee._problem.sensors import SensorSet

_DRIFT = 1e-3, 3e-4  # of the first uncertainties, at every update: the parameters', the state's
_BACKLOG = 1.5  # updates
_NUDGE = 1e-4  # of a parameter's first deviation, for a difference quotient
_TANGENT_STEPS = 10  # at most, since a covariance needs less accuracy than a state
_ALARMS = 4, 12  # so many alarms within so many updates are a contradiction
_LEAST_SHARE = 0.2  # of a parameter of known sign, that one update leaves


class FilterState(NamedTuple):
    """All that the filter carries from one update to the next. `state` is rows."""

    time: float
    state: np.ndarray
    parameters: np.ndarray
    root: np.ndarray
    trend: np.ndarray
    alarms: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.linalg.norm(self.root[len(self.root) - len(self.parameters) :], axis=1)


class Filter:
    """The core of an `Observer`. Parameters are the entries of the `unknown` Constants."""

    def __init__(
        self,
        problem: Problem,
        sensors: SensorSet,
        spreads: np.ndarray,
        unknown: Mapping[firedrake.Constant, np.ndarray],
        mesh: Link,
        scheme: Scheme,
        substeps: int,
    ) -> None:
        self.problem, self.sensors, self.spreads, self.unknown = problem, sensors, spreads, unknown
        self.link, self.scheme, self.substeps = mesh, scheme, substeps
        self._origin = link(problem.mesh)
        self.observation = ObservationOperator(sensors, model_of(problem), mesh.mesh)
        self.first_values = np.concatenate([[], *(as_given(c).ravel() for c in unknown)])
        self.first_deviations = np.concatenate([[], *unknown.values()])
        self._integrator, self._tangent = (Integrator(mesh.mesh, scheme) for _ in range(2))
        self._model: Model | None = None
        self.reset()

    def reset(self) -> None:
        self._model = model = self._model_for(self.first_values)
        space = model.space(self.link.mesh)
        self._layout, spreads = space.layout, self.spreads * model.problem.differential
        self._modes = self._padded(smooth_modes(space, spreads))
        scales = np.append(np.where(spreads > 0, spreads, np.inf), [np.inf] * space.layout.extras)
        sizes, component = space.gram.diagonal(), space.layout.component
        self._weights = sizes / (np.bincount(component, sizes) * scales**2)[component]
        state = self._integrator.initial(model)
        others = [self._integrator.initial(each) for each in self._nudged(self.first_values)]
        root = np.hstack([self._by_parameters(state, others), self._modes])
        trend, alarms = np.zeros(len(self.sensors.names)), np.zeros(_ALARMS[1], dtype=bool)
        self.adopt(FilterState(0.0, state, self.first_values, root, trend, alarms))

    def adopt(self, posterior: FilterState) -> None:
        self.posterior = posterior
        for constant, value in self.by_constant(posterior.parameters).items():
            assign_estimate(constant, value)

    def by_constant(self, entries: np.ndarray) -> dict[firedrake.Constant, np.ndarray]:
        ends = np.cumsum([len(each) for each in self.unknown.values()], dtype=int)
        return dict(zip(self.unknown, np.split(entries, ends), strict=False))

    def _model_for(self, parameters: np.ndarray) -> Model:
        values = self.by_constant(parameters)

        def read(terminal: Any) -> np.ndarray:
            present = terminal.dat.data_ro
            return values[terminal].reshape(present.shape) if terminal in values else present

        return model_with(self.problem, read, None if values else self._model)

    def _nudged(self, parameters: np.ndarray) -> list[Model]:
        return [
            self._model_for(parameters + step) for step in np.diag(_NUDGE * self.first_deviations)
        ]

    def _by_parameters(self, state: np.ndarray, nudged: list[np.ndarray]) -> np.ndarray:
        """How state and parameters change, for a change of each by its first deviation."""
        changes = [self._layout.vector(other - state) / _NUDGE for other in nudged]
        states = np.reshape(changes, (len(nudged), self._layout.size)).T
        return np.vstack([states, np.diag(self.first_deviations)])

    def _padded(self, states: np.ndarray) -> np.ndarray:
        return np.pad(states, ((0, len(self.first_values)), (0, 0)))

    def fields(self) -> Fields:
        return Fields(self.link.mesh, self.posterior.state, np.zeros(0), np.zeros(0))

    def expected_readings(self) -> np.ndarray:
        known = self.posterior
        return self.observation.values(
            self._model_for(known.parameters), self._layout.vector(known.state)
        )

    def update(self, t: float, readings: np.ndarray, control: Input | None) -> None:
        """With no `control`, no time has passed. What fails changes nothing."""
        self._origin.check_current("Observer")
        known = self.posterior
        self._model = model = self._model_for(known.parameters)
        nudged = self._nudged(known.parameters)
        change = self._by_parameters(known.state, [known.state] * len(nudged))
        if control is not None:
            known, change = self._predicted(known, t, control, model, nudged)
        if np.isfinite(readings).any():
            known = self._corrected(known, change, readings, model, nudged)
        root = kalman.truncated(known.root, self._weights, self._modes.shape[1])
        if not np.isfinite(root.sum() + known.state.sum()):
            raise SolverError(
                f"The observer's estimate has grown past all bounds at t = {t:g}. An unstable "
                "mode needs a sensor that sees it."
            )
        self.adopt(known._replace(root=root))
        if known.alarms[-1] and known.alarms.sum() >= _ALARMS[0] and np.isfinite(readings).any():
            misses = np.nan_to_num(np.abs(readings - self.expected_readings()) / self.sensors.noise)
            worst = self.sensors.names[misses.argmax()]
            warn(
                f"The readings keep contradicting the model, those of {worst!r} most of all. "
                "Check that sensor and its noise, or declare more Constants unknown."
            )

    def _predicted(
        self, known: FilterState, t: float, control: Input, model: Model, nudged: list[Model]
    ) -> tuple[FilterState, np.ndarray]:
        """At `t`, and what a change of the parameters at the last update would have done."""
        times = np.linspace(known.time, t, self.substeps + 1)
        trajectory = self._integrator.run(model, known.state, times, control)
        state, size = trajectory.fields[-1].state, self._layout.size
        others = [
            self._tangent.run(m, known.state, times, control).fields[-1].state for m in nudged
        ]
        change, root = self._by_parameters(state, others), known.root.copy()
        root[:size] = self._carried(model, known.state, trajectory, t - known.time, root[:size])
        root[:size] += change[:size] @ (root[size:] / self.first_deviations[:, None])
        root = np.hstack([root, _DRIFT[0] * change, _DRIFT[1] * self._modes])
        return known._replace(time=t, state=state, root=root), change

    def _carried(
        self,
        model: Model,
        start: np.ndarray,
        trajectory: StateTrajectory,
        length: float,
        changes: np.ndarray,
    ) -> np.ndarray:
        """Changes of the state, through the dynamics linearised along a trajectory."""
        count = min(len(trajectory.times), _TANGENT_STEPS)
        stepper = self._tangent.stepper(model)
        chosen = np.arange(1, count + 1) * len(trajectory.times) // count - 1
        fields, nodes = [trajectory.fields[i] for i in chosen], stepper.slab.space.control.nodes
        states = self._layout.vector(np.array([start, *(each.state for each in fields)]))
        controls = np.array([each.control[nodes].ravel() for each in fields])
        times = trajectory.times[-1] - length * np.linspace(1, 0, count + 1)
        return stepper.linearised(times, states, controls, changes)

    def _corrected(
        self,
        known: FilterState,
        change: np.ndarray,
        readings: np.ndarray,
        model: Model,
        nudged: list[Model],
    ) -> FilterState:
        taken, size = np.isfinite(readings), self._layout.size
        state, noise = self._layout.vector(known.state), self.sensors.noise[taken]
        expected = self.observation.values(model, state)
        direct = np.reshape(
            [self.observation.values(each, state) - expected for each in nudged], (-1, len(taken))
        )
        direct = direct.T / (_NUDGE * self.first_deviations)

        def seen(columns: np.ndarray) -> np.ndarray:
            slopes = self.observation.slopes(model, state, columns[:size]) + direct @ columns[size:]
            return slopes[taken] / noise[:, None]

        innovation = (readings - expected)[taken] / noise
        root = known.root
        trend = known.trend.copy()
        # A parameter may have changed a while before it shows, and the state has that to catch up.
        backlog = _BACKLOG * self._padded(change[:size])
        change = np.hstack([change + backlog, backlog])
        test = kalman.innovation_test(
            innovation, trend[taken], seen(root), [seen(change), seen(self._modes)]
        )
        if test.is_alarming:
            root = np.hstack([root, test.of_parameters * change, test.of_state * self._modes])
        step, root = kalman.corrected(root, seen(root), innovation)
        trend[taken], parameters = test.trend, known.parameters + step[size:]
        # What was known to be positive, as a capacity is, must not be carried through zero.
        has_sign = np.abs(self.first_values) >= 2 * self.first_deviations
        is_crossing = has_sign & (
            parameters * known.parameters < _LEAST_SHARE * known.parameters**2
        )
        parameters[is_crossing] = _LEAST_SHARE * known.parameters[is_crossing]
        alarms = np.append(known.alarms[1:], test.is_alarming)
        return FilterState(
            known.time, self._layout.rows(state + step[:size]), parameters, root, trend, alarms
        )
