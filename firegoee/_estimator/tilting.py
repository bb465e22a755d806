"""The error of a control that is constant on an interval, under a state that is not.

That error leads with dG(1). We let the control tilt within the interval, find the best tilt from
the interval's own optimality system, and see what it does to the goal.
"""

import numpy as np

from firegoee._estimator.densities import Densities
from firegoee._linear.local import LocalSolver

_ITERATIONS = 6  # of conjugate gradients
_ENOUGH = 0.01  # of the gain so far; an iteration that adds less is the last
_SAMPLES = (np.arange(16) + 0.5) / 16


class _Tilting:
    """A control that tilts by one is one above its mean at the start, and one below at the end."""

    def __init__(self, densities: Densities, solver: LocalSolver | None) -> None:
        interval, self._solver = densities.interval, solver
        self._slab, scheme = interval.slab, interval.slab.scheme
        self._hessians = [densities.hessians(fraction) for fraction in scheme.nodes]
        self.weights, self._mode = interval.k * scheme.weights, scheme.mode
        self.slopes = self._moment(densities.at_nodes)

    def _moment(self, densities: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights * self._mode, densities[..., self._slab.space.u], 1)

    def _images(self, changes: np.ndarray) -> np.ndarray:
        pairs = zip(self._hessians, changes, strict=True)
        return np.array([sum(hessian @ change for hessian in parts) for parts, change in pairs])

    def changes(self, tilt: np.ndarray) -> np.ndarray:
        """At each stage, with the reply of the interval's unknowns."""
        slab = self._slab
        changes = np.zeros((len(self._mode), slab.space.size))
        changes[:, slab.space.u] = np.outer(self._mode, tilt)
        if self._solver is None:
            return changes
        rhs = np.zeros(slab.size)
        for stage, weight, image in zip(
            slab.stages, self.weights, self._images(changes), strict=True
        ):
            rhs[stage] -= weight * image
        return changes + self._solver.solve(rhs)[np.array(slab.stages)]

    def best(self, reach: np.ndarray) -> np.ndarray:
        """`reach` is roughly the inverse of each control's curvature, and zero where it is held."""
        residual = -self.slopes[0]
        tilt, direction = np.zeros((2, len(residual)))
        previous, gained = np.inf, 0.0
        for _ in range(min(_ITERATIONS, int(np.count_nonzero(reach)))):
            product = residual @ (reach * residual)
            if not product > 0:
                break
            direction = reach * residual + product / previous * direction
            image = self._moment(self._images(self.changes(direction)))
            curvature = direction @ image
            if not curvature > 0:
                return tilt if gained else direction
            tilt = tilt + product / curvature * direction
            residual, previous = residual - product / curvature * image, product
            gained += (gain := product**2 / curvature)
            if gain < _ENOUGH * gained:
                break
        return tilt


def tilting_error(
    densities: Densities, solver: LocalSolver | None, free: np.ndarray, unit: np.ndarray
) -> tuple[float, float]:
    """The signed error, and the risk where a bound holds for the interval but not for all of it."""
    slab = densities.interval.slab
    tilting, u, (lower, upper) = (
        _Tilting(densities, solver),
        densities.y[slab.u],
        slab.space.bounds(densities.interval.t),
    )
    best = tilting.best(free * unit**2)
    with np.errstate(divide="ignore"):
        room = 3 / (1 / np.abs(u - lower) + 1 / np.abs(upper - u))  # a switch between the bounds
    tilt, error = np.clip(best, -room, room), 0.0
    if tilt.any():
        bends = map(densities.bend, slab.scheme.nodes, tilting.changes(tilt))
        error = float(tilting.slopes[1] @ tilt + tilting.weights @ list(bends) / 2)
    near = ~free | (np.abs(best) > np.minimum(u - lower, upper - u))
    if not near.any():
        return error, 0.0
    effects = _crossings(densities, near, free[near], best[near], unit[near])
    return error + float(effects.sum()), float(np.abs(effects).sum()) / 2


def _crossings(
    densities: Densities, near: np.ndarray, free: np.ndarray, tilt: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The goal's change as each of these controls meets or leaves a bound within the interval."""
    slab, k = densities.interval.slab, densities.interval.k
    at_nodes = densities.at_nodes[..., slab.space.u][..., near]
    first, second = np.tensordot(slab.scheme.basis(_SAMPLES), at_nodes, 1).transpose(1, 0, 2)
    u, q, lower, upper = (
        part[near]
        for part in (
            densities.y[slab.u],
            densities.chi[slab.u],
            *slab.space.bounds(densities.interval.t),
        )
    )
    wanted = u + np.where(free, np.outer(1 - 2 * _SAMPLES, tilt), -k * first * unit**2)
    allowed = np.clip(wanted, lower, upper)
    return np.where(free, (wanted - allowed) * q / unit**2, k * second * (allowed - u)).mean(axis=0)
