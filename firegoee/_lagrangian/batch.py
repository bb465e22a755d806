"""Runs of intervals that are worked on at once.

A batch is either copies of one mesh, or one copy of a disjoint mesh with a part for each interval.
Its arrays have an axis for the copies, and then one for the parts or the unknowns. Where all copies
are equal, that axis may have length one.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from firegoee._assembly.couplings import Coupling
from firegoee._assembly.model import Model
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.slab import Multipliers, Slab
from firegoee._assembly.space import most_cells
from firegoee._caching import Shared, per_owner
from firegoee._grid.mesh import Mesh, disjoint
from firegoee._grid.overlap import interpolate_each
from firegoee._grid.scheme import Scheme
from firegoee._grid.spacetime import index_of, rounded_step
from firegoee._sparse import Summation

_WORTH_A_BATCH = 2000  # cells; setting up this many costs about as much as a batch's overhead


class Batch:
    """Its unknowns fill `span` in a vector. `t` has the intervals' ends, and `k` their lengths.

    `indices` has each interval's index in the same shape, and `times` the times of each stage.
    `applies` marks, for each constraint, the intervals at whose ends it holds.
    """

    def __init__(self, slab: Slab, intervals: range, times: np.ndarray, start: int) -> None:
        self.slab = slab
        self.space = slab.space
        self.scheme = slab.scheme
        self.intervals = intervals
        self.indices = np.array(intervals).reshape(-1, slab.space.mesh.parts.count)
        self.copies = len(self.indices)
        self.span = slice(start, start + self.copies * slab.size)
        self.t = times[self.indices + 1]
        lengths = np.diff(times[intervals.start : intervals.stop + 1])
        if np.ptp(lengths) <= 4 * np.spacing(np.abs(self.t).max()):  # equal but for round-off
            lengths[:] = lengths.mean()
        self.k = _merged(np.reshape(list(map(rounded_step, lengths.tolist())), self.indices.shape))
        self.times = np.array([self.time_at(node) for node in slab.scheme.nodes])
        self.transitions: list[Transition] = []
        self.applies = [
            np.ones((1, 1), dtype=bool) if at is None else self.indices + 1 == index_of(times, at)
            for at in (each.definition.at for each, _ in slab.constraints)
        ]

    def time_at(self, fraction: Any) -> np.ndarray:
        return self.t + (fraction - 1) * self.k

    def rows(self, vector: np.ndarray) -> np.ndarray:
        """A view of its unknowns, with a row for each copy."""
        return vector[..., self.span].reshape(*vector.shape[:-1], self.copies, -1)

    def select(self, values: np.ndarray) -> np.ndarray:
        """From a value for every interval of the grid."""
        return _merged(values[self.indices])

    @property
    def meshes(self) -> list[Mesh]:
        """Of each interval."""
        return [*self.space.mesh.members] * self.copies

    def interpolated(
        self, values: Sequence[np.ndarray], sources: Sequence[Mesh], degree: int
    ) -> np.ndarray:
        """From each interval's rows on a mesh of its own, to rows for each copy's nodes."""
        mesh = self.space.mesh
        moved = np.concatenate(interpolate_each(values, sources, self.meshes, degree))
        rows = moved.reshape(self.copies, -1, moved.shape[1])
        if mesh.parts.count > 1:
            rows[:, mesh.node_parts(mesh.nodes(degree)).order] = rows.copy()
        return rows

    def controls(self, values: Sequence[np.ndarray], sources: Sequence[Mesh]) -> np.ndarray:
        """The same for controls, to their unknowns."""
        support = self.space.control
        if support.has_actuators:
            return np.reshape(values, (self.copies, -1))
        return self.interpolated(values, sources, 1)[:, support.nodes].reshape(self.copies, -1)


def _merged(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[0]).all() else values


class Junction:
    """Two slabs, where part i of the `source` comes before part i + `shift` of the `target`."""

    def __init__(self, model: Model, source: Slab, target: Slab, shift: int) -> None:
        self.model, self.source, self.target, self.shift = model, source, target, shift
        self.forward = model.coupling(target.space.mesh, source.space.mesh, shift)
        self.summation = Summation((target.size, source.size))
        parts = range(source.parts.count)
        self.pairs = [(i, i + shift) for i in parts if 0 <= i + shift < target.parts.count]

    @cached_property
    def backward(self) -> Coupling:
        return self.model.coupling(self.source.space.mesh, self.target.space.mesh, -self.shift)


@per_owner
def _junctions(model: Model) -> Shared[Junction]:
    return Shared()


class Transition:
    """Intervals that follow others. It leaves the `copies` of the source's batch.

    `following` has the index of each of the target's intervals.
    """

    def __init__(
        self, model: Model, source: Batch, copies: slice, target: Batch, reached: slice, shift: int
    ) -> None:
        ends = source.slab, target.slab, shift
        self.junction = _junctions(model).get(ends, lambda: Junction(model, *ends))
        self.copies, self.following = copies, target.indices[reached]
        self._source, self._target = (
            slice(*(batch.span.start + batch.slab.size * i for i in (rows.start, rows.stop)))
            for batch, rows in ((source, copies), (target, reached))
        )

    def source(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._source].reshape(len(self.following), -1)

    def target(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._target].reshape(len(self.following), -1)

    def select(self, values: np.ndarray) -> np.ndarray:
        """For the target's intervals, from a value for every interval of the grid."""
        return _merged(values[self.following])


def batched(
    model: Model,
    scheme: Scheme,
    multipliers: Multipliers,
    times: np.ndarray,
    meshes: Mapping[int, Mesh],
    runs: list[range],
) -> list[Batch]:
    """If `meshes` has the interval after the last run, its unknowns follow theirs as a ghost."""
    batches: list[Batch] = []
    ghost = [range(run.stop, run.stop + 1) for run in runs[-1:] if run.stop in meshes]
    for run in runs + ghost:
        members = [meshes[index] for index in run]
        mesh = members[0] if len(set(members)) == 1 else disjoint(members)
        start = batches[-1].span.stop if batches else 0
        batches.append(batch := Batch(model.slab(mesh, scheme, multipliers), run, times, start))
        if len(run) > 1:
            count = max(batch.copies - 1, 1)
            later, shift = slice(batch.copies - count, batch.copies), int(batch.copies == 1)
            batch.transitions.append(Transition(model, batch, slice(0, count), batch, later, shift))
    for source, target in pairwise(batches):
        last, shift = slice(source.copies - 1, source.copies), 1 - source.slab.parts.count
        source.transitions.append(Transition(model, source, last, target, slice(0, 1), shift))
    return batches[: len(runs)]


def runs_of(model: Model, meshes: Mapping[int, Mesh], intervals: range) -> Iterator[range]:
    """Long runs on one mesh make batches of their own, and what lies between them is joined."""
    most, start, cells = most_cells(model.problem.symbols), intervals.start, 0
    for mesh, group in groupby(intervals, meshes.__getitem__):
        first, *others = group
        count = 1 + len(others)
        size = count * model.cells(mesh)
        is_alone = size - model.cells(mesh) > _WORTH_A_BATCH or size > most
        if cells and (is_alone or cells + size > most):
            yield range(start, first)
            start, cells = first, 0
        cells += size
        if is_alone:
            space = model.space(mesh)
            yield from in_batches(range(first, first + count), space)
            start, cells = first + count, 0
    if cells:
        yield range(start, intervals.stop)


def in_batches(copies: range, space: ModelSpace) -> list[range]:
    """As few runs as a batch's size allows, of about equal lengths."""
    longest = max(most_cells(space.model.problem.symbols) // space.model.cells(space.mesh), 1)
    count = -(-len(copies) // longest)
    ends = [0, *(len(copies) * (i + 1) // count for i in range(count))]
    return [copies[start:stop] for start, stop in pairwise(ends)]
