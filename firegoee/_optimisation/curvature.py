"""A test of whether a stationary point is a minimiser."""

import numpy as np

from firegoee import _parallel
from firegoee._linear.krylov import LinearSolver
from firegoee._linear.riccati import Riccati
from firegoee._linear.sweep import Sweep

_PROBES = 12


def negative_curvature(linear: LinearSolver) -> np.ndarray | None:
    """A change of state and control that keeps the linearised dynamics and curves downwards."""
    if reduced := linear.reduced(is_current=False):
        controls = reduced.negative_curvature()
        nothing = np.zeros_like(linear.unit)
        return None if controls is None else reduced.condensing.forward(controls, nothing)[0]
    if isinstance(linear.sweep, Riccati) and linear.sweep.is_minimum():
        return None
    return _searched(linear)


def _searched(linear: LinearSolver) -> np.ndarray | None:
    """The sweep solves the linearised dynamics exactly, so conjugate gradients preconditioned
    with it stay on them. A direction found is a proof; none found is strong evidence only."""
    lagrangian, unit, free = linear.lagrangian, linear.scaling.unit, linear.free
    discretisation = lagrangian.discretisation
    if (sweep := linear.plain_sweep()) is None:
        return None
    primal = free & linear.primal
    noise = [
        np.random.default_rng(index).normal(1.0, 0.3, slab.size)
        for index, slab in zip(discretisation.indices, discretisation.slabs, strict=True)
    ]
    residual = discretisation.join(noise) * (linear.controls & free) / unit
    direction, previous, first = np.zeros_like(residual), np.inf, None
    for _ in range(_PROBES):
        projected = sweep.apply(residual, is_exact=True) * primal
        product = _parallel.dot(residual, projected)
        first = first or abs(product)
        if not abs(product) > 1e-10 * first:
            break
        direction = projected + product / previous * direction
        image = lagrangian.hessian(direction)
        curvature, size = _parallel.dot(direction, image * primal), linear.scaling.size(direction)
        if curvature <= 1e-9 * size**2:
            return _confirmed(linear, sweep, direction) if curvature < -1e-9 * size**2 else None
        residual = residual - product / curvature * image * primal
        previous = product
    return None


def _confirmed(linear: LinearSolver, sweep: Sweep, direction: np.ndarray) -> np.ndarray | None:
    """Where the sweep only iterates on each interval, the direction must first be put right."""
    primal, duals = linear.free & linear.primal, linear.free & ~linear.primal
    for _ in range(3):
        image, size = linear.lagrangian.hessian(direction), linear.scaling.size(direction)
        if _parallel.norm((linear.unit * image)[duals]) < 1e-3 * size:
            return direction if _parallel.dot(direction, image * primal) < -1e-9 * size**2 else None
        direction = direction - sweep.apply(image * duals, is_exact=True) * primal
    return None
