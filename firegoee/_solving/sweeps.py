"""The state and the adjoint for a given control, with one interval's matrices at a time.

A sweep forwards solves the state equation, and one backwards the adjoint equation. Both use the
modified Newton method, and factorise anew only where its updates stop contracting.
"""

from functools import partial

import numpy as np

from firegoee import _clock
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Multipliers, Slab
from firegoee._errors import SolverError
from firegoee._grid.spacetime import SpaceTime
from firegoee._lagrangian.batch import Batch, batched
from firegoee._lagrangian.discretisation import cost_integrals
from firegoee._lagrangian.terms import PathConstraints
from firegoee._lagrangian.time_derivative import Inflow, state_equation
from firegoee._solving.lagged import LaggedFactors, point_of, step_blocks
from firegoee._sparse import apply

# Of a correction: over a part of the horizon, and over all of it. There the corrections of state
# and adjoint may nearly cancel in the goal.
_ACCURACY = 0.2, 0.02
_CONTRACTION = 0.5  # that lagged factors must achieve
_ROUND_OFF = 1e-11  # of the unknowns
_MAX_ITERATIONS = 40  # on one interval


class Sweeps:
    """On a grid with one mesh, from a state with this tested content. `y` has a row per interval.

    The Lagrangian lacks the terms in the control's moves, and its limits are not moved.
    """

    def __init__(
        self, model: Model, grid: SpaceTime, multipliers: Multipliers, inflow: np.ndarray
    ) -> None:
        self._model, self._intervals, self._inflow = model, len(grid.changes), inflow
        self._batched = partial(batched, model, grid.scheme, multipliers, grid.times, grid.meshes)
        self.slab = model.slab(grid.meshes[0], grid.scheme, multipliers)

    def batch(self, index: int) -> Batch:
        return self._batched([range(index, index + 1)])[0]

    def gradient(self, batch: Batch, y: np.ndarray) -> np.ndarray:
        """The interval's rows of L', and then what its state adds to the next one's."""
        _clock.check()
        model, space, index, inflow = self._model, batch.space, batch.intervals.start, self._inflow
        if index:
            inflow = apply(space.mass.matrix, space.content(y[index - 1, None, space.x]))[0]
        terms = cost_integrals(model, self._intervals)
        terms += state_equation(model, self._intervals, Inflow(index, inflow))
        terms += [PathConstraints(range(len(model.constraints)))] * bool(model.constraints)
        gradient = np.zeros_like(y[index : index + 2])
        for term in terms:
            term.add_gradient(batch, y[index : index + 2].ravel(), gradient.ravel())
        return gradient

    def forwards(self, y: np.ndarray, intervals: range, factors: LaggedFactors) -> np.ndarray:
        """Corrects these intervals' states in `y`, and returns the rows of L' that they leave.

        Those of the last state's jump into the next interval are included. The states' own rows
        hold until an adjoint changes.
        """
        gradients, accuracy = np.zeros(y.shape), _ACCURACY[len(intervals) == self._intervals]
        for index in intervals:
            self.slab.impose_dirichlet(y[index, None], (batch := self.batch(index)).times)
            gradients[index : index + 2] = self._iterate(batch, True, y, factors, accuracy)
        return gradients

    def backwards(self, y: np.ndarray, factors: LaggedFactors) -> np.ndarray:
        """The same for the adjoints of all intervals."""
        batches = map(self.batch, reversed(range(len(y))))
        gradients = [self._iterate(each, False, y, factors, _ACCURACY[1])[0] for each in batches]
        return np.array(gradients[::-1])

    @np.errstate(all="ignore")
    def _iterate(
        self, batch: Batch, forwards: bool, y: np.ndarray, factors: LaggedFactors, accuracy: float
    ) -> np.ndarray:
        """It ends when the residual has fallen far enough, or the update has."""
        slab, point, gradient = self.slab, y[batch.intervals.start], self.gradient(batch, y)
        rows, field = (slab.adjoint, slab.x) if forwards else (slab.x, slab.adjoint)
        unknowns, start, previous = point[field], point[field].copy(), None
        first = slab.components.sum((gradient[0, rows] * slab.free[rows]) ** 2)
        for _ in range(_MAX_ITERATIONS):
            update = factors.solve(batch, point, -gradient[0, rows], transposed=not forwards)
            size = partial(_size, slab, unknowns + update)
            if size(update) <= max(accuracy * size(unknowns - start), _ROUND_OFF):
                return gradient
            if size(update) <= (np.inf if previous is None else _CONTRACTION * size(previous)):
                unknowns += update
                previous = update
            else:
                if previous is not None and not size(update) < size(previous):  # it overshot
                    unknowns -= previous * (1 - _CONTRACTION if forwards else 1)
                factors.renew(batch, point)
                previous = None
            gradient = self.gradient(batch, y)
            left = slab.components.sum((gradient[0, rows] * slab.free[rows]) ** 2)
            if (left <= accuracy**2 * first).all():
                return gradient
        raise SolverError(f"The full model's time step to t = {batch.t.item():g} did not converge.")

    def responses(self, y: np.ndarray, factors: LaggedFactors) -> np.ndarray:
        """To a pulse of each control in the first interval, linearised there: by interval, stage
        and control."""
        slab = self.slab
        blocks = step_blocks(slab, point_of(self.batch(0), y[0]))
        rhs, found = -blocks.diagonal.matrix[blocks.slab.adjoint, slab.u].toarray(), []
        tangent = slab.space.tested_rows(blocks.tangent).matrix
        for index, point in enumerate(y):
            found.append(factors.solve(self.batch(index), point, rhs))
            rhs = np.kron(slab.scheme.start[:, None], tangent @ found[-1][slab.end])
        return np.reshape(found, (len(y), slab.scheme.stages, slab.end.stop, -1)).swapaxes(2, 3)


def _size(slab: Slab, values: np.ndarray, change: np.ndarray) -> float:
    """Its largest entry, relative to that component of the values."""
    scales, sizes = (slab.components.max(np.abs(each)) for each in (values, change))
    return np.max(sizes / np.maximum(scales, _ROUND_OFF * scales.max() + np.finfo(float).tiny))
