"""Units for the unknowns, in which residuals of state, control and adjoint are comparable.

Convergence tests use them, so they do not depend on the units that the user chose.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.slab import Slab
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.weights import component_weights

_ROUND_OFF = 10 * np.finfo(float).eps


class _Diagonals(NamedTuple):
    weights: np.ndarray  # of the state's components
    mass: np.ndarray
    adjoint_mass: np.ndarray
    state_cost: np.ndarray
    control_cost: np.ndarray
    lumped_control_cost: np.ndarray
    control_effect: np.ndarray  # the squared mass norm of the state that a unit control makes
    row_sums: np.ndarray  # of the entries' sizes, over each of the slab's `constants`


def diagonals(slab: Slab, step: StepMatrix) -> _Diagonals:
    if "diagonals" not in step.summaries:
        weights, diagonal = component_weights(slab, step), np.abs(step.matrix.diagonal())
        gram = np.outer(slab.scheme.weights, slab.space.gram.diagonal()).ravel()
        mass, adjoint_mass = gram * weights[:, slab.component]
        probe = np.zeros(slab.size)
        probe[slab.adjoint] = 1 / adjoint_mass
        effect = (step.matrix.power(2) @ probe)[slab.u]
        probe[:] = 0
        probe[slab.u] = 1
        lumped = np.maximum((step.matrix @ probe)[slab.u], diagonal[slab.u])
        costs, sums = (
            (diagonal[slab.x], diagonal[slab.u], lumped),
            abs(step.matrix) @ slab.constants,
        )
        step.summaries["diagonals"] = _Diagonals(
            weights[0], mass, adjoint_mass, *costs, effect, sums
        )
    return step.summaries["diagonals"]


class Scaling:
    """`unit` holds a typical size for each unknown: one that changes the cost by about one."""

    def __init__(self, lagrangian: TapedFunctional) -> None:
        discretisation = lagrangian.discretisation
        with _parallel.failing_together():
            parts = [diagonals(b.interval.slab, b.step_matrix) for b in lagrangian.blocks]
        prices = np.array(_parallel.joined(map(_prices, parts)))
        price = next((p for p in prices.mean(axis=0) if p > 0), 1.0)
        units, costs = [], []
        for slab, part in zip(discretisation.slabs, parts, strict=True):
            multipliers = np.ones(slab.multiplier_count)
            curvature = part.control_cost + price * part.control_effect
            curvature[curvature == 0] = curvature.max() or price * part.mass.mean()
            units += [
                (price * part.mass) ** -0.5,
                curvature**-0.5,
                multipliers,
                (price / part.adjoint_mass) ** 0.5,
            ]
            costs += [price * part.mass, part.control_cost, 0 * multipliers, 0 * part.mass]
        self.price = discretisation.join(costs)  # the diagonal of a norm like the cost's
        self.unit = discretisation.join(units)
        self._discretisation, self._row_sums = discretisation, [part.row_sums for part in parts]
        # Multipliers whose constraint no unknown can change, as at a Dirichlet node.
        self.is_idle = np.zeros(discretisation.size, dtype=bool)
        self.measure_multipliers(lagrangian)

    def measure_multipliers(self, lagrangian: TapedFunctional) -> None:
        """A multiplier's unit makes its constraint's gradient one long."""
        vectors = map(self._discretisation.split, (self.unit, self.is_idle))
        for block, unit, is_idle in zip(lagrangian.blocks, *vectors, strict=True):
            slab, step = block.interval.slab, block.step_matrix
            if slab.multiplier_count:
                if "squares" not in step.summaries:
                    step.summaries["squares"] = step.matrix[slab.multipliers].power(2)
                whole, free = (step.summaries["squares"] @ (unit**2 * m) for m in (1, slab.free))
                is_idle[slab.multipliers] = (whole > 0) & (free == 0)
                unit[slab.multipliers] = np.where(whole > 0, whole, whole.max() or 1) ** -0.5

    def beyond_round_off(self, residual: np.ndarray, y: np.ndarray) -> float:
        """The norm of a scaled residual, less each row's own rounding error at the point `y`.

        In rows with tiny cells or penalty terms that error exceeds any sensible tolerance.
        """
        discretisation = self._discretisation
        parts = zip(
            discretisation.slabs, self._row_sums, discretisation.split(np.abs(y)), strict=True
        )
        noise = [sums @ (slab.constants.T * sizes).max(axis=1) for slab, sums, sizes in parts]
        excess = np.abs(residual) - _ROUND_OFF * self.unit * discretisation.join(noise)
        return _parallel.norm(np.maximum(excess, 0))

    def size(self, y: np.ndarray) -> float:
        return _parallel.norm(y / self.unit)


def _prices(part: _Diagonals) -> tuple[float, float]:
    """What a state of unit mass norm costs: directly, and through the control that makes it."""
    effect = part.control_effect.sum()
    return (
        part.state_cost.sum() / part.mass.sum(),
        part.control_cost.sum() / effect if effect else 0.0,
    )
