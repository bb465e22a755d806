"""Factors of time steps, kept from one state and one step length to the next.

This is the modified Newton method of stiff integrators. An update by the factors for a step k̄ is
scaled by 2 / (1 + k / k̄), which suits the slow and the stiff modes alike (Hindmarsh and others,
SUNDIALS, ACM Trans. Math. Softw. 31, 2005).
"""

from dataclasses import dataclass

import numpy as np

from firegoee._assembly.model import Model
from firegoee._assembly.slab import Multipliers, Slab
from firegoee._errors import SolverError
from firegoee._factor import Factor
from firegoee._kkt.stagewise import step_factors
from firegoee._lagrangian.batch import Batch, batched
from firegoee._lagrangian.functional import KKTBlocks
from firegoee._lagrangian.time_derivative import state_equation
from firegoee._solving.diagnosis import singular_interval

_KEPT = 4  # factors, which serve steps over a range of two decades
_NEAR = 2.1  # times longer or shorter: a step for which an update still contracts by a third


def step_blocks(slab: Slab, point: np.ndarray) -> KKTBlocks:
    """Of the state equation, at a point that has an interval's start, end, states and control."""
    model, mesh, steps = slab.space.model, slab.space.mesh, range(1)
    (batch,) = batched(model, slab.scheme, Multipliers(), point[:2], {0: mesh}, [steps])
    y = np.zeros(batch.slab.size)
    y[: slab.u.stop] = point[2:]
    return KKTBlocks(batch, state_equation(model, 1, None), y, [object()])


def point_of(batch: Batch, y: np.ndarray) -> np.ndarray:
    return np.concatenate([batch.time_at(0)[0], batch.t[0], y[: batch.slab.u.stop]])


@dataclass(eq=False)
class _Entry:
    point: np.ndarray
    model: Model | None = None
    factor: Factor | None = None

    @property
    def length(self) -> float:
        return float(self.point[1] - self.point[0])


class LaggedFactors:
    """Those at some `points`, from which they can be made again. A batch has one interval."""

    def __init__(self, points: list[np.ndarray] | None = None) -> None:
        self._entries = list(map(_Entry, points or []))

    @property
    def points(self) -> list[np.ndarray]:
        return [each.point for each in self._entries]

    def _near(self, batch: Batch) -> list[_Entry]:
        """The nearest first."""
        distances = {
            each: abs(np.log(each.length / batch.k.item()))
            for each in self._entries
            if len(each.point) == 2 + batch.slab.u.stop
        }
        return [
            each
            for each in sorted(distances, key=distances.__getitem__)
            if distances[each] < np.log(_NEAR)
        ]

    def renew(self, batch: Batch, y: np.ndarray) -> None:
        """At this point, in place of the nearest."""
        others = [each for each in self._entries if [each] != self._near(batch)[:1]]
        self._entries = [_Entry(point_of(batch, y)), *others][:_KEPT]

    def solve(
        self, batch: Batch, y: np.ndarray, rhs: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """Roughly with the time step's matrix at `y`, on the unknowns that are free."""
        if not self._near(batch):
            self.renew(batch, y)
        entry, slab = self._near(batch)[0], batch.slab
        if entry.model is not slab.space.model:
            entry.factor = None  # frees the old one first
            (entry.factor,), entry.model = (
                step_factors(step_blocks(slab, entry.point)),
                slab.space.model,
            )
        if entry.factor is None:
            raise SolverError(singular_interval(*entry.point[:2]))
        solution = entry.factor.solve((rhs.T * slab.free[slab.x]).T, transposed)
        return solution * 2 / (1 + batch.k.item() / entry.length)
