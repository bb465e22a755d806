"""Constraints that may be active, or inactive, only because the grid is coarse.

An inactive one leaves no trace in the secondary variables, and an active one on the controls hides
what lies behind it. So we estimate the error in a mean of the nearest approaches, or of the
multipliers, and ask whether an error of that size would use up their margin.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._errors import SolverError
from firegoee._estimator.secondary import Secondary
from firegoee._problem.goals import FullCost

_SAFETY = 2.0  # on the quantity's estimated error
_NEAR = 0.03  # of the quantity's range; an approach counts the less, the more of these it stays off


class Margin(NamedTuple):
    weights: np.ndarray  # over all unknowns: L' applied to this is the weighted mean
    margin: float
    price: float  # in the goal, of overdrawing the margin by one

    def risk(self, error: float) -> float:
        return self.price * max(_SAFETY * error - self.margin, 0.0)


def margins(secondary: Secondary) -> list[Margin]:
    limits = secondary.discretisation.model.problem.limits
    found = (_margin(secondary, i) for i, limit in enumerate(limits) if limit.uses_state)
    return [each for each in (*found, _grip(secondary)) if each]


def _grip(secondary: Secondary) -> Margin | None:
    """Of the active rate limits and constraints on the controls alone, up to the goal's end."""
    discretisation, newton = secondary.discretisation, secondary.newton
    if isinstance(secondary.goal, FullCost):  # which a release changes at second order only
        return None
    uses_state = np.array(
        [*(limit.uses_state for limit in discretisation.model.problem.limits), False]
    )
    is_active = newton.linear.inequalities & secondary.free & ~uses_state[discretisation.owners]
    last = discretisation.goal_support(secondary.goal)[1]
    for index, part in zip(discretisation.indices, discretisation.split(is_active), strict=True):
        part &= index < last
    release = is_active * np.abs(secondary.chi) / newton.scaling.unit**2
    if not _parallel.norm(release):
        return None
    with suppress(SolverError):  # limits that repeat each other cannot be moved one by one
        weights = secondary.solve(release, 1e-4)
        if stiffness := abs(_parallel.dot(release, weights)):
            price = _parallel.dot(release, np.abs(secondary.chi)) / stiffness
            return Margin(weights, _parallel.dot(release, secondary.y), price)
    return None


def _margin(secondary: Secondary, number: int) -> Margin | None:
    discretisation, newton = secondary.discretisation, secondary.newton
    approaches, start, depth = [], 0, secondary.weighing.depths[number]
    last = discretisation.goal_support(secondary.goal)[1]
    for index, view in zip(discretisation.indices, secondary.weighing.views, strict=True):
        rows, span = view.interval.limits[number]
        own = slice(start + span.start, start + span.stop)
        start += view.interval.slab.size
        weights = view.interval.k * rows.all_weights
        slack = np.where(newton.scaling.is_idle[own], np.inf, -newton.gradient[own] / weights)
        if not view.y[span].any() and np.isfinite(slack[row := slack.argmin()]):
            approaches.append(
                (own.start + row, slack[row], weights[row], view.interval.k, index < last)
            )
    positions, slacks, weights, lengths, is_early = np.reshape(approaches, (-1, 5)).T
    nearest = -_parallel.largest(-slacks.min(initial=np.inf))
    if not (depth and np.isfinite(nearest)):
        return None
    shares = lengths * np.exp((nearest - slacks) / (_NEAR * depth))
    shares /= _parallel.total(shares.sum())
    shift = np.zeros_like(secondary.y)
    shift[positions.astype(int)] = shares / weights
    whole = shift + secondary.solve(-newton.lagrangian.hessian(shift), 1e-4)
    # How far the quantity yields to a multiplier, which the goal's reactions put a price on.
    compliance = abs(_parallel.dot(shift, newton.lagrangian.hessian(whole)))
    reaction = _parallel.dot(shift, np.abs(secondary.reactions))
    by_itself = abs(secondary.taped_goal.value) / depth
    price = min(reaction / compliance, by_itself) if compliance else by_itself
    early = _parallel.dot(shares, is_early)
    return Margin(whole, _parallel.dot(shares, slacks), max(price, early * by_itself))
