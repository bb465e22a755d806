"""The reference solution: the planned control, simulated on a finer grid than the plan's.

Its mesh has half the size of the finest that any interval has in each place. Its steps are those of
dG(1), and at most half as long as the plan's. So it sees what happens between the plan's nodes and
time points, and the nonlinear growth of an error too.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from firegoee._assembly.constraints import DiscreteConstraint
from firegoee._assembly.fields import Fields
from firegoee._assembly.modelspace import ModelSpace
from firegoee._grid import bisection
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate
from firegoee._grid.scheme import scheme_of
from firegoee._lagrangian.backoff import jumps, starting_excess
from firegoee._lagrangian.batch import Batch, in_batches
from firegoee._solving.solution import Optimum
from firegoee._solving.stepping import Stepper
from firegoee._subspace.model import unreduced

_LEAST_STEPS = 8  # in all, since a plan may have a single interval there
_AT_START = 1e-7  # of a step: past a jump of the data


class Course(NamedTuple):
    """A constraint's left-hand sides, with a column for each inequality on the reference mesh."""

    times: np.ndarray
    values: np.ndarray  # at those times
    intervals: np.ndarray  # of the plan, that hold them
    ends: np.ndarray  # at each interval's end
    planned: np.ndarray  # the plan's there

    def only_at(self, point: Any) -> "Course":
        """Without the samples at other times than the plan's time point with this index."""
        last = [np.where(self.intervals == point - 1, self.times, -np.inf).argmax()]
        return self._replace(
            times=self.times[last], values=self.values[last], intervals=self.intervals[last]
        )


class Reference:
    """Over the plan's first `count` intervals, on every rank."""

    def __init__(self, optimum: Optimum, count: int) -> None:
        self._discretisation = discretisation = optimum.discretisation
        self._times, model = optimum.grid.times, unreduced(discretisation.model)
        self._start = unreduced(discretisation.initial)
        fields = list(optimum.fields.on(range(count)).values())
        mesh = _finer(list(dict.fromkeys(each.mesh for each in fields)))
        self._stepper, self.space = Stepper(model, mesh, scheme_of(1)), model.space(mesh)
        self._planned = _on(self.space, fields)
        self._initial = self.space.layout.vector(self._start.at_nodes(self.space.layout))
        self.starting_excess = starting_excess(self.space, self._initial, self._times)

    def courses(self, numbers: Sequence[int]) -> list[Course]:
        """Of these constraints. A `SolverError` says that the simulation failed."""
        space, count = self.space, len(self._planned)
        ends = self._times[: count + 1]
        parts = np.ceil(_LEAST_STEPS * np.diff(ends) / np.ptp(ends) - 1e-6).clip(2).astype(int)
        intervals, last = np.arange(count).repeat(parts), np.cumsum(parts) - 1
        fractions = 1 + (np.arange(len(intervals)) - last[intervals]) / parts[intervals]
        times = np.append(ends[0], ends[1:][intervals] + (fractions - 1) * np.diff(ends)[intervals])

        states = np.vstack([self._initial, self._planned[:, space.x]])
        steps = self._stepper.states(
            times,
            self._initial,
            self._planned[intervals, space.u],
            self._start.tested(space.layout)[0],
            states[intervals] + fractions[:, None] * np.diff(states, axis=0)[intervals],
        )
        constraints = [space.constraints[number] for number in numbers]
        sampled = self._discretisation.map(
            lambda step: [_sampled(each, step.batch, step.y) for each in constraints], steps
        )

        courses, t = [], ends[1:, None]
        following = np.append(np.diff(self._times), 0)[1 : count + 1, None]
        for constraint, pieces in zip(constraints, zip(*sampled, strict=True), strict=True):
            moments, values = (np.concatenate(each, axis=1) for each in zip(*pieces, strict=True))
            stricter = jumps(constraint, t, following)
            values[0, last] += stricter
            runs = (slice(run.start, run.stop) for run in in_batches(range(count), space))
            planned = np.vstack([constraint.excess(t[run], self._planned[run]) for run in runs])
            courses.append(
                Course(
                    moments.ravel(),
                    np.concatenate(values),
                    np.tile(intervals, len(values)),
                    values[0, last],
                    planned + stricter,
                )
            )
        return courses

    def starts_with_value(self, number: int) -> bool:
        """Whether the initial state alone gives this constraint's quantity."""
        definition = self.space.constraints[number].definition
        is_instant = definition.at is not None and not definition.uses_control
        return is_instant or bool(np.isfinite(self.starting_excess[number]).any())

    def starting_values(self, constraint: DiscreteConstraint) -> np.ndarray:
        y, t, dirichlet = self._planned[:1].copy(), self._times[:1, None], self.space.dirichlet
        y[:, self.space.x] = np.where(dirichlet.fixed, dirichlet.values(t), self._initial)
        return constraint.quantity(t, y)

    def spread(self, constraint: DiscreteConstraint) -> float:
        return spread(self.space, constraint, self._times[1], self._planned)


def spread(space: ModelSpace, constraint: DiscreteConstraint, t: float, plan: np.ndarray) -> float:
    """Of a quantity, between the uniform states that have each component's extremes in the plan."""
    y, rows = plan[[-1, -1]], space.layout.rows(plan[:, space.x])
    extremes = np.array([rows.min(axis=(0, 1)), rows.max(axis=(0, 1))])
    y[:, space.x] = space.layout.vector(extremes[:, None].repeat(rows.shape[1], axis=1))
    values = constraint.quantity(np.full((2, 1), t), y)
    return float(np.nan_to_num(np.ptp(values, axis=0), posinf=0).max())


def _finer(meshes: list[Mesh]) -> Mesh:
    common = reduce(lambda a, b: bisection.refine_to(a, b.keys, b.depths), meshes)
    return bisection.refine(common, np.ones(len(common.cells), dtype=int))


def _on(space: ModelSpace, fields: list[Fields]) -> np.ndarray:
    """Each interval's state and control, as a vector of the space."""
    y, start = np.zeros((len(fields), space.size)), 0
    for mesh, group in groupby(fields, lambda each: each.mesh):
        run = list(group)
        states, controls = (
            np.hstack([getattr(f, name) for f in run]) for name in ("state", "control")
        )
        states = interpolate(states, mesh, space.mesh, space.layout.degree)
        if not space.control.has_actuators:
            controls = interpolate(controls, mesh, space.mesh)[space.control.nodes]
        rows = y[start : (start := start + len(run))]
        rows[:, space.x] = space.layout.vector(np.array(np.hsplit(states, len(run))))
        rows[:, space.u] = np.reshape(np.hsplit(controls, len(run)), (len(run), -1))
    return y


def _sampled(constraint: DiscreteConstraint, batch: Batch, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Times and left-hand sides, by place in the step and by step. The end is first."""
    may_jump = constraint.definition.uses_control or constraint.form.depends_on_time
    fractions = [*batch.scheme.nodes, *[_AT_START] * may_jump]
    t = np.concatenate(list(map(batch.time_at, fractions)))
    values = constraint.excess(t, np.concatenate([batch.slab.at(y, s) for s in fractions]))
    return tuple(each.reshape(len(fractions), len(y), -1) for each in (t, values))
