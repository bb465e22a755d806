"""The time error: the six residuals against reconstructions, and the quadrature's error.

A state is reconstructed one degree higher, through its value before the interval's start, and an
adjoint through its value after the end. Those jumps come from the interval's own equations. They
therefore hold no projection error from a change of mesh, and never reach across a jump of the
secondary variables at a goal's end.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.space import Space
from firegoee._estimator.control import control_error
from firegoee._estimator.densities import Densities
from firegoee._estimator.layers import layer_term
from firegoee._estimator.rates import Rates
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._optimisation.solution import Optimum, Point


class TimeErrors(NamedTuple):
    """Every interval's signed error and its risk from bounds, and the jumps on this rank's."""

    indicators: np.ndarray
    releases: np.ndarray
    jumps: list[np.ndarray]


def time_errors(
    solution: Optimum, secondary: Point, goal: list[IntervalFunctional], goal_ends: tuple[int, int]
) -> TimeErrors:
    discretisation, times, linear = (
        solution.discretisation,
        solution.grid.times,
        solution.newton.linear,
    )
    neighbours = {i: _neighbour(i, {0, len(times) - 1, *goal_ends}) for i in discretisation.indices}
    # Implicit Euler's control is as good as its state, and is reconstructed like it.
    is_tilted = solution.grid.scheme.degree > 0
    sweep = linear.any_sweep() if is_tilted else None
    values = [
        _parallel.fetch(trajectory.fields, [*neighbours, *neighbours.values()])
        for trajectory in (() if is_tilted else (solution, secondary))
    ]
    vectors = solution.y, secondary.y, linear.free, linear.scaling.unit
    rows, all_jumps = [], []
    with _parallel.failing_together():
        for i, (y, chi, free, unit) in enumerate(
            zip(*map(discretisation.split, vectors), strict=True)
        ):
            interval, index = discretisation.intervals[i], discretisation.indices[i]
            densities = Densities(interval, goal[i], y, chi)
            rates, space, own = Rates(densities), interval.space, interval.slab.u
            error = release = 0.0
            if is_tilted:
                solver = sweep.solvers[i] if sweep else None
                error, release = control_error(densities, solver, free[own], unit[own])
            else:
                for jump, known in zip(rates.jumps, values, strict=True):
                    if densities.vary:
                        slope = _control_slope(space, known, index, neighbours[index], times)
                        jump[space.u] = interval.k * slope * free[own]
                if goal[i].running:  # elsewhere a layer adds nothing to the goal itself
                    error = layer_term(solution.newton.lagrangian.blocks[i], rates.jumps, free)
            error += _residual_terms(densities, rates) + _quadrature_term(densities, rates)
            rows.append((error + _dirichlet_term(interval, rates), release))
            all_jumps.append(rates.jumps)
    indicators, releases = np.array(_parallel.joined(rows)).T
    return TimeErrors(indicators, releases, all_jumps)


def _neighbour(index: int, breaks: set[int]) -> int:
    """An adjacent interval with no break in between; the interval itself if there is none."""
    if index not in breaks:
        return index - 1
    return index if index + 1 in breaks else index + 1


def _control_slope(
    space: Space, values: Mapping[int, Fields], index: int, neighbour: int, times: np.ndarray
) -> np.ndarray | float:
    if neighbour == index:
        return 0.0
    own, other = values[index].control, values[neighbour].control
    if not space.control.has_actuators:
        other = interpolate(other, values[neighbour].mesh, space.mesh)
    slope = (own - other)[space.control.nodes] / (times[index + 1] - times[neighbour + 1])
    return slope.ravel()


def _residual_terms(densities: Densities, rates: Rates) -> float:
    interval = densities.interval
    space, scheme = interval.space, interval.slab.scheme
    points = scheme.gauss_points
    shapes = scheme.gauss_weights * np.array([-scheme.defect(points), scheme.defect(1 - points)])
    if densities.vary:
        residuals = np.array([densities.at(point) for point in points])
    else:
        shapes, points, residuals = shapes @ scheme.basis(points), scheme.nodes, densities.at_nodes
    if space.storage:
        residuals = residuals.copy()
        residuals[..., space.x] = [rates.on_state(point) for point in points]
    products = (residuals * rates.jumps[::-1]).sum(axis=1)
    primal, dual = products[:, : space.u.stop].sum(axis=1), products[:, space.adjoint].sum(axis=1)
    return interval.k * float(shapes[0] @ primal + shapes[1] @ dual) / 2


def _quadrature_term(densities: Densities, rates: Rates) -> float:
    """What a finer rule in time adds to I + L'χ."""
    interval, scheme = densities.interval, densities.interval.slab.scheme
    parts = [densities.exterior] * densities.vary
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
