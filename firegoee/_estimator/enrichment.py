"""Linear enrichment of the control, whose error leads with dG(1).

The control may vary linearly within each interval, by a slope s. Conjugate gradients on that
interval's optimality system find the best s, and the error is I + L'χ expanded to second order
along it. A control that meets or leaves a bound within the interval adds a term of the same order.
"""

from collections.abc import Callable

import numpy as np

from firegoee._estimator.densities import Densities
from firegoee._lagrangian.time_derivative import by_stage

Solve = Callable[[np.ndarray], np.ndarray]  # with each interval's diagonal KKT block

_ITERATIONS = 6  # of conjugate gradients; the gain converges much faster than the slope
_ENOUGH = 0.01  # of the gain so far; an iteration that adds less is the last
_SAMPLES = (np.arange(16) + 0.5) / 16  # of an interval, enough for a kinked integrand


class _Enrichment:
    """With a slope of one, a control starts one above its mean and ends one below."""

    def __init__(self, densities: Densities, solve: Solve | None) -> None:
        self._densities, self._solve, self._view = densities, solve, densities.view
        self._scheme, self.parts = self._view.batch.scheme, self._view.space.control.layout.parts
        self.gradients = self._moment(densities.at_nodes)

    def _moment(self, densities: np.ndarray) -> np.ndarray:
        moment = by_stage(
            self._scheme.weights * self._scheme.mode, densities[..., self._view.space.u]
        )
        return self.parts.spread(self._view.batch.k) * moment

    def _images(self, changes: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._densities.hessian, self._scheme.nodes, changes)))

    def changes(self, slope: np.ndarray) -> np.ndarray:
        """At each stage, with the reply of the interval's unknowns."""
        view, slab, scheme = self._view, self._view.slab, self._scheme
        changes = np.zeros((scheme.stages, len(slope), view.space.size))
        changes[..., view.space.u] = np.multiply.outer(scheme.mode, slope)
        if self._solve is None:
            return changes
        rhs, lengths = np.zeros_like(view.y), view.space.parts.spread(view.batch.k)
        for stage, image in enumerate(self._images(changes)):
            slab.add_at_stage(rhs, stage, -scheme.weights[stage] * lengths * image)
        reply = self._solve(rhs * view.free)
        return changes + [slab.stage(reply, stage) for stage in range(scheme.stages)]

    def best(self, reach: np.ndarray) -> np.ndarray:
        """`reach` is roughly the inverse of each control's curvature, and zero where it is held."""
        residual, parts = -self.gradients[0], self.parts
        slope, direction = np.zeros((2, *residual.shape))
        counts = parts.sum(1.0 * (reach != 0))
        goes_on = counts > 0
        previous = np.full(counts.shape, np.inf)
        gained = np.zeros(counts.shape)
        for iteration in range(_ITERATIONS):
            product = parts.sum(reach * residual**2)
            goes_on &= (product > 0) & (iteration < counts)
            if not goes_on.any():
                break
            direction = reach * residual + parts.spread(product / previous) * direction
            image = self._moment(self._images(self.changes(direction)))
            curvature = parts.sum(direction * image)
            is_first_concave = goes_on & ~(curvature > 0) & (gained == 0)
            goes_on &= curvature > 0
            length = np.divide(product, curvature, out=np.zeros_like(product), where=goes_on)
            slope += parts.spread(length + is_first_concave) * direction
            residual = residual - parts.spread(length) * image
            previous, gained = np.where(goes_on, product, np.inf), gained + length * product
            goes_on &= length * product >= _ENOUGH * gained
        return slope


def enrichment_error(
    densities: Densities, solve: Solve | None, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signed error, and the risk where a bound holds for the interval but not for all of it."""
    view = densities.view
    enrichment = _Enrichment(densities, solve)
    scheme = densities.view.batch.scheme
    u, free, parts = view.y[:, view.slab.u], view.free[:, view.slab.u], enrichment.parts
    best, (lower, upper) = enrichment.best(free * unit**2), view.space.bounds(view.batch.t)
    with np.errstate(divide="ignore"):
        room = 3 / (1 / np.abs(u - lower) + 1 / np.abs(upper - u))  # a switch between the bounds
    slope = np.clip(best, -room, room)
    error = parts.sum(enrichment.gradients[1] * slope)
    if slope.any():
        curvatures = np.array(
            list(map(densities.curvature, scheme.nodes, enrichment.changes(slope)))
        )
        error += view.batch.k * by_stage(scheme.weights, curvatures) / 2
    near, effects = ~free | (np.abs(best) > np.minimum(u - lower, upper - u)), np.zeros_like(u)
    if near.any():
        # The goal's change as each of these controls meets or leaves a bound within the interval.
        sampled = by_stage(scheme.basis(_SAMPLES), densities.at_nodes[..., view.space.u][..., near])
        k = np.broadcast_to(parts.spread(view.batch.k), u.shape)
        u, q, k, free, best, unit = (
            a[near] for a in (u, view.chi[:, view.slab.u], k, free, best, unit)
        )
        wanted = u + np.where(free, np.outer(1 - 2 * _SAMPLES, best), -k * sampled[:, 0] * unit**2)
        allowed = np.clip(wanted, lower[near], upper[near])
        changes = np.where(
            free, (wanted - allowed) * q / unit**2, k * sampled[:, 1] * (allowed - u)
        )
        effects[near] = changes.mean(axis=0)
    return error + parts.sum(effects), parts.sum(np.abs(effects)) / 2
