"""Units for the unknowns, in which residuals of state, control and adjoint are comparable.

Convergence tests use them, so they do not depend on the units that the user chose.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.model import ModelSpace
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional

_ROUND_OFF = 20 * np.finfo(float).eps


class _Diagonals(NamedTuple):
    mass: np.ndarray
    state_cost: np.ndarray
    control_cost: np.ndarray
    lumped_control_cost: np.ndarray
    control_effect: np.ndarray  # the squared mass norm of the state that a unit control makes
    stiffness: np.ndarray  # how far one step's matrix exceeds the mass matrix


def diagonals(space: ModelSpace, step: StepMatrix) -> _Diagonals:
    if "diagonals" not in step.summaries:
        mass, diagonal = space.mass.matrix.diagonal(), np.abs(step.matrix.diagonal())
        weights = np.zeros(space.size)
        weights[space.adjoint] = 1 / mass
        effect = (step.matrix.power(2) @ weights)[space.u]
        weights[:] = 0
        weights[space.u] = 1
        lumped = np.maximum((step.matrix @ weights)[space.u], diagonal[space.u])
        stiffness = np.abs(step.matrix.diagonal(space.adjoint.start)) / mass
        step.summaries["diagonals"] = _Diagonals(
            mass, diagonal[space.x], diagonal[space.u], lumped, effect, stiffness
        )
    return step.summaries["diagonals"]


class Scaling:
    """`unit` holds a typical size for each unknown: one that changes the cost by about one."""

    def __init__(self, lagrangian: TapedFunctional) -> None:
        discretisation = lagrangian.discretisation
        with _parallel.failing_together():
            parts = [diagonals(b.interval.space, b.step_matrix) for b in lagrangian.blocks]
        prices = np.array(_parallel.joined(map(_prices, parts)))
        price = next((p for p in prices.mean(axis=0) if p > 0), 1.0)
        units, costs = [], []
        for part in parts:
            curvature = part.control_cost + price * part.control_effect
            curvature[curvature == 0] = curvature.max() or price * part.mass.mean()
            units += [(price * part.mass) ** -0.5, curvature**-0.5, (price / part.mass) ** 0.5]
            costs += [price * part.mass, part.control_cost, np.zeros_like(part.mass)]
        self.price = discretisation.join(costs)  # the diagonal of a norm like the cost's
        self.unit = discretisation.join(units)
        self._discretisation, self._stiffness = discretisation, [part.stiffness for part in parts]

    def beyond_round_off(self, residual: np.ndarray, y: np.ndarray) -> float:
        """The norm of a scaled residual, less each row's own rounding error at the point `y`.

        In rows with tiny cells or penalty terms that error exceeds any sensible tolerance.
        """
        discretisation, excess = self._discretisation, np.abs(residual)
        noise = discretisation.split(_ROUND_OFF * np.abs(y) / self.unit)
        for space, stiffness, rows, own in zip(
            discretisation.spaces, self._stiffness, discretisation.split(excess), noise, strict=True
        ):
            rows[space.x] -= stiffness * own[space.adjoint]
            rows[space.adjoint] -= stiffness * own[space.x]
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
