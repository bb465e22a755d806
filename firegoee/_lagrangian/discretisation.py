"""A model on a grid: this rank's intervals, and the one vector that holds their unknowns."""

from functools import cached_property
from typing import Any

import numpy as np

from firegoee import _clock, _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.spacetime import SpaceTime, rounded_step
from firegoee._lagrangian import ties
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._lagrangian.jumps import Traces
from firegoee._problem.goals import FullCost, Goal, Quantity, support


class Discretisation:
    """Lists here have one entry per interval of this rank.

    `applied` is the control before the first, in place of the problem's `previous`.
    """

    def __init__(
        self, model: Model, grid: SpaceTime, initial: InitialState, applied: Fields | None = None
    ) -> None:
        self.model, self.initial, self._applied = model, initial, applied
        self.grid = grid = grid.for_problem(model.problem.symbols)
        starts = np.flatnonzero(grid.changes)
        self._hold_ends = np.append(starts[1:], len(grid.changes))[np.cumsum(grid.changes) - 1]
        self.before: tuple[Mesh, np.ndarray] | None = None
        model.check_domain(grid.base.mesh)
        self.indices = indices = grid.local_intervals
        last = len(grid.times) - 2
        self.left = int(grid.owners[indices[0] - 1]) if indices and indices[0] > 0 else None
        self.right = int(grid.owners[indices[-1] + 1]) if indices and indices[-1] < last else None
        with _parallel.failing_together():
            self.intervals = [self._interval(index, index == last) for index in indices]
            self.slabs = [interval.slab for interval in self.intervals]
            self.free = self.join([slab.free for slab in self.slabs], bool)
        model.check_determined(grid.base.mesh)
        self._offsets = np.cumsum([0] + [slab.size for slab in self.slabs]).tolist()
        self.size = self._offsets[-1]

    def _tied(self, index: int) -> ties.Tied:
        model, grid, length = self.model, self.grid, None
        is_first = not index and self._applied is None and model.compiled.previous is None
        if grid.changes[index] and model.problem.control.has_rates and not is_first:
            length = rounded_step(grid.times[self._hold_ends[index]] - grid.times[index])
        tie = (
            "limited" if length and len(model.rated) else "free" if grid.changes[index] else "held"
        )
        return ties.Tied(model.slab(grid.meshes[index], grid.scheme, tie), length)

    def _interval(self, index: int, is_last: bool) -> TimeStep:
        _clock.tick()
        model, (start, end) = self.model, self.grid.times[index : index + 2]
        own, following = self._tied(index), None if is_last else self._tied(index + 1)
        slab, inflow, before = own.slab, None, None
        slab.space.gram  # noqa: B018 - checks the capacity before anything depends on it
        if not index:
            inflow = self.initial.tested(slab.space.layout)[0]
            before = self.before = ties.value_before(model, slab, self._applied)
        rate_cost = ties.rate_cost(model, own, following, before)
        objective = IntervalFunctional(
            slab,
            float(end),
            rounded_step(end - start),
            [model.cost],
            model.terminal if is_last else [],
            [rate_cost] if rate_cost else [],
            [pair for pair in slab.limits if pair[0].limit.penalty is not None],
        )
        differences = ties.differences(model, own, following, before)
        identity = slab.tie, own.length, following and following.length
        return TimeStep(
            model, objective, inflow, following.slab if following else None, differences, identity
        )

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of each interval's part."""
        return [vector[a:b] for a, b in zip(self._offsets, self._offsets[1:], strict=False)]

    @staticmethod
    def join(parts: list[np.ndarray], dtype: type = float) -> np.ndarray:
        return np.concatenate(parts) if parts else np.zeros(0, dtype)

    def fields(self, vector: np.ndarray) -> dict[int, Fields]:
        """This rank's intervals' parts, by index."""
        parts = zip(self.indices, self.slabs, self.split(vector), strict=True)
        return {index: slab.fields(part) for index, slab, part in parts}

    def positions(self, field: str) -> np.ndarray:
        """A mask of the unknowns of a slab's slice, such as "u"."""
        mask = np.zeros(self.size, dtype=bool)
        for slab, part in zip(self.slabs, self.split(mask), strict=True):
            part[getattr(slab, field)] = True
        return mask

    @cached_property
    def owners(self) -> np.ndarray:
        """For a constraint's multipliers, its number. For all else, the number of constraints."""
        owners = np.full(self.size, len(self.model.limits), dtype=np.int16)
        for slab, part in zip(self.slabs, self.split(owners), strict=True):
            for number, (_, span) in enumerate(slab.limits):
                part[span] = number
        return owners

    @cached_property
    def bounds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of each interval's control. The first of a hold has the tightest of them all."""
        with _parallel.failing_together():
            return list(map(self._bounds, self.indices, self.slabs))

    def _bounds(self, index: int, slab: Slab) -> tuple[np.ndarray, np.ndarray]:
        times = self.grid.times[index + 1 : self._hold_ends[index] + 1]
        if slab.tie == "held":
            unbounded = np.full(slab.space.control.layout.size, np.inf)
            return -unbounded, unbounded
        if len(times) == 1 or not self.model.compiled.has_moving_bounds:
            return slab.space.bounds(times[0])
        lows, highs = zip(*map(slab.space.bounds, times), strict=True)
        lower, upper = np.max(lows, axis=0), np.min(highs, axis=0)
        if (lower > upper).any():
            raise InputError(
                f"No value keeps the control's bounds from t = {self.grid.times[index]:g} to "
                f"{times[-1]:g}. Let the control change in between."
            )
        return lower, upper

    def box(self) -> np.ndarray:
        """The lower and upper bounds of all unknowns."""
        box = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        for interval, bounds, part in zip(
            self.intervals, self.bounds, self.split(box.T), strict=True
        ):
            part[interval.slab.u] = np.transpose(bounds)
            part[interval.slab.inequalities, 0] = 0
            for penalty, span in interval.penalised:
                part[span, 1] = penalty
        return box

    def make_admissible(self, y: np.ndarray) -> None:
        """Impose the Dirichlet data and the bounds."""
        bounds = self.bounds
        with _parallel.failing_together():
            for interval, own, part in zip(self.intervals, bounds, self.split(y), strict=True):
                interval.slab.impose_dirichlet(part, interval.times)
                part[interval.slab.u] = np.clip(part[interval.slab.u], *own)

    def from_right(self, vector: np.ndarray) -> Any:
        """All but the state of the interval after this rank's last, if there is one."""
        item = None if self.left is None else vector[self.slabs[0].u.start : self.slabs[0].size]
        return _parallel.relay(item, self.left, self.right)

    def traces(self, vector: np.ndarray) -> list[Traces]:
        parts = self.split(vector)
        return list(map(Traces, parts, [*parts[1:], self.from_right(vector)]))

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

    def goal_parts(self, goal: Quantity) -> list[IntervalFunctional]:
        if isinstance(goal, FullCost):
            return [interval.objective for interval in self.intervals]
        first, last = self.goal_support(goal)
        term = self.model.goal_term(goal) if isinstance(goal, Goal) else self.model.cost
        return [
            IntervalFunctional(
                interval.slab,
                interval.t,
                interval.k,
                [term] if first <= index < last else [],
                [term] if first == last == index + 1 else [],
            )
            for index, interval in zip(self.indices, self.intervals, strict=True)
        ]
