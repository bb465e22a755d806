"""The QP subproblem of an SQP step: a saddle point of L'·d + ½ d·L''d within the box.

The primal-dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002) takes a
few solves when it works. But it may cycle, and under state constraints it needs more solves the
finer the mesh. Then it gives up.
"""

from contextlib import suppress

import numpy as np

from firegoee._errors import SolverError
from firegoee._optimisation.box import Box
from firegoee._optimisation.nlp import Evaluation

_MAX_CHANGES = 15  # of the active set, beyond which interior points are faster
_WITH_CONSTRAINTS = 3  # tries of active sets that have a constraint in them
_ROUGH, _FAIR = 1e-2, 1e-3  # relative residuals that show the next set, with a proximal term or not


class Subproblem:
    """At the point that was evaluated last. It is solved once its residual is about `accuracy`."""

    def __init__(self, box: Box, point: Evaluation, accuracy: float) -> None:
        self.box, self.variables, self.accuracy = box, box.variables, accuracy
        self.y, self._gradient = point.y, point.gradient

    def slope(self, step: np.ndarray) -> np.ndarray:
        """The model's gradient."""
        if not self.variables.any(step):
            return self._gradient.copy()
        return self._gradient + self.box.nlp.hessian(step)

    def solve(self) -> np.ndarray | None:
        """The step; None if the sets do not settle."""
        box, variables, step = self.box, self.variables, np.zeros_like(self.y)
        if not box.exists:
            box.nlp.kkt.factor(variables.free)
            return box.nlp.kkt.solve(-self._gradient, 0.0, self.accuracy)
        # The set of a state constraint is worth a try only once an earlier step has found one.
        is_cold = not variables.any(self.y[variables.is_inequality])
        is_cold &= any(each.uses_state and each.is_pointwise for each in variables.groups)
        active_set, seen = box.active_set(self.y, self._gradient), set[tuple[float, int]]()
        tries, proximal = 0, _ProximalTerm(variables.sum(len(active_set)))
        with suppress(SolverError):  # a wrong set can be singular where the right one is not
            while len(seen) < _MAX_CHANGES * (1 + proximal.has_started):
                state = proximal.weight, variables.sum(hash(active_set.tobytes()))
                tries += variables.any(active_set[~box.is_control] >= 0)
                if state in seen or tries > (0 if is_cold else _WITH_CONSTRAINTS):
                    break
                seen.add(state)
                proposed = self._try(step, active_set, proximal.weight, may_give_up=tries > 0)
                if proposed is None:
                    return step
                changes = variables.sum(int((proposed != active_set).sum()))
                if not (changes or proximal.weight):
                    return None if tries else step
                proximal.update(changes, 0.0 if tries else self._curvature(step))
                active_set = proposed
        return None

    def _curvature(self, step: np.ndarray) -> float:
        """Along a step that solves the model. Over many short intervals it far exceeds one."""
        size = self.variables.size(step * self.variables.is_control)
        return max(abs(self.variables.dot(self._gradient, step)) / size**2 if size else 0.0, 1.0)

    def _try(
        self, step: np.ndarray, active_set: np.ndarray, weight: float, may_give_up: bool
    ) -> np.ndarray | None:
        """Solve with this set and proximal weight. Returns the next set, or None at the end."""
        box, y, boxed = self.box, self.y, self.box.positions
        centre = np.clip(step[boxed], box.lower - y[boxed], box.upper - y[boxed])
        to_bounds = np.where(active_set < 0, box.lower, box.upper) - y[boxed]
        step[boxed] = np.where(active_set, to_bounds, step[boxed])
        pull = weight * box.is_control / box.unit**2
        box.nlp.kkt.factor(box.free(active_set), weight * self.variables.is_control)

        def proximal_slope() -> np.ndarray:
            slope = self.slope(step)
            slope[boxed] += pull * (step[boxed] - centre)
            return slope

        slope = proximal_slope()
        for rtol in (_ROUGH,) if weight else (_FAIR, 0.0):
            step += box.nlp.kkt.solve(-slope, rtol, self.accuracy, may_give_up)
            slope = proximal_slope()
            proposed = box.active_set(y + step, slope / (1 + weight))
            proposed[proposed == -active_set] = 0  # jumping across the box invites cycles
            proposed[box.lower == box.upper] = -1
            if not weight and box.residual(y + step, slope) <= 2 * self.accuracy:
                return None
            if self.variables.any(proposed != active_set):
                break
        return proposed


class _ProximalTerm:
    """A cost on leaving the last controls, which starts once if the sets change wildly.

    A cheap control overshoots to make up for each bound, and so hits others. The `weight` damps
    that, in units of the control's curvature, and fades as the sets calm down.
    """

    _LEAST = 1e-4  # a smaller weight changes no set
    _FADING = 0.4, 0.01  # its factor while sets still change, and once they do not
    _WILD = 0.6, 0.01  # shares of the last changes and of all variables; more changes start it

    def __init__(self, count: int) -> None:
        self.weight, self.has_started, self._count, self._changes = 0.0, False, count, count // 3

    def update(self, changes: int, heaviest: float) -> None:
        is_wild = changes > max(self._WILD[0] * self._changes, self._WILD[1] * self._count, 2)
        if self.has_started and changes > self._changes:
            self.weight = min(2 * max(self.weight, 10 * self._LEAST), heaviest)
        elif self.has_started:
            self.weight *= self._FADING[not changes]
            self.weight *= self.weight > self._LEAST
        elif heaviest and is_wild:
            self.weight, self.has_started = heaviest, True
        self._changes = changes
