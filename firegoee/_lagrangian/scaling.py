"""Units for the unknowns, in which residuals of state, control and adjoint are comparable.

It is a diagonal scaling of L''. Convergence tests use it, so they do not depend on the units that
the user chose.
"""

from typing import NamedTuple

import numpy as np

from firegoee._caching import per_owner
from firegoee._lagrangian.capacities import component_weights
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTBlocks, KKTMatrix

_ROUND_OFF = 10 * np.finfo(float).eps  # of a row, relative to the sizes of its terms


class Diagonals(NamedTuple):
    """Of a batch's diagonal KKT blocks, with a row for each copy or one for all."""

    weights: np.ndarray  # of each part's components
    mass: np.ndarray
    adjoint_mass: np.ndarray
    state_cost: np.ndarray
    control_cost: np.ndarray
    lumped_control_cost: np.ndarray
    control_effect: np.ndarray  # the squared mass norm of the state that a unit control makes
    row_sums: np.ndarray  # of the entries' sizes, over each of the slab's `constants`


@per_owner
def diagonals(blocks: KKTBlocks) -> Diagonals:
    slab, matrix = blocks.slab, blocks.diagonal
    weights, diagonal = component_weights(blocks), np.abs(matrix.diagonal())
    gram = np.outer(slab.scheme.weights, slab.space.gram.diagonal()).ravel()
    mass, adjoint_mass = gram * slab.components.spread(weights)
    probe = np.zeros((len(mass), slab.size))
    probe[:, slab.adjoint] = 1 / adjoint_mass
    effect = matrix.mapped(np.square).dot(probe)[:, slab.u]
    probe = np.zeros((1, slab.size))
    probe[:, slab.u] = 1
    lumped = np.maximum(matrix.dot(probe)[:, slab.u], diagonal[:, slab.u])
    costs = diagonal[:, slab.x], diagonal[:, slab.u], lumped
    sums = matrix.mapped(np.abs).dot(slab.constants)
    return Diagonals(weights[0], mass, adjoint_mass, *costs, effect, sums)


class Scaling:
    """`unit` holds a typical size for each unknown: one that changes the cost by about one.

    `metric` is the diagonal of a norm like the cost's. `is_idle` marks the multipliers whose
    constraint no unknown can change, as at a Dirichlet node.
    """

    def __init__(self, discretisation: Discretisation, matrix: KKTMatrix) -> None:
        self._discretisation = discretisation
        per_batch = discretisation.map(diagonals, matrix.blocks)
        curvatures = discretisation.per_interval(map(_state_curvatures, matrix.blocks, per_batch))
        curvature = next((each for each in curvatures.mean(axis=1) if each > 0), 1.0)
        self.unit, self.metric = np.ones(discretisation.size), np.zeros(discretisation.size)
        self.is_idle = np.zeros(discretisation.size, dtype=bool)
        for batch, part in zip(discretisation.batches, per_batch, strict=True):
            slab, unit, metric = batch.slab, batch.rows(self.unit), batch.rows(self.metric)
            controls = batch.space.control.layout.parts
            of_control = part.control_cost + curvature * part.control_effect
            largest, otherwise = controls.max(of_control), curvature * part.mass.mean()
            otherwise = controls.spread(np.where(largest > 0, largest, otherwise))
            unit[:, slab.x] = (curvature * part.mass) ** -0.5
            unit[:, slab.u] = np.where(of_control > 0, of_control, otherwise) ** -0.5
            unit[:, slab.adjoint] = (curvature / part.adjoint_mass) ** 0.5
            metric[:, slab.x], metric[:, slab.u] = curvature * part.mass, part.control_cost
        self._row_sums = [part.row_sums for part in per_batch]
        self.measure_multipliers(matrix)

    def measure_multipliers(self, matrix: KKTMatrix) -> None:
        """A multiplier's unit makes its constraint's gradient one long."""
        for batch, blocks in matrix:
            slab, unit, span = batch.slab, batch.rows(self.unit), batch.slab.multipliers
            if slab.multiplier_count:
                squares = np.array([unit**2, unit**2 * slab.free])
                whole, free = blocks.diagonal.mapped(np.square).dot(squares)
                whole[:, : span.start] = whole[:, span.stop :] = 0
                batch.rows(self.is_idle)[:] = (whole > 0) & (free == 0)
                largest = slab.parts.max(whole)
                otherwise = slab.parts.spread(np.where(largest > 0, largest, 1))
                unit[:, span] = np.where(whole > 0, whole, otherwise)[:, span] ** -0.5

    def beyond_round_off(self, residual: np.ndarray, y: np.ndarray) -> float:
        """The norm of a scaled residual, less each row's own rounding error at the point `y`.

        In rows with tiny cells or penalty terms that error exceeds any sensible tolerance.
        """
        discretisation, errors = self._discretisation, []
        for batch, sums in zip(discretisation.batches, self._row_sums, strict=True):
            slab, sizes = batch.slab, np.abs(batch.rows(y))
            largest = np.array([slab.components.max(sizes[:, f]) for f in (slab.x, slab.adjoint)])
            largest = largest.reshape(2, batch.copies, slab.parts.count, -1).transpose(0, 3, 1, 2)
            largest = largest.reshape(len(sums), batch.copies, -1)
            errors.append((sums * slab.parts.spread(largest)).sum(axis=0))
        excess = np.abs(residual) - _ROUND_OFF * self.unit * discretisation.vector(errors)
        return discretisation.partition.norm(np.maximum(excess, 0))

    def size(self, y: np.ndarray) -> float:
        return self._discretisation.partition.norm(y / self.unit)


def _state_curvatures(blocks: KKTBlocks, part: Diagonals) -> np.ndarray:
    """What a state of unit mass norm costs: directly, and through the control that makes it."""
    states, controls = blocks.slab.state_parts, blocks.slab.space.control.layout.parts
    effect = controls.sum(part.control_effect)
    indirect = controls.sum(part.control_cost) / np.where(effect > 0, effect, np.inf)
    return np.array(
        np.broadcast_arrays(states.sum(part.state_cost) / states.sum(part.mass), indirect)
    )
