"""A model on a grid: the discrete Lagrangian of section 2.2 of the paper, and the goals.

    L = ∫ cost + terminal cost + ∫ dynamics(x, u, λ) + time derivative + constraints + moves

The layers above work batch by batch through `map`, and never see a rank or a deadline.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from firegoee import _clock
from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.layout import Layout
from firegoee._assembly.model import Model
from firegoee._assembly.nodal import control_values
from firegoee._assembly.slab import Multipliers
from firegoee._errors import InputError
from firegoee._grid.partition import ByInterval
from firegoee._grid.spacetime import SpaceTime, rounded_step
from firegoee._lagrangian import moves
from firegoee._lagrangian.backoff import Backoff, MovedLimits
from firegoee._lagrangian.batch import Batch, batched, runs_of
from firegoee._lagrangian.functional import Functional
from firegoee._lagrangian.terms import Integral, PathConstraints, Term
from firegoee._lagrangian.time_derivative import Inflow, state_equation
from firegoee._problem.goals import FullCost, Goal, Quantity, support

T = TypeVar("T")


class Discretisation:
    """This rank's intervals, in `batches`, and the one vector that holds their unknowns.

    `applied` is the control before the first, in place of the problem's `previous`. Without a
    `backoff`, no limit is `moved`.
    """

    def __init__(
        self,
        model: Model,
        grid: SpaceTime,
        initial: InitialState,
        applied: Fields | None = None,
        backoff: Backoff | None = None,
    ) -> None:
        self.model, self.initial = model, initial
        self.grid = grid = grid.for_problem(model.problem.symbols)
        self.partition, self.indices = grid.partition, np.arange(len(grid.changes))
        model.check_domain(grid.base.mesh)
        _check_instants(model, grid)
        starts = np.flatnonzero(grid.changes)
        self._hold_ends = np.append(starts[1:], len(grid.changes))[np.cumsum(grid.changes) - 1]
        self.multipliers = Multipliers(True, len(model.rated), not grid.changes.all())
        with self.partition.separately():
            runs = list(runs_of(model, grid.meshes, grid.local_intervals))
            self.batches = batched(
                model, grid.scheme, self.multipliers, grid.times, grid.meshes, runs
            )
            self.size = self.batches[-1].span.stop if self.batches else 0
            self.moves = self._moves(applied)
        self.map(lambda batch: batch.space.gram)  # checks the capacity before anything needs it
        self.moved = backoff and MovedLimits(backoff, model, grid, initial, self.batches)
        with self.partition.separately():
            self.objective, self.lagrangian = self._functionals()
        self.sections = [each for b in self.batches for each in b.slab.sections * b.copies]
        self.has_moves = self.multipliers.of_holds or model.problem.control.has_rates
        self.free = self.vector(self.map(self._free), bool)
        model.check_determined(grid.base.mesh)

    def _moves(self, applied: Fields | None) -> moves.Moves:
        model, grid, given = self.model, self.grid, self.model.compiled.previous
        before = applied and (applied.mesh, applied.control)
        if given and not before and 0 in grid.local_intervals:
            space, start = model.space(grid.meshes[0]), np.zeros((1, 1))
            (values,) = control_values(space, given, model.data, start, "`previous`")
            before = space.mesh, space.control.rows(values)
        lengths = np.zeros(len(grid.changes))
        if model.problem.control.has_rates:
            lengths[:] = list(map(rounded_step, grid.times[self._hold_ends] - grid.times[:-1]))
            lengths[0] *= bool(applied or given)
        return moves.Moves(~grid.changes, lengths * grid.changes, before)

    def _functionals(self) -> tuple[Functional, Functional]:
        model, batches, inflow = self.model, self.batches, None
        if 0 in self.grid.local_intervals:
            inflow = Inflow(0, self.initial.tested(model.layout(self.grid.meshes[0]))[0])
        costs = cost_integrals(model, len(self.indices))
        if model.rate_costs.any():
            costs.append(moves.rate_cost(model, batches, self.moves))
        if len(soft := np.flatnonzero(np.isfinite(model.penalties))):
            costs.append(PathConstraints(soft.tolist()))
        terms = [*costs, *state_equation(model, len(self.indices), inflow)]
        if len(hard := np.flatnonzero(np.isinf(model.penalties))):
            terms.append(PathConstraints(hard.tolist(), self.moved))
        if self.multipliers.rated or self.multipliers.of_holds:
            terms.append(moves.move_constraints(model, batches, self.moves))
        return Functional(batches, costs), Functional(batches, terms, self._keys())

    def _keys(self) -> list[Hashable] | None:
        """Whatever an interval's KKT block depends on, if the point is not among that."""
        model, grid, (is_held, lengths, _) = self.model, self.grid, self.moves
        if not model.is_quadratic:
            return None
        forms = *model.terms.values(), *model.boundary_equations, *model.constraints
        is_steady = all(form.compiled.has_constant_hessian for form in forms)
        is_terminal = (self.indices == self.indices[-1]) & bool(model.terminal)
        columns: tuple[np.ndarray, ...] = is_held, lengths, np.append(lengths[1:], 0), is_terminal
        columns += tuple(self.indices + 1 == grid.index_of(t) for t in model.problem.instants)
        rows = np.transpose([*columns, grid.times[1:] * (not is_steady)]).tolist()
        steps, common = np.diff(grid.times).tolist(), (grid.scheme.degree, self.multipliers)
        return [
            i in grid.meshes and (grid.meshes[i].fingerprint, rounded_step(steps[i]), *row, common)
            for i, row in enumerate(rows)
        ]

    def _free(self, batch: Batch) -> np.ndarray:
        slab = batch.slab
        free = np.tile(slab.free, (batch.copies, 1))
        free[:, slab.rates.start : slab.holds.stop] = moves.in_use(slab, self.moves, batch.indices)
        for (constraint, span), applies in zip(slab.constraints, batch.applies, strict=True):
            free[:, span] = constraint.parts.spread(applies)
        return free

    def map(self, work: Callable[..., T], *items: Iterable[Any]) -> list[T]:
        """On items for each batch, or on the batches themselves. `work` must not communicate.

        What fails on one rank is raised on all, and a deadline may end it between two batches.
        """
        results = []
        with self.partition.separately():
            for arguments in zip(*(items or [self.batches]), strict=True):
                _clock.tick()
                results.append(work(*arguments))
        return results

    def rows(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of each batch's unknowns."""
        return [batch.rows(vector) for batch in self.batches]

    def vector(self, rows: Iterable[np.ndarray], dtype: type = float) -> np.ndarray:
        """The inverse of `rows`. One row serves all copies."""
        vector: np.ndarray = np.empty(self.size, dtype)
        for target, values in zip(self.rows(vector), rows, strict=True):
            target[:] = values
        return vector

    def per_interval(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """From each batch's values by copy and part, to one for every interval of every rank."""
        pieces = [
            np.broadcast_to(each, (*leading, *batch.indices.shape)).reshape(
                *leading, batch.indices.size
            )
            for batch, each in zip(self.batches, values, strict=True)
            for leading in [np.shape(each)[:-2]]
        ]
        return np.concatenate(self.partition.joined(pieces), axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for every interval to one for each of this rank's unknowns."""
        rows = (batch.slab.parts.spread(values[batch.indices]) for batch in self.batches)
        return self.vector(rows, values.dtype.type)

    def positions(self, field: str) -> np.ndarray:
        """A mask of the unknowns of a slab's slice, such as "u"."""
        mask = np.zeros(self.size, dtype=bool)
        for batch in self.batches:
            batch.rows(mask)[:, getattr(batch.slab, field)] = True
        return mask

    def with_ghost(self, vector: np.ndarray) -> np.ndarray:
        """Followed by the unknowns of the next rank's first interval."""
        partition = self.partition
        first = vector[self.batches[0].slab.positions[0]] if partition.has_previous else None
        ghost = partition.shifted(first, forwards=False)
        return vector if ghost is None else np.concatenate([vector, ghost])

    def collected(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of `with_ghost`, in place."""
        returned = self.partition.shifted(vector[self.size :], forwards=True)
        if returned is not None:
            vector[self.batches[0].slab.positions[0]] += returned
        return vector[: self.size]

    def handed_on(self, items: list[Any], first: Callable[[Layout], Any]) -> list[Any]:
        """For each batch, the item of the one before. `first` makes the one at the start."""
        before = self.partition.shifted(items[-1] if items else None, forwards=True)
        if 0 in self.grid.local_intervals:
            before = first(self.model.layout(self.grid.meshes[0]))
        return [before, *items][: len(items)]

    @cached_property
    def is_dual(self) -> np.ndarray:
        """The adjoint and the multipliers, the ghost's included."""
        return self.with_ghost(self.positions("multipliers") | self.positions("adjoint"))

    def fields(self, vector: np.ndarray) -> ByInterval[Fields]:
        in_order = (fields for b in self.batches for fields in b.slab.fields(b.rows(vector)))
        return ByInterval(zip(self.grid.local_intervals, in_order, strict=True))

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and upper bounds of all unknowns. A multiplier's are zero and its penalty."""
        box = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        self.map(self._set_bounds, self.batches, self.rows(box))
        return box

    def _set_bounds(self, batch: Batch, box: np.ndarray) -> None:
        slab, controls = batch.slab, batch.space.control.layout.parts
        box[0, :, slab.inequalities] = 0
        triples = zip(self.model.penalties, slab.constraints, batch.applies, strict=True)
        for penalty, (constraint, span), applies in triples:
            limit = penalty if constraint.definition.at is None else penalty / batch.k
            box[1, :, span] = constraint.parts.spread(np.where(applies, limit, 0))
        is_new = self.grid.changes[batch.indices]
        np.copyto(box[..., slab.u], batch.space.bounds(batch.t), where=controls.spread(is_new))
        for copy, part, times in self.long_holds(batch):
            lower, upper = self.model.space(batch.space.mesh.members[part]).bounds(times)
            if (lower.max(axis=0) > upper.min(axis=0)).any():
                start = batch.time_at(0)[copy, part]
                raise InputError(
                    f"No value keeps the control's bounds from t = {start:g} "
                    f"to {times.max():g}. Let the control change in between."
                )
            box[:, copy, slab.u][:, controls.index == part] = lower.max(axis=0), upper.min(axis=0)

    def long_holds(self, batch: Batch) -> list[tuple[int, int, np.ndarray]]:
        """If bounds move: copy and part of each value that lasts, and the times that bound it."""
        indices = batch.indices
        is_long = self.grid.changes[indices] & (self._hold_ends[indices] > indices + 1)
        return [
            (copy, part, self.grid.times[i + 1 : self._hold_ends[i] + 1, None])
            for copy, part in np.argwhere(is_long & batch.space.has_moving_bounds)
            for i in [indices[copy, part]]
        ]

    def make_admissible(self, y: np.ndarray) -> None:
        """Impose the Dirichlet data and the bounds."""
        np.clip(y, *self.box, out=y)
        self.map(lambda batch: batch.slab.impose_dirichlet(batch.rows(y), batch.times))

    def goal_support(self, goal: Quantity) -> tuple[int, int]:
        """Indices of the time points at the ends of the goal's support."""
        ends = []
        for time in support(goal, self.grid.times):
            index = self.grid.index_of(time)
            if index is None:
                raise InputError(
                    f"The goal begins or ends at t = {time:g}, which is not a time point of the "
                    f"grid. Solve on grid.with_times([{time:g}])."
                )
            ends.append(index)
        return ends[0], ends[1]

    def goal(self, goal: Quantity) -> Functional:
        """The quantity of interest I."""
        if isinstance(goal, FullCost):
            return self.objective
        (first, last), index = self.goal_support(goal), self.indices
        form = self.model.goal_term(goal) if isinstance(goal, Goal) else self.model.cost
        running, instant = (first <= index) & (index < last), (index + 1 == last) & (first == last)
        return Functional(self.batches, [Integral(form, running, instant)])


def cost_integrals(model: Model, intervals: int) -> list[Term]:
    """The running and the terminal cost, on a grid with so many intervals."""
    everywhere, last = np.ones(intervals, dtype=bool), np.arange(intervals) == intervals - 1
    terminal = (Integral(form, ~everywhere, last) for form in model.terminal)
    return [Integral(model.cost, everywhere, ~everywhere), *terminal]


def _check_instants(model: Model, grid: SpaceTime) -> None:
    for time in grid.covered(model.problem.instants):
        if grid.index_of(time) is None:
            raise InputError(
                f"A constraint holds at t = {time:g}, which is not a time point of the grid. "
                f"Solve on grid.with_times([{time:g}])."
            )
