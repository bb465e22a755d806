"""A backtracking line search on the augmented Lagrangian, with an ℓ1 penalty on the inequalities.

    merit = f + λ·c + ρ/2 ‖restoration(c)‖² + penalties·max(g, 0)

The equalities' defect is measured by the change that would make up for it. A norm of c itself would
be ruled by the stiffest modes, and would allow only tiny steps on fine meshes. See Nocedal and
Wright, Numerical Optimization, sections 15.4 and 18.3.
"""

import numpy as np

from firegoee._optimisation.box import Box
from firegoee._optimisation.nlp import NLP, Evaluation

_ARMIJO = 1e-4  # of the predicted decrease, which a step must achieve
_NOISE = 1e-13  # of the merit's terms
_RELAXATION = 4  # by which penalty parameters may fall in one step
_MARATOS = 0.3  # a step that cuts the residual to this share may raise the merit by its curvature
_SADDLE_HALVINGS = 30  # from the solution's size down to round-off in the merit


class LineSearch:
    def __init__(self, nlp: NLP, box: Box) -> None:
        self._nlp, self._box, self._variables = nlp, box, nlp.variables
        self._inequalities = np.flatnonzero(nlp.variables.is_inequality)
        self._penalties, self._rho = np.zeros(len(self._inequalities)), 0.0

    def _infeasibility(self, point: Evaluation) -> float:
        restoration = self._nlp.kkt.restoration(-point.gradient * self._variables.is_equality)
        return self._variables.dot(restoration**2, self._nlp.metric)

    def _penalised(self, point: Evaluation) -> float:
        """L, with the inequalities' penalties in place of their multipliers' terms."""
        excess, multipliers = point.gradient[self._inequalities], point.y[self._inequalities]
        terms = self._penalties @ np.maximum(excess, 0) - multipliers @ excess
        return point.value + self._variables.sum(float(terms))

    def _update_penalties(self, point: Evaluation, step: np.ndarray, image: np.ndarray) -> float:
        """Make them exceed the new multipliers. Returns their terms' slope."""
        rows, box = self._inequalities, self._box
        multipliers, excess, change = point.y[rows], point.gradient[rows], image[rows]
        needed, most = 2 * (multipliers + step[rows]), box.upper[~box.is_control]
        enough = np.maximum(self._penalties / _RELAXATION, needed).clip(0, most)
        self._penalties = np.where(box.is_hard[~box.is_control], enough, most)
        gain = self._penalties @ (np.maximum(excess + change, 0) - np.maximum(excess, 0))
        return self._variables.sum(float(gain - step[rows] @ excess - multipliers @ change))

    def _trial(self, y: np.ndarray, rho: float) -> tuple[Evaluation, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            trial = self._nlp.evaluate(self._box.clip(y))
            return trial, self._penalised(trial) + rho * self._infeasibility(trial) / 2

    def along(
        self,
        point: Evaluation,
        residual: float,
        step: np.ndarray,
        image: np.ndarray,
        shortest: float,
    ) -> tuple[Evaluation, float] | None:
        """The new point and the step's length. `image` is the QP's Hessian on the primal step."""
        variables, box = self._variables, self._box
        curvature = variables.dot(step * variables.is_primal, image)
        if curvature < 0:
            return None
        if box.has_multipliers:  # active constraints could make any restoration huge
            self._nlp.kkt.factor(self._nlp.kkt.free & ~variables.is_inequality)
        infeasibility = self._infeasibility(point)
        slope = variables.dot(point.gradient, step) + self._update_penalties(point, step, image)
        needed = 2 * (slope + curvature / 2) / infeasibility if infeasibility else 0.0
        rho = max(needed, self._rho / _RELAXATION, 1.0)
        merit, slope = self._penalised(point) + rho * infeasibility / 2, slope - rho * infeasibility
        noise, length = _NOISE * (abs(merit) + variables.size(point.y) ** 2), 1.0
        while length >= shortest:
            trial, reached = self._trial(point.y + length * step, rho)
            # Near a solution the merit drowns in round-off, or rises with a constraint's curvature.
            share = 1.0 if reached - merit <= noise else _MARATOS * box.has_multipliers
            with np.errstate(over="ignore", invalid="ignore"):
                if reached - merit <= _ARMIJO * length * slope or (
                    share and box.residual(trial.y, trial.gradient) < share * residual
                ):
                    self._rho = rho
                    return trial, length
            length /= 2
        return None

    def off_saddle(self, point: Evaluation, direction: np.ndarray) -> Evaluation | None:
        """A lower point in either sense of a direction of negative curvature."""
        enough = self._penalised(point) - 10 * _NOISE * abs(point.value)
        for length in (sign * 0.5**n for n in range(_SADDLE_HALVINGS) for sign in (1, -1)):
            trial, merit = self._trial(point.y + length * direction, max(self._rho, 1.0))
            if merit < enough:
                return trial
        return None
