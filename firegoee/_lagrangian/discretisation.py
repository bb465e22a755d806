"""A model on a grid: this rank's intervals, and the one vector that holds their unknowns."""

from functools import cached_property
from typing import Any

import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._errors import InputError
from firegoee._grid.spacetime import SpaceTime, rounded_step
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._lagrangian.jumps import Traces
from firegoee._problem.goals import FullCost, Goal, Quantity, support


class Discretisation:
    """Lists here have one entry per interval of this rank."""

    def __init__(self, model: Model, grid: SpaceTime, initial: InitialState) -> None:
        self.model, self.initial = model, initial
        self.grid = grid = grid.for_state(model.problem.symbols.degrees)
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

    def _interval(self, index: int, is_last: bool) -> TimeStep:
        model, meshes, (start, end) = (
            self.model,
            self.grid.meshes,
            self.grid.times[index : index + 2],
        )
        slab = model.slab(meshes[index], self.grid.scheme)
        slab.space.gram  # noqa: B018 - checks the capacity before anything depends on it
        terminal = model.terminal if is_last else []
        cost = IntervalFunctional(
            slab, float(end), rounded_step(end - start), [model.cost], terminal
        )
        inflow = None if index else self.initial.tested(slab.space.layout)[0]
        return TimeStep(model, cost, inflow, None if is_last else meshes[index + 1])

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
        """A mask of the unknowns of "x", "u" or "adjoint"."""
        mask = np.zeros(self.size, dtype=bool)
        for slab, part in zip(self.slabs, self.split(mask), strict=True):
            part[getattr(slab, field)] = True
        return mask

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds of the control unknowns."""
        with _parallel.failing_together():
            pairs = [slab.space.bounds for slab in self.slabs]
        return self.join([pair[0] for pair in pairs]), self.join([pair[1] for pair in pairs])

    def make_admissible(self, y: np.ndarray) -> None:
        """Impose the Dirichlet data and the bounds."""
        with _parallel.failing_together():
            for interval, part in zip(self.intervals, self.split(y), strict=True):
                interval.slab.impose_dirichlet(part, interval.times)
                part[interval.slab.u] = np.clip(part[interval.slab.u], *interval.space.bounds)

    def from_right(self, vector: np.ndarray) -> Any:
        """The adjoint on the interval after this rank's last; None if there is none."""
        item = None if self.left is None else vector[self.slabs[0].adjoint]
        return _parallel.relay(item, self.left, self.right)

    def traces(self, vector: np.ndarray) -> list[Traces]:
        parts = self.split(vector)
        adjoints = [part[slab.adjoint] for slab, part in zip(self.slabs, parts, strict=True)]
        return list(map(Traces, parts, [*adjoints[1:], self.from_right(vector)]))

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
