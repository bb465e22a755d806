"""Bounds that may be active only because the grid is coarse.

A control on its bound answers to nothing, so the secondary variables cannot see through it. The
bound holds as long as its multiplier keeps its sign. So we estimate the error in a weighted mean
of the multipliers, and ask how far an error of that size could move the control, and the goal.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._estimator.secondary import Secondary
from firegoee._linear.scaling import diagonals

_SAFETY = 2.0  # on the multipliers' estimated error


class Saturation(NamedTuple):
    """The active bounds that the goal depends on. Arrays have an entry for each."""

    weights: np.ndarray  # over all unknowns: L' applied to this is the multipliers' weighted sum
    margins: np.ndarray  # the multipliers' sizes
    spread: np.ndarray  # each multiplier's error, per error in the weighted sum
    costs: np.ndarray  # the curvature that resists a release
    ranges: np.ndarray
    sensitivities: np.ndarray

    def risk(self, error: float) -> float:
        """How far the goal may move if the weighted sum is off by `error`."""
        excess = np.maximum(_SAFETY * error * self.spread - self.margins, 0)
        moves = np.divide(excess, self.costs, out=self.ranges * (excess > 0), where=self.costs > 0)
        return _parallel.dot(self.sensitivities, np.minimum(moves, self.ranges))


def saturation(secondary: Secondary) -> Saturation | None:
    newton, bounds = secondary.newton, secondary.newton.bounds
    # Bounds after the goal's end hide nothing from it: the state and the adjoint reach past them.
    discretisation = secondary.discretisation
    last = discretisation.goal_support(secondary.goal)[1]
    is_held = ~secondary.free
    for index, part in zip(discretisation.indices, discretisation.split(is_held), strict=True):
        part &= index < last
    is_active = is_held[bounds.positions] & (bounds.lower < bounds.upper) & bounds.is_control
    if not _parallel.total(bool(is_active.any())):
        return None
    active, ranges = bounds.positions[is_active], (bounds.upper - bounds.lower)[is_active]
    largest = _parallel.largest(np.abs(secondary.y[newton.linear.controls]).max(initial=0))
    ranges = np.where(np.isfinite(ranges), ranges, largest or bounds.unit[is_active])

    # A goal that is stationary on the bound still feels a release at second order.
    shift = np.zeros_like(secondary.y)
    shift[active] = np.minimum(ranges, largest)
    second_order = np.abs(secondary.taped_goal.hessian(shift)) / 2
    sensitivities = (np.abs(secondary.reactions) + second_order)[active]

    sides = bounds.sides(secondary.y, newton.gradient)[is_active]
    shift[active] = sides * sensitivities * bounds.unit[is_active] ** 2
    effects, costs = (part[is_active[bounds.is_control]] for part in _effects_and_costs(secondary))
    total = _parallel.dot(np.abs(shift[active]), effects)
    if not total:
        return None
    weights = shift + secondary.solve(-newton.lagrangian.hessian(shift), 1e-4)
    # The state's reply resists a release of all these bounds, but hardly one of a few.
    own = _parallel.dot(shift[active] ** 2, costs)
    whole = _parallel.dot(shift, newton.lagrangian.hessian(weights))
    costs = costs * (max(whole / own, 1) ** 0.5 if own else 1)
    margins = np.abs(newton.gradient[active])
    return Saturation(weights, margins, effects / total, costs, ranges, sensitivities)


def _effects_and_costs(secondary: Secondary) -> tuple[np.ndarray, np.ndarray]:
    """For each control: its multiplier's change if the adjoint changes by one, and its cost."""
    effects, costs = [], []
    for block in secondary.newton.lagrangian.blocks:
        slab = block.interval.slab
        parts = diagonals(slab, block.step_matrix)
        effects.append(np.hsplit(parts.row_sums[slab.u], 2)[1].sum(axis=1))
        costs.append(parts.lumped_control_cost)
    return secondary.discretisation.join(effects), secondary.discretisation.join(costs)
