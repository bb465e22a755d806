"""The time error: the six residuals against linear reconstructions, and the box rule's error.

States are reconstructed from their values at an interval's two ends, and so are adjoints. The
slopes come from the interval's own equations. They therefore hold no projection error from a
change of mesh, and never reach across a jump of the secondary variables at a goal's end.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.model import ModelSpace
from firegoee._estimator.layers import layer_term
from firegoee._estimator.scan import Witness
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.intervals import IntervalFunctional, IntervalLagrangian
from firegoee._linear.factor import Factor
from firegoee._optimisation.solution import Optimum, Point

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def interval_indicators(
    solution: Optimum,
    secondary: Point,
    goal: list[IntervalFunctional],
    goal_ends: tuple[int, int],
    free: np.ndarray,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each interval's signed part of the time error, and how y and χ change over this rank's."""
    discretisation, times = solution.discretisation, solution.grid.times
    neighbours = {i: _neighbour(i, {0, len(times) - 1, *goal_ends}) for i in discretisation.indices}
    values = [
        _parallel.fetch(trajectory.fields, [*neighbours, *neighbours.values()])
        for trajectory in (solution, secondary)
    ]
    ys, chis, frees = map(discretisation.split, (solution.y, secondary.y, free))
    indicators, all_changes = [], []
    with _parallel.failing_together():
        for i, (index, interval) in enumerate(
            zip(neighbours, discretisation.intervals, strict=True)
        ):
            densities = _Densities(interval, goal[i], ys[i], chis[i])
            changes = _changes(interval, densities.at_end)
            if densities.vary:
                for change, known in zip(changes, values, strict=True):
                    slope = _control_slope(interval.space, known, index, neighbours[index], times)
                    change[interval.space.u] = interval.k * slope * frees[i][interval.space.u]
            indicator = _residual_terms(interval, densities, changes)
            indicator += _dirichlet_term(interval, densities.at_end[1], changes[1])
            if goal[i].running:  # elsewhere a layer adds nothing to the goal itself
                indicator += layer_term(solution.newton.lagrangian.blocks[i], changes, frees[i])
            indicators.append(indicator)
            all_changes.append(changes)
    return np.array(_parallel.joined(indicators)), all_changes


def _neighbour(index: int, breaks: set[int]) -> int:
    """An adjacent interval with no break in between; the interval itself if there is none."""
    if index not in breaks:
        return index - 1
    return index if index + 1 in breaks else index + 1


class _Densities:
    """L' and L''χ + I' per unit of time, without the jump terms, at any time in an interval."""

    def __init__(
        self, interval: IntervalLagrangian, goal: IntervalFunctional, y: np.ndarray, chi: np.ndarray
    ) -> None:
        self._interval, self._goal, self._y, self._chi = interval, goal, y, chi
        self._steady: dict[tuple[Callable[..., object], FrozenForm], np.ndarray] = {}
        self._terms = {*interval.running, *goal.running}
        self.vary = any(term.compiled.depends_on_time for term in self._terms)
        self.at_end = self.at(interval.t)

    def _evaluated(
        self, method: Callable[..., np.ndarray], term: FrozenForm, t: float
    ) -> np.ndarray:
        if term.compiled.depends_on_time or (method, term) not in self._steady:
            result = method(term, self._interval.space, t, self._y)
            self._steady[method, term] = (
                result @ self._chi if method is FrozenForm.hessian else result
            )
        return self._steady[method, term]

    def at(self, t: float) -> np.ndarray:
        gradients = {term: self._evaluated(FrozenForm.gradient, term, t) for term in self._terms}
        running = self._interval.running
        first = sum(gradients[term] for term in running)
        second = sum(self._evaluated(FrozenForm.hessian, term, t) for term in running)
        return np.array([first, second + sum(gradients[term] for term in self._goal.running)])

    def exterior_lagrangian(self, t: float, densities: np.ndarray) -> float:
        """The density of I + L'χ, the functional that the box rule integrates."""
        space = self._interval.space
        goal = sum(term.value(space, t, self._y) for term in self._goal.running)
        return goal + float(densities[0] @ self._chi)


def _changes(interval: IntervalLagrangian, densities: np.ndarray) -> np.ndarray:
    """How much state and adjoint change over the interval: the solution's, then the secondary."""
    space = interval.space
    if Factor not in space.kept:
        space.kept[Factor] = Factor(space.mass.matrix, np.flatnonzero(space.free[space.x]))
    changes = np.zeros_like(densities)
    for change, density in zip(changes, densities, strict=True):
        change[space.x] = -interval.k * space.kept[Factor].solve(density[space.adjoint])
        change[space.adjoint] = interval.k * space.kept[Factor].solve(density[space.x])
    return changes


def _control_slope(
    space: ModelSpace, values: Mapping[int, Fields], index: int, neighbour: int, times: np.ndarray
) -> np.ndarray | float:
    if neighbour == index:
        return 0.0
    own, other = values[index].control, values[neighbour].control
    if not space.has_actuators:
        other = interpolate(other, values[neighbour].mesh, space.mesh)
    slope = (own - other)[space.vertices.control_nodes] / (times[index + 1] - times[neighbour + 1])
    return slope.ravel()


def _residual_terms(
    interval: IntervalLagrangian, densities: _Densities, changes: np.ndarray
) -> float:
    def weighted(residuals: np.ndarray, fraction: float) -> float:
        # State and control are exact at the right end, the adjoint at the left.
        weights = (fraction - 1) * changes
        weights[:, interval.space.adjoint] += changes[:, interval.space.adjoint]
        return float(residuals[0] @ weights[1] + residuals[1] @ weights[0]) / 2

    if not densities.vary:
        return interval.k * weighted(densities.at_end, 0.5)
    mean = 0.0
    for fraction in _GAUSS_POINTS:
        t = interval.t + (fraction - 1) * interval.k
        residuals = densities.at(t)
        mean += (weighted(residuals, fraction) + densities.exterior_lagrangian(t, residuals)) / 2
    return interval.k * (mean - densities.exterior_lagrangian(interval.t, densities.at_end))


def _dirichlet_term(interval: IntervalLagrangian, density: np.ndarray, change: np.ndarray) -> float:
    """The goal's sensitivity to the Dirichlet data, times the box rule's error on them."""
    space, dirichlet = interval.space, interval.space.dirichlet
    if not dirichlet.depends_on_time:
        return 0.0
    sensitivity = interval.k * density[space.x] - space.mass.matrix @ change[space.adjoint]
    inside = [dirichlet.values(interval.t + (s - 1) * interval.k)[0] for s in _GAUSS_POINTS]
    return float(sensitivity @ (np.mean(inside, axis=0) - dirichlet.values(interval.t)[0]))


def unseen_data(
    interval: IntervalLagrangian,
    goal: IntervalFunctional,
    witness: Witness,
    y: np.ndarray,
    weights: np.ndarray,
    reactions: np.ndarray,
) -> np.ndarray:
    """What the data may hide between the three times at which the indicator looks at them.

    There is one result for each column of `weights` and `reactions`, the goal's first.
    """
    space, fractions = interval.space, np.append(_GAUSS_POINTS, 1)
    times = np.append(interval.t + (fractions - 1) * interval.k, witness.time)
    powers = (1 + (witness.time - interval.t) / interval.k) ** np.arange(3)
    parabola = np.linalg.solve(np.vander(fractions, increasing=True).T, powers)

    def stray(at: Callable[[float], Any]) -> np.ndarray:
        return np.abs(np.append(-parabola, 1) @ np.array([at(t) for t in times]))

    found = np.zeros(weights.shape[1])
    for term in interval.running:
        if term.compiled.depends_on_time:
            found += stray(partial(term.gradient, space, y=y)) @ np.abs(weights)
    for term in goal.running:
        if term.compiled.depends_on_time:
            found[0] += stray(partial(term.value, space, y=y))
    if space.dirichlet.depends_on_time:
        data = stray(lambda t: space.dirichlet.values(t)[0])
        found += data @ np.abs(reactions[space.x]) / interval.k
    return witness.duration * found
