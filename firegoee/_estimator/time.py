"""The time error: the six residuals against reconstructions, and the quadrature's error.

A state is reconstructed one degree higher, through its value before the interval's start, and an
adjoint through its value after the end. Those jumps come from the interval's own equations. They
therefore hold no projection error from a change of mesh, and never reach across a jump of the
secondary variables at a goal's end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firegoee import _clock, _parallel
from firegoee._estimator.control import Controls
from firegoee._estimator.densities import Densities
from firegoee._estimator.hot_spots import HotSpots, after_touching, hot_spots
from firegoee._estimator.rates import Rates
from firegoee._estimator.weighted import View
from firegoee._lagrangian.intervals import TimeStep
from firegoee._optimisation.solution import Optimum, Point


class TimeError(NamedTuple):
    """An interval's signed error, and what else was found on the way."""

    error: float
    bound_risk: float
    jumps: np.ndarray
    on_control: np.ndarray
    hot_spots: HotSpots


def time_errors(
    solution: Optimum, secondary: Point, views: list[View], goal_ends: tuple[int, int]
) -> list[TimeError]:
    """Of this rank's intervals."""
    controls, found = Controls(solution, secondary, goal_ends), []
    with _parallel.failing_together():
        for i, (index, view) in enumerate(zip(solution.discretisation.indices, views, strict=True)):
            _clock.tick()
            densities = Densities(view.interval, view.goal, view.y, view.chi)
            rates = Rates(densities)
            error, risk = controls.error(i, view, densities, rates.jumps)
            spots = hot_spots(view, densities, rates, controls.values[index] == 1)
            error += _residual_terms(densities, rates) + _quadrature_term(densities, rates)
            error += _dirichlet_term(view.interval, rates) + spots.time
            found.append(TimeError(error, risk, rates.jumps, densities.on_control, spots))
    if not solution.discretisation.model.limits:
        return found
    late = after_touching([each.hot_spots for each in found])[0] * (controls.values == 1)
    pairs = zip(found, late[solution.discretisation.indices], strict=True)
    return [each._replace(error=each.error + term) for each, term in pairs]


def _residual_terms(densities: Densities, rates: Rates) -> float:
    interval = densities.interval
    space, scheme = interval.space, interval.slab.scheme
    points, weights, residuals = densities.sampled
    on_state = residuals[..., space.x]
    if space.storage:
        on_state = np.array(list(map(rates.on_state, points)))
    primal, dual = (
        (part * rates.jumps[::-1, own]).sum(axis=(1, 2))
        for part, own in ((on_state, space.x), (residuals[..., space.adjoint], space.adjoint))
    )
    terms = scheme.defect(1 - points) * dual - scheme.defect(points) * primal
    return interval.k * float(weights @ terms) / 2


def _quadrature_term(densities: Densities, rates: Rates) -> float:
    """What a finer rule in time adds to I + L'χ."""
    interval, scheme = densities.interval, densities.interval.slab.scheme
    parts: list[Callable[[float], float]] = [densities.exterior] * densities.vary
    parts += [rates.storage_exterior] * bool(interval.space.storage and scheme.degree)
    points = np.append(scheme.gauss_points, scheme.nodes)
    weights = interval.k * np.append(scheme.gauss_weights, -scheme.weights)
    return sum(float(weights @ list(map(part, points))) for part in parts)


def _dirichlet_term(interval: TimeStep, rates: Rates) -> float:
    """The goal's sensitivity to the Dirichlet data, times their error between the nodes."""
    dirichlet, scheme = interval.space.dirichlet, interval.slab.scheme
    if not dirichlet.depends_on_time:
        return 0.0
    shares = scheme.basis(scheme.gauss_points)
    exact, imposed = (
        np.array([dirichlet.values(t) for t in times])
        for times in (interval.time_at(scheme.gauss_points), interval.times)
    )
    products = ((shares @ rates.reactions) * (exact - shares @ imposed)).sum(axis=1)
    return interval.k * float(scheme.gauss_weights @ products)
