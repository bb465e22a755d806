"""A linear-quadratic problem in its controls and multipliers alone, as an NLP."""

import numpy as np

from firegoee import _clock
from firegoee._kkt.condensing import Condensing
from firegoee._optimisation.nlp import DUAL_REGULARISATION, Evaluation, Variables


class CondensedQP:
    """Every rank has all of it, and it is its own KKT solver. Its values lack a constant."""

    is_quadratic = has_linear_equalities = True

    def __init__(
        self, condensing: Condensing, variables: Variables, point: Evaluation, is_convex: bool
    ) -> None:
        self._condensing, self._dense, self._point = condensing, condensing.dense, point
        self.hessian, self.row_sizes = self._dense.dot, self._dense.terms
        self.correction, self.negative_curvature = self._dense.solve, self._dense.negative_curvature
        self.variables, self._is_convex = variables.restricted(condensing.restricted), is_convex
        self.start, self.free = condensing.restricted(point.y), self.variables.free
        self._at_zero = -condensing.condensed_rhs(-point.gradient) - self.hessian(self.start)

    @property
    def kkt(self) -> "CondensedQP":
        return self

    def expanded(self, y: np.ndarray) -> np.ndarray:
        return self._point.y + self._condensing.expanded(y - self.start, -self._point.gradient)

    def evaluate(self, y: np.ndarray) -> Evaluation:
        gradient = self._at_zero + self.hessian(y)
        value = float(y @ (self._at_zero + gradient)) / 2
        return Evaluation(y, value, value - (y * ~self.variables.is_primal) @ gradient, gradient)

    def round_off(self, y: np.ndarray) -> np.ndarray:
        return np.finfo(float).eps * self.row_sizes(y)

    def restored(self, y: np.ndarray) -> np.ndarray:
        return y

    def rescale(self, point: Evaluation) -> bool:
        return False

    def is_convex(self) -> bool:
        return self._is_convex

    def condensed(self, point: Evaluation) -> None:
        return None

    def factor(
        self, free: np.ndarray, diagonal: np.ndarray | None = None, lagged: bool = False
    ) -> None:
        self.free, dual = free, DUAL_REGULARISATION * self.variables.is_inequality
        self._dense.regularise(free, (0 if diagonal is None else diagonal) - dual)

    def has_wrong_inertia(self) -> bool:
        return False

    def approximation(self, rhs: np.ndarray, atol: float) -> np.ndarray:
        return self._dense.solve(rhs)

    def solve(
        self, rhs: np.ndarray, rtol: float, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        _clock.check()
        return self._dense.solve(rhs, refines=rtol < 1e-3)
