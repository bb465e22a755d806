"""The optimiser: an interior point method, which an active set method begins and ends.

A warm start, a quadratic problem, and one with bounds alone first get SQP steps by the active set
method, for as long as a filter accepts them whole. Otherwise the interior point method follows its
path, and near its end crosses over to such steps again. At a stationary point, a hard constraint's
penalty that was not enough is raised, and any negative curvature is followed.
"""

from contextlib import suppress

import numpy as np

from firegoee._errors import SolverError
from firegoee._optimisation import stationary
from firegoee._optimisation.active_set import Subproblem
from firegoee._optimisation.box import Box
from firegoee._optimisation.convergence import FORCING, INFLATED, Convergence
from firegoee._optimisation.filter import Filter
from firegoee._optimisation.interior_point import InteriorPoint, Step
from firegoee._optimisation.nlp import NLP, Evaluation

# Of hard constraints, in units of the solution's size; its factor, and how often it may rise.
# Beyond that, the dual regularisation would let constraints give way before their penalty does.
_PENALTY, _RAISE, _RAISES = 1e6, 100, 2
_GROSS = 100  # times the tolerance: a violation that counts whatever its multiplier is
_WITH_RAISED = 50  # steps, which a raised penalty is given to show its worth
_STUCK = 0.999  # of the violation; a higher penalty that leaves more was needless
_CROSSOVER = 1e3  # times the gap that would do: where the active set shows, at the earliest
_NEWTON_LIKE = 0.3  # a step that cuts the residual to this share needs no filter
_MOST_STEPS = 300  # on a condensed problem; ten times what its path needs


class Optimiser:
    """Call `iterate` until it `has_converged`. `point` is always a whole iterate, within the box.

    A point that `is_warm` has multipliers that are worth using. `steps` leaves out those that halve
    the barrier parameter, of which there can be only so many. `size` is about the solution's.
    """

    def __init__(
        self,
        nlp: NLP,
        y: np.ndarray,
        rtol: float,
        atol: float = 0.0,
        is_warm: bool = False,
        size: float = 0.0,
    ) -> None:
        self.nlp, self.variables, self.box = nlp, (variables := nlp.variables), Box(nlp)
        self.test, self._tolerances = Convergence(self.box, rtol, atol), (rtol, atol)
        primal = y * variables.is_primal
        if self.box.has_multipliers and variables.size(y) > INFLATED * variables.size(primal):
            y, is_warm = primal, False
        self.has_converged, self.steps, self._is_warm = False, 0, is_warm
        may_settle = self.box.exists and (is_warm or not self.box.has_multipliers)
        self._begin(nlp.evaluate(y), by_active_set=nlp.is_quadratic or may_settle)
        self._cold_start = None if is_warm or nlp.is_quadratic or not may_settle else self.point
        self._measure(size)

    def _begin(self, point: Evaluation, by_active_set: bool, step: Step | None = None) -> None:
        self._path: InteriorPoint | None = None
        self._accept(point, step or Step())
        size = max(self.test.primal_size, self.test.residual)
        self._filter, self._crossover = Filter(size) if by_active_set else None, _CROSSOVER

    def _measure(self, size: float = 0.0) -> None:
        self._size = size or max(self.test.primal_size, self.test.residual) or 1.0
        self.box.set_penalties(_PENALTY * self._size)
        self._may_condense = self.nlp.is_quadratic and self.box.exists
        self._raises, self._attempts = _RAISES * self.box.has_multipliers, 0
        self._before_raising: Evaluation | None = None

    def _accept(self, point: Evaluation, step: Step) -> None:
        path = self._path if self._path and point is self._path.iterate.point else None
        self.test.judge(point, path.interior() if path else None)
        self.point, self.last_step = point, step

    def iterate(self) -> None:
        """Take one step, or find that there is none to take."""
        if self.test.is_stationary:
            self._conclude()
            return
        if self._before_raising:
            with suppress(SolverError):
                self._attempts -= 1
                if self._attempts:
                    self._accept(*self._step())
                    return
            self._take_back_penalties(self._before_raising)
            return
        self._accept(*self._step())
        self.steps += not (self._path and self._path.has_halved_tau())
        if self.nlp.rescale(self.point):
            self._begin(self.point, self._filter is not None, self.last_step)
            self._measure()

    def _step(self) -> tuple[Evaluation, Step]:
        test = self.test
        if self._may_condense and (point := self._by_condensing()):
            return point, Step(1.0)
        if self._path and test.gap < self._crossover * test.small_gap:
            self._filter, self._crossover = Filter(self._size), 0.0
        if self._filter:
            if point := self._sqp_step(self._filter):
                return point, Step(1.0)
            self._filter = None
            if self._path:
                self._accept(self._path.iterate.point, self.last_step)
            elif self._cold_start and not self._is_warm:  # those steps may have gone astray
                self._accept(self._cold_start, Step())
        self._path = self._path or InteriorPoint(self.box, test, self.point, self._is_warm)
        return self._path.step()

    def _by_condensing(self) -> Evaluation | None:
        """The search runs on the small problem. The whole one has the last word."""
        small, point = self.nlp.condensed(self.point), None
        if small:
            inner = Optimiser(small, small.start, *self._tolerances, self._is_warm, self._size)
            with suppress(SolverError):  # the whole problem may fare better
                while not inner.has_converged and inner.steps < _MOST_STEPS:
                    inner.iterate()
            point = self.nlp.evaluate(self.box.clip(small.expanded(inner.point.y)))
            self.box.set_penalties(inner.box.penalty)
            self._is_warm, self._raises = True, self._raises * (not inner.has_converged)
        self._may_condense = False
        return point

    def _sqp_step(self, filter: Filter) -> Evaluation | None:
        nlp, test, box, point = self.nlp, self.test, self.box, self.nlp.evaluate(self.point.y)
        forcing = min(FORCING, test.relative)
        if nlp.is_quadratic:  # one step can finish; at zero there is no size for a tolerance yet
            forcing = 0.0 if test.tolerance else 0.1 * test.rtol
        elif box.has_multipliers:  # the multipliers' residual may dwarf all that matters
            forcing *= min(10 * FORCING / test.relative, 1.0)
        step = Subproblem(box, point, max(forcing * test.residual, test.tolerance / 2)).solve()
        if step is None:
            return None
        is_far, primal = not (self._path or nlp.is_quadratic), step * self.variables.is_primal
        if is_far and self.variables.dot(primal, nlp.hessian(primal)) < 0:
            return None
        with np.errstate(all="ignore"):
            trial = nlp.evaluate(box.clip(point.y + step))
            residual = box.residual(trial.y, trial.gradient) if box.exists else 0.0
            if residual < _NEWTON_LIKE * test.residual:
                return trial
            return trial if is_far and filter.accepts(box.merit(point), box.merit(trial)) else None

    def _conclude(self) -> None:
        box, nlp = self.box, self.nlp
        if self._path and box.has_multipliers and not self._filter:
            self.point = stationary.purified(box, self.point)
        before, self._before_raising = self._before_raising, None
        if before and box.penalties(self.point) >= _STUCK * box.penalties(before):
            self._take_back_penalties(before)
        if self._raises and self._has_raised_penalties():
            return
        self.point = stationary.with_least_multipliers(
            box, self.point, self.test.tolerance, lagged=not self.last_step.blend
        )
        if not nlp.is_convex():
            self.factor_at_point()
            if lower := stationary.off_saddle(box, self.point):
                self._begin(lower[0], by_active_set=False, step=Step(1.0))
                # A barrier that outweighs the gain would lead back to the saddle.
                self._path = InteriorPoint(box, self.test, self.point, True, lower[1])
                self.steps += 1
                return
        self.has_converged = True

    def unmet(self) -> np.ndarray:
        """In the box: the constraints that are violated, and not for want of accuracy."""
        box, test, (y, _, _, gradient) = self.box, self.test, self.point
        excess, accuracy = gradient[box.positions] * box.unit, test.rtol * test.primal_size
        is_paying = (y[box.positions] >= box.upper / 2) & (
            excess > accuracy / self.variables.sum(len(y)) ** 0.5
        )
        return ~box.is_control & (is_paying | (test.is_stationary & (excess > _GROSS * accuracy)))

    def _has_raised_penalties(self) -> bool:
        box, self._raises = self.box, self._raises - 1
        if is_due := self.variables.any(self.unmet() & box.is_hard & (box.upper > 0)):
            self._before_raising, self._is_warm, self._attempts = self.point, True, _WITH_RAISED
            box.set_penalties(_RAISE * box.penalty)
            # If the violation cannot fall, the multipliers grow in proportion.
            y = self.point.y * np.where(self.variables.is_primal, 1, _RAISE)
            self._begin(self.nlp.evaluate(box.clip(y)), by_active_set=True)
        return is_due

    def _take_back_penalties(self, before: Evaluation) -> None:
        """High ones drown the cost in round-off."""
        self.box.set_penalties(self.box.penalty / _RAISE)
        self._begin(self.nlp.evaluate(before.y), by_active_set=True, step=Step(blend=1.0))
        self._before_raising, self._raises, self.test.is_stationary = None, 0, True

    def active_set(self) -> np.ndarray:
        return self.box.active_set(self.point.y, self.point.gradient)

    def factor_at_point(self, regularisation: np.ndarray | float = 0.0) -> None:
        """For solves with L'' and the active set at `point`. The last step's factors may do, unless
        its diagonal gets a `regularisation`."""
        self.nlp.evaluate(self.point.y)
        free = self.box.free(self.active_set())
        self.nlp.kkt.factor(free, free * regularisation, lagged=not self.last_step.blend)
