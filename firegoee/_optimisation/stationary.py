"""At a stationary point: settling its multipliers, and leaving it if it is a saddle."""

from contextlib import suppress

import numpy as np

from firegoee._errors import SolverError
from firegoee._optimisation.box import Box
from firegoee._optimisation.nlp import DUAL_REGULARISATION, Evaluation

_DISTINCT = 1e-4  # of the multipliers: a smaller part without effect is round-off
_HALVINGS = 30  # from the solution's size down to round-off in the cost
_NOISE = 1e-12  # of the Lagrangian


def purified(box: Box, point: Evaluation) -> Evaluation:
    """An interior point, with its multipliers on their bounds. The dynamics tie its controls."""
    active_set = box.active_set(point.y, point.gradient)
    return box.nlp.evaluate(box.on_bounds(point.y, active_set * ~box.is_control))


def with_least_multipliers(
    box: Box, point: Evaluation, tolerance: float, lagged: bool
) -> Evaluation:
    """Where active constraints repeat each other, their multipliers depend on the solver's path.

    A Newton step from zero multipliers, with all bounds and constraints that have no slack, finds
    those of least norm by its dual regularisation. They are kept if their signs are right.
    """
    nlp, variables, (y, _, _, gradient) = box.nlp, box.variables, point
    values, unit, active_set = y[box.positions], box.unit, box.active_set(y, gradient)
    if not variables.any(~box.is_control & (active_set == 0)):
        return point
    near = tolerance / variables.sum(len(y)) ** 0.5
    distances = np.array([values - box.lower, box.upper - values]) / unit
    active_set[box.is_control & (distances[1] <= near)] = 1
    active_set[box.is_control & (distances[0] <= near)] = -1
    is_tight = ~box.is_control & (np.abs(unit * gradient[box.positions]) <= near) & (box.upper > 0)
    active_set[is_tight & (active_set < 0)] = 0
    free = box.free(active_set)
    multipliers = y * (free & variables.is_inequality)
    with suppress(SolverError):
        nlp.evaluate(y)
        nlp.kkt.factor(free, lagged=lagged)
        # This solve leaves the multipliers' part that has no effect on the optimality conditions.
        idle = nlp.kkt.correction(DUAL_REGULARISATION * multipliers / variables.unit**2)
        if variables.size(idle) > _DISTINCT * variables.size(multipliers):
            step = box.on_bounds(y, active_set) - y - multipliers
            step += nlp.kkt.solve(-gradient - nlp.hessian(step), 0.0, tolerance / 2, True)
            step += nlp.kkt.correction(-gradient - nlp.hessian(step))  # for the regularisation
            trial = nlp.evaluate(box.clip(y + step))
            if box.residual(trial.y, trial.gradient) <= tolerance:
                return trial
    return nlp.evaluate(y)


def off_saddle(box: Box, point: Evaluation) -> tuple[Evaluation, float] | None:
    """A lower point along a direction of negative curvature, by the last factors; and the gain."""
    nlp, variables = box.nlp, box.variables
    if (direction := nlp.kkt.negative_curvature()) is None:
        return None
    if nlp.is_quadratic and not box.exists:
        raise SolverError("The cost is not convex and has no minimum. Check its signs.")
    direction *= (variables.size(point.y) or 1.0) / variables.size(direction)

    def augmented_lagrangian(point: Evaluation) -> float:
        infeasibility, cost, _ = box.merit(point)
        defects = np.where(variables.is_equality, point.gradient, 0)
        return cost + variables.dot(point.y, defects) + infeasibility**2 / 2

    level, noise = augmented_lagrangian(point), _NOISE * abs(point.value)
    with np.errstate(all="ignore"):
        for length in (sign * 0.5**n for n in range(_HALVINGS) for sign in (1, -1)):
            trial = nlp.evaluate(box.clip(point.y + length * direction))
            if (gain := level - augmented_lagrangian(trial)) > noise:
                return trial, gain
    nlp.evaluate(point.y)
    return None
