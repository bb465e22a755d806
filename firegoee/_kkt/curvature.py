"""A search for negative curvature of L'' on the linearised dynamics: projected conjugate gradients.

A preconditioner that solves those dynamics exactly keeps the iterates on them (Gould, Hribar and
Nocedal, SIAM J. Sci. Comput. 23, 2001). A direction found is a proof; none found is evidence only.
"""

from collections.abc import Callable

import numpy as np

from firegoee._kkt.stagewise import by_interval
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation.nlp import Variables

_ITERATIONS = 12  # enough for the few smooth modes that curve downwards first
_EXHAUSTED = 1e-10  # of the first squared residual
_FLAT = 1e-9  # a smaller curvature, in scaled units, is round-off
_CORRECTIONS, _FEASIBLE = 3, 1e-3  # to put a direction on the dynamics, and how nearly


def projected_search(
    lagrangian: TapedFunctional,
    variables: Variables,
    free: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    discretisation, dot = lagrangian.discretisation, variables.dot
    primal, duals = free & variables.is_primal, free & ~variables.is_primal
    # The start is smooth but for some noise, which does not depend on the ranks.
    residual = np.zeros(discretisation.size)
    controls = by_interval(discretisation.batches, "u")
    for index, positions in zip(discretisation.grid.local_intervals, controls, strict=True):
        residual[positions] = 1 + 0.4 * np.cos(np.arange(index, index + len(positions)) ** 2)
    residual *= free / variables.unit
    direction, previous, first = np.zeros_like(residual), np.inf, None
    for _ in range(_ITERATIONS):
        projected = precondition(residual) * primal
        product = dot(residual, projected)
        first = first or abs(product)
        if not abs(product) > _EXHAUSTED * first:
            return None
        direction = projected + product / previous * direction
        image = lagrangian.hessian(direction)
        curvature = dot(direction, image * primal)
        if curvature <= _FLAT * variables.size(direction) ** 2:
            break
        residual, previous = residual - product / curvature * image * primal, product
    else:
        return None
    for _ in range(_CORRECTIONS):  # where the preconditioner only iterates on each interval
        size = variables.size(direction)
        if variables.norm((variables.unit * image)[duals]) < _FEASIBLE * size:
            return direction if dot(direction, image * primal) < -_FLAT * size**2 else None
        direction = direction - precondition(image * duals) * primal
        image = lagrangian.hessian(direction)
    return None
