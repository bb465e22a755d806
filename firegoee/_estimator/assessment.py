"""The estimate together with what it cannot see, as the adaptive loop needs it.

Each blind spot of the estimate has a risk: a rough size of what it may hide. Risks count against
the tolerance and attract refinement, but are no part of the estimate that the user gets.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from firegoee import _clock, _parallel
from firegoee._estimator.consistency import is_integrated_exactly, quadrature_effect
from firegoee._estimator.estimate import Estimate
from firegoee._estimator.hot_spots import after_touching
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.margins import Margin, margins
from firegoee._estimator.saturation import Saturation, saturation
from firegoee._estimator.scan import Scan
from firegoee._estimator.secondary import Secondary, check_finite
from firegoee._estimator.space import unrecovered
from firegoee._estimator.unseen import unseen_data
from firegoee._estimator.waves import overdamped
from firegoee._optimisation.solution import Solution
from firegoee._problem.goals import FullCost, Quantity

UNSEEN = "the data change between the time points"
_SATURATED = "a bound on the control may be active only because the grid is coarse"
_MARGIN = "a constraint may be active, or inactive, only because the grid is coarse"
_NOISE = 1e-9  # what the solver leaves of the product of the solution's and χ's sizes


class Assessment(NamedTuple):
    """All of it is for the directions that are refined."""

    estimate: Estimate
    limit: float  # the goal's value with its estimated error added
    error: float  # the size of that error, summed over the intervals
    risks: dict[str, float]  # by cause
    sizes: Indicators  # error and risks together
    noise: float  # errors below this are the solver's
    is_exact: bool  # whether the grid is known to see all the data


def assess(
    solution: Solution, goal: Quantity, directions: Collection[str], scan: Scan | None
) -> Assessment:
    secondary = Secondary(solution, goal)
    estimate, signed = Estimate(secondary), secondary.indicators
    parts = [signed]
    risks: dict[str, Indicators] = {}
    if "space" in directions:
        parts.append(_quadrature(secondary))
        risks["the mesh is too coarse for the data"] = _unrecovered(secondary).plus(
            parts[1].sizes()
        )
    _clock.tick()
    if "time" in directions:
        damped = signed.scaled(0)._replace(time=overdamped(secondary))
        risks["some time steps are too long for the dynamics"] = damped
        found = _parallel.joined(each.bound_risk for each in secondary.weighing.time)
        releases = damped._replace(time=np.array(found))
        risks["the control may leave a bound between the time points"] = releases
    # A released bound changes the optimal cost itself at second order only.
    saturated = saturation(secondary) if directions and not isinstance(goal, FullCost) else None
    blind: list[tuple[str, Saturation | Margin]] = [(_SATURATED, saturated)] if saturated else []
    if directions and secondary.discretisation.model.limits:
        risks["a limit is passed between the grid's points"] = _hot_spots(secondary)
    if directions and secondary.newton.bounds.has_multipliers:
        blind += [(_MARGIN, margin) for margin in margins(secondary)]
    _clock.tick()
    unseen = _unseen(secondary, scan, [secondary.chi, *(spot.weights for _, spot in blind)])
    risks[UNSEEN] = unseen[0]
    for (cause, spot), hidden in zip(blind, unseen[1:], strict=True):
        errors = secondary.residual_indicators(spot.weights).sizes().plus(hidden)
        size = errors.size(*directions)
        errors = errors.scaled(spot.risk(size) / size if size else 0)
        risks[cause] = errors.plus(risks[cause]) if cause in risks else errors

    sizes = signed.sizes()
    for part in (*parts[1:], *risks.values()):
        sizes = sizes.plus(part.sizes())
    check_finite(sizes)
    totals = {cause: risk.size(*directions) for cause, risk in risks.items()}
    scaling = secondary.newton.scaling
    return Assessment(
        estimate,
        estimate.value + sum(getattr(p, name).sum() for p in parts for name in directions),
        sum(part.size(*directions) for part in parts),
        totals,
        sizes,
        _NOISE * scaling.size(secondary.y) * scaling.size(secondary.chi),
        scan is None
        and not blind
        and ("space" not in directions or _has_exact_quadrature(secondary)),
    )


def _in_space(secondary: Secondary, cells: list[np.ndarray]) -> Indicators:
    by_index = dict(zip(secondary.discretisation.indices, cells, strict=True))
    return Indicators.of(np.zeros_like(secondary.indicators.time), by_index)


def _quadrature(secondary: Secondary) -> Indicators:
    discretisation = secondary.discretisation
    ys, chis = map(discretisation.traces, (secondary.y, secondary.chi))
    with _parallel.failing_together():
        cells = [
            quadrature_effect(view.interval, view.goal, *pair)
            for view, *pair in zip(secondary.weighing.views, ys, chis, strict=True)
        ]
        if 0 in discretisation.indices:
            slab = discretisation.slabs[0]
            weights = slab.scheme.start @ slab.adjoints(chis[0].own)
            cells[0] -= discretisation.initial.quadrature_error(slab.space.layout, weights)
    return _in_space(secondary, cells)


def _has_exact_quadrature(secondary: Secondary) -> bool:
    parts = (part for view in secondary.weighing.views for part in (view.interval, view.goal))
    forms = {sample.form for part in parts for sample in part.samples}
    storage = secondary.discretisation.model.storage
    is_exact = all(map(is_integrated_exactly, [*forms, *filter(None, [storage])]))
    return secondary.discretisation.initial.is_exact and not _parallel.total(not is_exact)


def _unrecovered(secondary: Secondary) -> Indicators:
    parts = (
        secondary.newton.lagrangian.blocks,
        secondary.weighing.residuals,
        secondary.discretisation.split(secondary.free),
        secondary.indicators.cells.values(),
    )
    return _in_space(secondary, list(map(unrecovered, *parts)))


def _hot_spots(secondary: Secondary) -> Indicators:
    """Up to the goal's end, passing a limit by a share of its quantity's range is as bad as an
    error of that share in the goal."""
    weighing, last = secondary.weighing, secondary.discretisation.goal_support(secondary.goal)[1]
    prices = abs(secondary.taped_goal.value) / np.where(
        weighing.depths > 0, weighing.depths, np.inf
    )
    time, cells = [], []
    for index, found in zip(secondary.discretisation.indices, weighing.time, strict=True):
        own = prices * (index < last)
        time.append(own @ found.hot_spots.time_excess)
        cells.append(own @ found.hot_spots.cell_excess)
    in_time, in_space = np.array(_parallel.joined(time)), _in_space(secondary, cells)
    # Only the worst counts, and all that pass the limit share it.
    worst = _parallel.largest(max(map(np.max, cells), default=0.0))
    in_space = in_space.scaled(worst / (in_space.size("space") or 1))
    doubts = after_touching([each.hot_spots for each in weighing.time])[1]
    return in_space._replace(time=in_time * in_time.max() / (in_time.sum() or 1) + doubts)


def _unseen(secondary: Secondary, scan: Scan | None, weights: list[np.ndarray]) -> list[Indicators]:
    """For the goal's weights and any others, what data between the time points may hide."""
    discretisation = secondary.discretisation
    found = np.zeros((len(discretisation.indices), len(weights)))
    if scan is not None:
        vectors = np.array(weights)
        images = np.array(
            [secondary.reactions, *map(secondary.newton.lagrangian.hessian, weights[1:])]
        )
        ys, chis, reactions = map(discretisation.split, (secondary.y, vectors.T, images.T))
        with _parallel.failing_together():
            for i, (interval, goal, *_) in enumerate(secondary.weighing.views):
                found[i] = unseen_data(interval, goal, scan, ys[i], chis[i], reactions[i])
    nothing = secondary.indicators.scaled(0)
    return [nothing._replace(time=column) for column in np.array(_parallel.joined(found)).T]
