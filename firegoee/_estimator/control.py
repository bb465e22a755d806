"""The time error of a control that is constant on each interval."""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._estimator.densities import Densities
from firegoee._estimator.layers import layer_term
from firegoee._estimator.tilting import tilting_error
from firegoee._estimator.weighted import View
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate
from firegoee._optimisation.solution import Optimum, Point


class ControlError(NamedTuple):
    error: float = 0.0
    risk: float = 0.0  # from bounds that hold for an interval, but not for all of it


class Controls:
    """It is measured against the best control that the holds allow.

    `values` has, for each interval, how many values that control takes in it.
    """

    def __init__(self, solution: Optimum, secondary: Point, goal_ends: tuple[int, int]) -> None:
        self._discretisation = discretisation = solution.discretisation
        grid, self._newton, problem = solution.grid, solution.newton, discretisation.model.problem
        self.values, self._has_rates = grid.holds.values(grid.times), problem.control.has_rates
        self._breaks = {0, len(grid.times) - 1, *goal_ends}
        linear, may_tilt = solution.newton.linear, grid.scheme.degree and not self._has_rates
        self._sweep = linear.plain_sweep() if may_tilt and (self.values > 1).any() else None
        self._units = discretisation.split(linear.scaling.unit)
        near = {j for i in discretisation.indices for j in (max(i - 1, 0), i, self._neighbour(i))}
        self._fields = [_parallel.fetch(each.fields, near) for each in (solution, secondary)]

    def _neighbour(self, index: int) -> int:
        """An adjacent interval with no break in between; the interval itself if there is none."""
        if index not in self._breaks:
            return index - 1
        return index if index + 1 in self._breaks else index + 1

    def error(self, i: int, view: View, densities: Densities, jumps: np.ndarray) -> ControlError:
        """Of this rank's interval number i."""
        index, slab = self._discretisation.indices[i], view.interval.slab
        if self.values[index] == 1:
            return ControlError()
        # What is left of errors of first and of second order, if the control cannot be finer.
        first, second = 1 - self.values[index] ** -np.array([1.0, 2.0])
        error, risk = first * _bounds_term(view, densities), 0.0
        is_smooth = self._has_rates or (
            view.free[slab.multipliers].any() and self._neighbour(index) != index
        )
        if self._has_rates:
            error += first * self._rate_term(index, view, densities)
        if slab.scheme.degree and not is_smooth:
            solver = self._sweep.solvers[i] if self._sweep else None
            tilt, risk = tilting_error(densities, solver, view.free[slab.u], self._units[i][slab.u])
            error += second * tilt
        elif slab.scheme.degree or (densities.vary and not self._has_rates):
            error += second * self._slope_term(index, view, densities)
        if not (slab.scheme.degree or self._has_rates) and view.goal.running:
            # Elsewhere a layer adds nothing to the goal itself.
            error += first * layer_term(self._newton.lagrangian.blocks[i], jumps, view.free)
        return ControlError(error, second * risk)

    def _differences(
        self, index: int, view: View, others: list[tuple[Mesh, np.ndarray]]
    ) -> np.ndarray:
        """The solution's and the secondary control, less these."""
        space, rows = view.interval.space, []
        for fields, (mesh, other) in zip(self._fields, others, strict=True):
            if not space.control.has_actuators:
                other = interpolate(other, mesh, space.mesh)
            rows.append((fields[index].control - other)[space.control.nodes].ravel())
        return np.array(rows)

    def _at(self, index: int) -> list[tuple[Mesh, np.ndarray]]:
        return [(fields[index].mesh, fields[index].control) for fields in self._fields]

    def _slope_term(self, index: int, view: View, densities: Densities) -> float:
        """The residuals against a slope that a neighbour gives."""
        interval, scheme, other = view.interval, view.interval.slab.scheme, self._neighbour(index)
        if other == index:
            return 0.0
        # The value is exact at the right end with implicit Euler, and else in the middle.
        exact, times = 0.5 if scheme.degree else 1.0, self._discretisation.grid.times
        moments = times[:-1] + exact * np.diff(times)
        slopes = self._differences(index, view, self._at(other)) / (moments[index] - moments[other])
        points, weights, residuals = densities.sampled
        moment = np.tensordot(weights * (points - exact), residuals[..., interval.space.u], 1)
        return interval.k**2 * float((moment * slopes[::-1] * view.free[interval.slab.u]).sum()) / 2

    def _rate_term(self, index: int, view: View, densities: Densities) -> float:
        """With a rate, the control is a state that implicit Euler steps."""
        before = self._discretisation.before
        if not index and before is None:
            return 0.0
        others = (
            self._at(index - 1) if index or not before else [before, (before[0], 0 * before[1])]
        )
        changes, interval = self._differences(index, view, others), view.interval
        # On its way to a bound, a control ramps for only a share of the interval.
        most = interval.k * np.resize(self._discretisation.model.max_rates, changes.shape[1])
        ramps = view.free[interval.slab.u] | np.isinf(most) | (most == 0)
        shares = np.divide(np.abs(changes[0]), most, out=np.ones_like(most), where=~ramps)
        return -float((densities.on_control * changes[::-1] * shares).sum()) / 2


def _bounds_term(view: View, densities: Densities) -> float:
    """A control on a bound that moves has that bound's value at the interval's end."""
    interval, slab = view.interval, view.interval.slab
    held, scheme = ~view.free[slab.u], slab.scheme
    if not (held.any() and interval.space.has_moving_bounds):
        return 0.0
    times = interval.time_at(np.append(scheme.gauss_points, 1))
    bounds = np.array([interval.space.bounds(t) for t in times])[..., held]
    own = np.where(np.isclose(view.y[slab.u][held], bounds[-1, 0]), bounds[:, 0], bounds[:, 1])
    return float(densities.on_control[1, held] @ (np.append(scheme.gauss_weights, -1) @ own))
