"""Limits at all the nodes of the mesh, by constraint generation.

A reduced problem has the inequalities of a working set of nodes. The others are evaluated on its
solution, and the worst that are violated join the set, until none is (the exchange method of
Hettich and Kortanek, SIAM Rev. 35, 1993).
"""

from collections.abc import Iterator

import numpy as np

from firegoee._assembly.modelspace import ModelSpace
from firegoee._lagrangian.batch import in_batches
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._limits.check import range_and_tolerance
from firegoee._limits.reference import spread
from firegoee._solving.solution import Optimum
from firegoee._subspace.model import unreduced
from firegoee._subspace.space import ReducedSpace

_NEAREST = 4  # nodes of each interval, which the working set has whether they are violated or not
_CLEAR = 10  # tolerances
_VIOLATED = 0.01  # of the tolerance: a smaller excess at a node outside the set is left alone


class NodalLimits:
    """Of a discretisation, on all nodes. `y` has a state and a control for its first intervals.

    `excess` is by constraint, interval and node: the larger of both sides', with the back-off.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray) -> None:
        self._discretisation = discretisation
        self._space: ModelSpace = unreduced(discretisation.batches[0].space)
        self._t, self._y = discretisation.grid.times[1 : len(y) + 1, None], y
        self.excess, self._extremes = [], np.zeros((len(self._space.constraints), 2))
        for number, constraint in enumerate(self._space.constraints):
            runs = (slice(run.start, run.stop) for run in in_batches(range(len(y)), self._space))
            amounts, pieces, seen = _amounts(discretisation, number), [], []
            for run in runs:
                values, limits = (
                    constraint.quantity(self._t[run], y[run]),
                    constraint.limits(self._t[run]),
                )
                by_side = constraint.compiled.signs * (values[:, None] - limits) + amounts[run]
                pieces.append(by_side.max(axis=1))
                seen += [values.min(), values.max()]
            self.excess.append(np.vstack(pieces))
            self._extremes[number] = min(seen), max(seen)

    @classmethod
    def of_plan(cls, optimum: Optimum) -> "NodalLimits":
        slab, y = (
            optimum.discretisation.batches[0].slab,
            optimum.y.reshape(len(optimum.grid.changes), -1),
        )
        assert isinstance(slab.space, ReducedSpace)
        if slab.constraints:
            y = np.hstack([y[:, slab.end] @ slab.space.model.projection.basis.modes, y[:, slab.u]])
        return cls(optimum.discretisation, y)

    def at(self, y: np.ndarray) -> "NodalLimits":
        return NodalLimits(self._discretisation, y)

    def measured(self, extremes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantities' extremes together with these earlier ones, and the tolerances."""
        space, both = self._space, np.hstack([self._extremes, extremes])
        extremes, tolerances = np.transpose([np.nanmin(both, axis=1), np.nanmax(both, axis=1)]), []
        for given, constraint, seen in zip(
            space.model.tolerances, space.constraints, extremes, strict=True
        ):
            tolerances.append(
                given
                or range_and_tolerance(seen, spread(space, constraint, self._t.item(0), self._y))[1]
            )
        return extremes, np.array(tolerances)

    def nearest(self) -> list[np.ndarray]:
        """A working set for plans like this one."""
        return [_worst(each, _NEAREST) for each in self.excess]

    def pruned(self, working: list[np.ndarray], tolerances: np.ndarray) -> Iterator[np.ndarray]:
        """Each set without the nodes that stay well clear of their limit."""
        for excess, nodes, tolerance in zip(self.excess, working, tolerances, strict=True):
            is_near = excess[:, nodes].max(axis=0) > -_CLEAR * tolerance
            yield np.union1d(nodes[is_near], _worst(excess, _NEAREST))

    def extended(self, working: list[np.ndarray], tolerances: np.ndarray) -> Iterator[np.ndarray]:
        """Each set with violated nodes added: at least the worst, and up to as many as it had."""
        for excess, nodes, tolerance in zip(self.excess, working, tolerances, strict=True):
            others = np.setdiff1d(np.flatnonzero(excess.max(axis=0) > _VIOLATED * tolerance), nodes)
            worst = np.argsort(-excess[:, others].max(axis=0), kind="stable")[: len(nodes)]
            yield np.union1d(nodes, others[np.union1d(worst, _worst(excess[:, others], _NEAREST))])


def _worst(excess: np.ndarray, count: int) -> np.ndarray:
    """So many nodes for each interval in which the limit applies."""
    if excess.shape[1] <= count:
        return np.arange(excess.shape[1])
    rows = excess[np.isfinite(excess[:, 0])]
    return np.unique(np.argpartition(-rows, count)[:, :count]) if len(rows) else np.arange(1)


def _amounts(discretisation: Discretisation, number: int) -> np.ndarray:
    """What is added to the excess, by interval and side: the back-off, or -∞ where none applies."""
    rows, moved = [], discretisation.moved
    for batch in discretisation.batches:
        constraint = batch.space.constraints[number]
        amounts = (
            moved.at_ends[batch][number] if moved else np.zeros((batch.copies, constraint.size))
        )
        amounts = amounts.reshape(batch.copies, -1, len(constraint.weights)).max(axis=2)
        rows.append(np.where(batch.applies[number], amounts, -np.inf))
    return np.vstack(rows)[..., None]
