"""Line search SQP: Newton's method on the KKT conditions L' = 0, within the box.

Each step solves a QP subproblem with the Hessian L''(z, (1 - β)λ) + δI. Where it fails or has
negative curvature, the Gauss-Newton blend β rises to one, and after that the primal regularisation
δ. At a stationary point it leaves along any negative curvature. See Nocedal and Wright, Numerical
Optimization, chapter 18.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firegoee._errors import SolverError
from firegoee._optimisation.box import Box
from firegoee._optimisation.line_search import LineSearch
from firegoee._optimisation.nlp import NLP, Evaluation
from firegoee._optimisation.qp import Subproblem

_SHORTEST_STEPS = 0.2, 1e-6  # while a more cautious blend remains, and with the last
_BLENDS = 0.12, 3  # the least one, and its factor after a failed step and a full one
_REGULARISATIONS = 1e-9, 1e-2, 1e8  # the least that is kept, the first, and the largest
_FORCING = 1e-3  # the relative residual of an inexact Newton step, at most
_WITH_MULTIPLIERS = 1e-9  # the finest relative residual that a nearly degenerate active set allows
_INFLATED = 1e3  # times the primal size: multipliers of a point that pays hard penalties


class Step(NamedTuple):
    """How the last iterate was reached."""

    length: float = 0.0
    blend: float = 0.0
    regularisation: float = 0.0


class SQP:
    """Call `iterate` until it `has_converged`. `point` is always a whole iterate, within the box.

    `residual` is that of the KKT conditions at it, relative to its size. A point that `is_warm` has
    multipliers that are worth using.
    """

    def __init__(
        self, nlp: NLP, y: np.ndarray, rtol: float, atol: float = 0.0, is_warm: bool = False
    ) -> None:
        self.nlp, self.variables, self.box = nlp, nlp.variables, Box(nlp)
        self._line_search, self._atol = LineSearch(nlp, self.box), atol
        self._rtol = max(rtol, _WITH_MULTIPLIERS * self.box.has_multipliers)
        size, primal = self.variables.size, y * self.variables.is_primal
        if self.box.has_multipliers and size(y) > _INFLATED * size(primal):
            y = primal
        point = nlp.evaluate(y)
        self._first_residual = self.box.residual(point.y, point.gradient)
        self._blend, self._regularisation = 0.0 if is_warm or nlp.is_quadratic else 1.0, 0.0
        self.has_converged = False
        self._accept(point, Step())

    def _accept(self, point: Evaluation, step: Step) -> None:
        variables, size = self.variables, self.variables.size(point.y)
        if self.box.has_multipliers:
            if not self.nlp.is_quadratic:
                self.nlp.rescale()
            primal = variables.size(point.y * variables.is_primal)
            self.box.update_penalties(primal or self._first_residual or 1.0)
            # A penalty that is paid inflates the multipliers, which must count little.
            size = min(size, max(10 * primal, size / _INFLATED))
        self.point, self.last_step = point, step
        self._residual = self.box.residual(point.y, point.gradient)
        self._tolerance = max(self._rtol * size, self._atol)
        self.residual = self._residual / (size or self._residual or 1.0)
        self.is_stationary = not self._residual > self._tolerance

    def iterate(self) -> None:
        """Take one step, or find that there is none to take."""
        if not self.is_stationary:
            self._accept(*self._step())
        elif point := self._off_saddle():
            self._blend = 0.0 if self.nlp.is_quadratic else 1.0
            self._accept(point, Step(1.0))
        else:
            self.has_converged = True

    def _models(self) -> Iterator[tuple[float, float]]:
        """Ever more cautious ones, as blend and regularisation."""
        blend, regularisation, (least, factor) = self._blend, self._regularisation, _BLENDS
        while blend < 1 and not self.nlp.is_quadratic:
            yield blend, regularisation
            blend = min(max(factor * blend, least, self.nlp.has_linear_equalities), 1.0)
        while regularisation <= _REGULARISATIONS[2]:
            yield blend, regularisation
            regularisation = max(10 * regularisation, _REGULARISATIONS[1])

    def _step(self) -> tuple[Evaluation, Step]:
        nlp, point, variables = self.nlp, self.point, self.variables
        failure = "no step reduces the augmented Lagrangian"
        for blend, regularisation in self._models():
            # L is linear in the multipliers, so scaling them scales the equalities' curvature.
            nlp.evaluate(point.y * (1 - blend * variables.is_equality) if blend else point.y)
            try:
                step = self._subproblem(blend, regularisation)
            except SolverError as error:
                if nlp.is_quadratic or regularisation >= 1:
                    raise
                failure = str(error)
                continue
            if step is None:
                failure = "the active set does not settle"
                continue
            accepted: tuple[Evaluation, float] | None
            if nlp.is_quadratic:
                accepted = nlp.evaluate(self.box.clip(point.y + step)), 1.0
            else:
                image = nlp.hessian(step * variables.is_primal)
                image += regularisation * variables.is_control * step / variables.unit**2
                shortest = _SHORTEST_STEPS[blend == 1]
                accepted = self._line_search.along(point, self._residual, step, image, shortest)
            if accepted:
                self._relax(Step(accepted[1], blend, regularisation))
                return accepted[0], Step(accepted[1], blend, regularisation)
        raise SolverError(
            f"Newton's method stalled at a relative residual of {self.residual:.1e}: {failure}."
        )

    def _relax(self, step: Step) -> None:
        self._regularisation = (
            step.regularisation / 10 * (step.regularisation > _REGULARISATIONS[0])
        )
        self._blend = step.blend
        if step.length == 1:
            self._blend = step.blend / _BLENDS[1] * (step.blend > _BLENDS[0])

    def _subproblem(self, blend: float, regularisation: float) -> np.ndarray | None:
        nlp, variables, (y, _, _, gradient) = self.nlp, self.variables, self.point
        rtol = min(_FORCING, self.residual)
        if nlp.is_quadratic:  # one step can finish; at zero there is no size for a tolerance yet
            rtol = 0.0 if self._tolerance else 0.1 * self._rtol
        elif self.box.has_multipliers:  # the multipliers' residual may dwarf all that matters
            rtol *= min(10 * _FORCING / self.residual, 1.0)
        accuracy = max(rtol * self._residual, self._tolerance / 2)
        if not self.box.exists:
            nlp.kkt.factor(variables.free, regularisation * variables.is_control)
            return nlp.kkt.solve(-gradient, rtol, accuracy)
        size = variables.size(y * variables.is_primal)
        qp = Subproblem(self.box, y, gradient, regularisation, accuracy, size)
        return qp.solve(nlp.is_quadratic or blend == 1, nlp.condensed(gradient))

    def active_set(self) -> np.ndarray:
        return self.box.active_set(self.point.y, self.point.gradient)

    def factor_at_point(self) -> None:
        """For solves with L'' and the active set at `point`. The last step's factors may do."""
        self.nlp.evaluate(self.point.y)
        self.nlp.kkt.factor(self.box.free(self.active_set()), lagged=not self.last_step.blend)

    def _off_saddle(self) -> Evaluation | None:
        nlp, size = self.nlp, self.variables.size
        if nlp.is_convex():
            return None
        self.factor_at_point()
        direction = nlp.kkt.negative_curvature()
        if direction is None:
            return None
        if nlp.is_quadratic and not self.box.exists:
            raise SolverError("The cost is not convex and has no minimum. Check its signs.")
        direction *= (size(self.point.y) or 1.0) / size(direction)
        return self._line_search.off_saddle(self.point, direction)
