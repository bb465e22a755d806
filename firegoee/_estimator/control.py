"""½ [ρ^u(w_q) + ρ^q(w_u)] in time: the error of a control that is constant on each interval.

It is measured against the best control that the holds (move blocking) allow. A control that cannot
change within an interval adds no error, and one that spans j holds adds what j values would gain.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from firegoee._estimator.densities import Densities
from firegoee._estimator.enrichment import enrichment_error
from firegoee._estimator.layers import layer_term
from firegoee._estimator.views import View
from firegoee._grid.mesh import Mesh
from firegoee._lagrangian.time_derivative import by_stage
from firegoee._solving.solution import Optimum, Point


class GivenControl:
    """One that is no approximation of another, and so has no error.

    `values` has, for each interval, how many values the best control takes in it. `free` marks the
    unknowns that the weights may have.
    """

    def __init__(self, solution: Optimum) -> None:
        self.values = np.ones(len(solution.grid.changes))
        self.free = solution.nlp.kkt.free & ~solution.nlp.variables.is_control

    def of(self, densities: Densities, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed error, and the risk from bounds that hold for only part of an interval."""
        error, risk = np.zeros((2, *densities.view.batch.indices.shape))
        return error, risk


class ControlErrors(GivenControl):
    """Of the optimal control."""

    def __init__(self, solution: Optimum, secondary: Point, goal_ends: tuple[int, int]) -> None:
        self._discretisation = discretisation = solution.discretisation
        grid = solution.grid
        indices = discretisation.indices
        self._unit = solution.nlp.variables.unit
        self.values, self.free = grid.holds.values(grid.times), solution.nlp.kkt.free
        self._has_rates = discretisation.model.problem.control.has_rates
        may_enrich = grid.scheme.degree and not self._has_rates and (self.values > 1).any()
        self._solvers = solution.nlp.kkt.single_intervals() if may_enrich else None
        # An adjacent interval with no end of the goal in between; itself if there is none.
        is_break = np.isin(np.append(indices, len(indices)), [0, len(indices), *goal_ends])
        self._neighbours = np.where(is_break[:-1], indices + ~is_break[1:], indices - 1)
        self._fields = [
            each.fields.on(grid.partition.with_neighbours) for each in (solution, secondary)
        ]

    def of(self, densities: Densities, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        view, batch = densities.view, densities.view.batch
        values, (error, risk) = self.values[batch.indices], super().of(densities, jumps)
        # What is left of errors of first and of second order, if the control cannot be finer.
        first, second = 1 - 1 / values, 1 - 1 / values**2

        def add(share: np.ndarray, term: Callable[[], np.ndarray]) -> None:
            if share.any():
                error[:] += np.where(share, share * term(), 0)

        add(first * view.space.has_moving_bounds, partial(_bounds_term, densities))
        add(first * self._has_rates, partial(self._rate_term, densities))
        if batch.scheme.degree:
            is_active = view.slab.parts.any(view.free & _multipliers(view))
            is_smooth = self._has_rates | (
                is_active & (self._neighbours[batch.indices] != batch.indices)
            )
            add(second * is_smooth, partial(self._slope_term, densities))
            if (share := second * ~is_smooth).any():
                solve = self._solvers(batch) if self._solvers else None
                enriched = enrichment_error(
                    densities, solve, batch.rows(self._unit)[:, view.slab.u]
                )
                add(share, lambda: enriched[0])
                risk = np.where(share, share * enriched[1], 0)
        elif not self._has_rates:
            add(second * densities.vary, partial(self._slope_term, densities))
            # Beyond the goal's support a layer adds nothing to the goal itself.
            is_supported = sum(view.goal.running.values(), np.zeros_like(values)) > 0
            add(first * is_supported, partial(layer_term, view, jumps))
        return error, risk

    def _differences(self, view: View, others: list[list[tuple[Mesh, np.ndarray]]]) -> np.ndarray:
        """The solution's and the secondary control, less these of each interval."""
        pairs = zip((view.y, view.chi), others, strict=True)
        return np.array(
            [
                y[:, view.slab.u] - view.batch.controls(*list(zip(*each, strict=True))[::-1])
                for y, each in pairs
            ]
        )

    def _controls(self, indices: np.ndarray) -> list[list[tuple[Mesh, np.ndarray]]]:
        return [[(each[i].mesh, each[i].control) for i in indices.flat] for each in self._fields]

    def _slope_term(self, densities: Densities) -> np.ndarray:
        """The residuals against a slope that a neighbour gives."""
        view, batch, scheme = densities.view, densities.view.batch, densities.view.batch.scheme
        # The value is exact at the right end with implicit Euler, and else in the middle.
        exact, times = 0.5 if scheme.degree else 1.0, self._discretisation.grid.times
        moments, others = times[:-1] + exact * np.diff(times), self._neighbours[batch.indices]
        distances = np.where(
            others == batch.indices, np.inf, moments[batch.indices] - moments[others]
        )
        changes = self._differences(view, self._controls(others))
        weights = scheme.gauss_weights * (scheme.gauss_points - exact)
        terms = by_stage(weights, densities.sampled[..., view.space.u]) * changes[::-1]
        total = view.space.control.layout.parts.sum(terms.sum(axis=0) * view.free[:, view.slab.u])
        return batch.k**2 * total / distances / 2

    def _rate_term(self, densities: Densities) -> np.ndarray:
        """With a rate, the control is a state that implicit Euler steps."""
        view = densities.view
        batch = densities.view.batch
        before = self._discretisation.moves.before
        others = self._controls(np.maximum(batch.indices - 1, 0))
        parts = view.space.control.layout.parts
        if before and not batch.intervals.start:
            others[0][0], others[1][0] = before, (before[0], 0 * before[1])
        changes = self._differences(view, others)
        # On its way to a bound, a control ramps for only a share of the interval.
        most = parts.spread(batch.k) * np.resize(view.space.model.max_rates, changes.shape[2])
        ramps = view.free[:, view.slab.u] | np.isinf(most) | (most == 0)
        shares = np.divide(np.abs(changes[0]), most, out=np.ones_like(changes[0]), where=~ramps)
        return -parts.sum((densities.on_control * changes[::-1]).sum(axis=0) * shares) / 2


def _multipliers(view: View) -> np.ndarray:
    mask = np.zeros(view.slab.size, dtype=bool)
    mask[view.slab.multipliers] = True
    return mask


def _bounds_term(densities: Densities) -> np.ndarray:
    """A control on a bound that moves has that bound's value at the interval's end."""
    view, batch, scheme = densities.view, densities.view.batch, densities.view.batch.scheme
    bounds = np.array(
        [view.space.bounds(batch.time_at(s)) for s in np.append(scheme.gauss_points, 1)]
    )
    met = np.where(np.isclose(view.y[:, view.slab.u], bounds[-1, 0]), bounds[:, 0], bounds[:, 1])
    changes = by_stage(
        np.append(scheme.gauss_weights, -1), np.where(view.free[:, view.slab.u], 0, met)
    )
    return view.space.control.layout.parts.sum(densities.on_control[1] * changes)
