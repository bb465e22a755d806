"""A model on a grid: this rank's intervals, and the one vector that holds their unknowns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from firegoee import _checks, _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.jumps import Coupling, InitialState
from firegoee._assembly.model import Model, ModelSpace
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.spacetime import SpaceTime, rounded_step
from firegoee._lagrangian.intervals import IntervalFunctional, IntervalLagrangian
from firegoee._problem.goals import FullCost, Goal, Quantity, support


class Discretisation:
    """Lists here have one entry per interval of this rank."""

    def __init__(self, model: Model, grid: SpaceTime, initial: InitialState) -> None:
        self.model, self.initial = model, initial
        self.grid = grid = grid.for_components(model.problem.symbols.components)
        ranks = _parallel.time_comm().size
        _checks.within_limit(grid.dofs, _checks.MAX_DOFS * ranks, "The grid's number of unknowns")
        model.check_domain(grid.base.mesh)
        self._couplings: set[Coupling] = set()
        self.indices = indices = grid.local_intervals
        last = len(grid.times) - 2
        self.left = int(grid.owners[indices[0] - 1]) if indices and indices[0] > 0 else None
        self.right = int(grid.owners[indices[-1] + 1]) if indices and indices[-1] < last else None
        with _parallel.failing_together():
            self.intervals = [self._interval(index, index == last) for index in indices]
            self.spaces = [interval.space for interval in self.intervals]
            self.free = self.join([space.free for space in self.spaces], bool)
        self._offsets = np.cumsum([0] + [space.size for space in self.spaces]).tolist()
        self.size = self._offsets[-1]

    def _interval(self, index: int, is_last: bool) -> IntervalLagrangian:
        meshes, times = self.grid.meshes, self.grid.times
        space = self.model.space(meshes[index])
        space.mass  # noqa: B018 - checks the capacity before anything depends on it
        inflow = (
            self.coupling(meshes[index], meshes[index - 1])
            if index
            else self.initial.tested(meshes[0])[0]
        )
        k = rounded_step(times[index + 1] - times[index])
        return IntervalLagrangian(self.model, space, float(times[index + 1]), k, inflow, is_last)

    def coupling(self, mesh: Mesh, source: Mesh) -> Coupling:
        """The model's coupling of two meshes, kept alive for the next grid to share."""
        coupling = self.model.coupling(mesh, source)
        self._couplings.add(coupling)
        return coupling

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of each interval's part."""
        return [vector[a:b] for a, b in zip(self._offsets, self._offsets[1:], strict=False)]

    @staticmethod
    def join(parts: list[np.ndarray], dtype: type = float) -> np.ndarray:
        return np.concatenate(parts) if parts else np.zeros(0, dtype)

    def fields(self, vector: np.ndarray) -> dict[int, Fields]:
        """This rank's intervals' parts, by index."""
        parts = zip(self.indices, self.spaces, self.split(vector), strict=True)
        return {index: space.fields(part) for index, space, part in parts}

    def positions(self, field: str) -> np.ndarray:
        """A mask of the unknowns of "x", "u" or "adjoint"."""
        mask = np.zeros(self.size, dtype=bool)
        for space, part in zip(self.spaces, self.split(mask), strict=True):
            part[getattr(space, field)] = True
        return mask

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds of the control unknowns."""
        with _parallel.failing_together():
            pairs = [space.bounds for space in self.spaces]
        return self.join([pair[0] for pair in pairs]), self.join([pair[1] for pair in pairs])

    def make_admissible(self, y: np.ndarray) -> None:
        """Impose the Dirichlet data and the bounds."""
        with _parallel.failing_together():
            for interval, part in zip(self.intervals, self.split(y), strict=True):
                space = interval.space
                fixed = space.dirichlet.vertices
                part[space.x][fixed] = space.dirichlet.values(interval.t)[0][fixed]
                part[space.adjoint][fixed] = 0
                part[space.u] = np.clip(part[space.u], *space.bounds)

    def from_left(self, vector: np.ndarray) -> Any:
        """The state on the interval before this rank's first; None if there is none."""
        return self._pass(vector, -1, lambda space: space.x, self.right, self.left)

    def from_right(self, vector: np.ndarray) -> Any:
        """The adjoint on the interval after this rank's last; None if there is none."""
        return self._pass(vector, 0, lambda space: space.adjoint, self.left, self.right)

    def _pass(
        self,
        vector: np.ndarray,
        end: int,
        field: Callable[[ModelSpace], slice],
        target: int | None,
        source: int | None,
    ) -> Any:
        item = None if target is None else self.split(vector)[end][field(self.spaces[end])]
        return _parallel.relay(item, target, source)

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
                interval.space,
                interval.t,
                interval.k,
                [term] if first <= index < last else [],
                [term] if first == last == index + 1 else [],
            )
            for index, interval in zip(self.indices, self.intervals, strict=True)
        ]
