"""The estimate together with its risks, as the adaptive loop needs it."""

from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

from firegoee._estimator.consistency import is_integrated_exactly
from firegoee._estimator.estimate import Estimate
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.secondary import Secondary, check_finite
from firegoee._problem.goals import Quantity
from firegoee._reliability import active_set, oscillation, preasymptotic
from firegoee._reliability.risks import Check, Subject
from firegoee._reliability.sampling import Samples
from firegoee._solving.solution import Solution

_CHECKS: list[Check] = [
    preasymptotic.coarse_mesh,
    preasymptotic.damped_waves,
    oscillation.data_oscillation,
    active_set.switching,
    active_set.overshoots,
    active_set.complementarity,
]


class Assessment(NamedTuple):
    """All of it is for the directions that are refined."""

    estimate: Estimate
    extrapolated: float  # the goal's value with its estimated error added
    error: float  # the size of that error, summed over the intervals, without the back-off's part
    risks: dict[str, float]  # by cause
    sizes: Indicators  # error and risks together
    noise: float  # errors below this are the solver's
    of_backoff: float  # what the goal would gain if the limits were not moved
    is_exact: bool  # whether the grid is known to see all the data


def assess(
    solution: Solution, goal: Quantity, directions: Collection[str], samples: Samples | None
) -> Assessment:
    secondary = Secondary(solution, goal)
    estimate, subject = Estimate(secondary), Subject(secondary, directions, samples)
    signed = [secondary.indicators, *([subject.quadrature] if "space" in directions else [])]
    risks = [risk for check in (_CHECKS if directions else []) for risk in check(subject)]
    sizes = reduce(Indicators.plus, (each.sizes() for each in (*signed, *(r.sizes for r in risks))))
    check_finite(sizes)
    totals: dict[str, float] = {}
    for cause, risk in risks:
        totals[cause] = totals.get(cause, 0.0) + risk.size(*directions)
    is_exact = samples is None and not active_set.MARGINS & set(totals)
    return Assessment(
        estimate,
        estimate.value
        + estimate.reduction_error
        + sum(getattr(each, name).sum() for each in signed for name in directions),
        sum(each.size(*directions) for each in (secondary.dwr.indicators, *signed[1:])),
        totals,
        sizes,
        secondary.noise,
        secondary.backoff_effect,
        is_exact and ("space" not in directions or _has_exact_quadrature(secondary)),
    )


def _has_exact_quadrature(secondary: Secondary) -> bool:
    discretisation, views = secondary.discretisation, secondary.dwr.views
    forms = {each.form for view in views for each in view.lagrangian.samples + view.goal.samples}
    is_exact = all(map(is_integrated_exactly, filter(None, [*forms, discretisation.model.storage])))
    return discretisation.initial.is_exact and not secondary.nlp.variables.any(not is_exact)
