"""The filter line search interior point method of Wächter and Biegler (Math. Program. 106, 2006).

Without bounds and inequalities it is Newton's method. Mehrotra's predictor sets the barrier
parameter (Nocedal, Wächter and Waltz, SIAM J. Optim. 19, 2009). Each step has the Hessian
L''(z, (1 - β)λ) + δI. If that has the wrong inertia, or curves downwards along the step (Chiang and
Zavala, Comput. Optim. Appl. 64, 2016), or the step fails, the regularisation δ rises; far from a
solution, the Gauss-Newton blend β rises first. Where no step is found, or steps jam at the
boundary, the restoration phase solves for the equalities, and the slacks take up the violations.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from firegoee._errors import SolverError
from firegoee._optimisation.barrier import Barrier, Direction, Iterate, Solve
from firegoee._optimisation.box import Box
from firegoee._optimisation.convergence import FORCING, Convergence, Interior
from firegoee._optimisation.filter import Filter
from firegoee._optimisation.nlp import Evaluation

_COLD_GAP = 3  # times the squared scaled gradient, which is about what the cost can gain
_WARM_GAP = 1e-6  # of the squared residual: the least, for a cost that is near zero
_CENTRING = 1e-4, 0.1  # the least share of the gap to aim at: near the end, and at the start
_IN_STEP = 1e-2  # the gap may fall this much further than the squared residual has
_ACCURACY = 1e-4, 10  # of a solve, relative to the residual; and times that, of a mere predictor
_FINAL = 0.1  # of the tolerance, so that a solution passes again in a new solve's units
_TO_BOUNDARY = 0.995, 0.9999  # of the way, which a step may go: at the start, and near the end
_CORRECTORS, _LONG = 2, 0.8  # of either kind in one step; and a step that needs no centring
_SHORTEST = 0.2, 1e-2  # of the longest step: while Gauss-Newton remains to be tried, and with it
_GOOD = 0.3, 0.5  # steps after which τ may fall, and the blend
_BLENDS = 0.2, 2.5  # one below which zero follows, and the factor by which they fall
_REGULARISATIONS = 1e-9, 1e-2, 1e8  # the least that is kept, the first, and the largest
_NEAR = 1e-2  # the relative residual that ends the blends, with which the end could cycle
_JAMMED = 5, 0.1  # so many steps whose lengths add up to less


class Step(NamedTuple):
    """How an iterate was reached."""

    length: float = 0.0
    blend: float = 0.0
    regularisation: float = 0.0


class InteriorPoint:
    """From a point that the `test` has judged, as it must each that `step` returns."""

    def __init__(
        self,
        box: Box,
        test: Convergence,
        point: Evaluation,
        is_warm: bool,
        most_gap: float = np.inf,
    ) -> None:
        self._box, self._nlp, self._variables, self._test = box, box.nlp, box.variables, test
        self._barrier, self._is_convex, variables = Barrier(box), box.nlp.is_convex(), box.variables
        rows = np.where(variables.free, variables.unit * point.gradient, 0)
        rows = np.where(variables.is_inequality, rows.clip(0), rows)
        self._size = test.residual if is_warm else variables.norm(rows)
        self._origin, self._least_tau = point.y * (not is_warm), np.inf
        self._blend = self._regularisation = 0.0
        self._may_blend = not box.nlp.has_linear_equalities
        gap = _COLD_GAP * self._size**2
        if is_warm:  # a barrier that outweighs the cost would throw the start away
            gap = np.clip(abs(point.objective), _WARM_GAP * self._size**2, self._size**2)
        self._restart(point, min(gap, most_gap), is_elastic=False)

    def _restart(self, point: Evaluation, gap: float, is_elastic: bool) -> None:
        self._arrive(self._barrier.start(point, gap, is_elastic))
        self._first_gap, self._first_residual = gap, self._residual()
        self._filter, self._lengths = Filter(self._size), deque([1.0], _JAMMED[0])
        self._is_restored, self._may_lower_tau = is_elastic, True

    def _arrive(self, iterate: Iterate) -> None:
        self.iterate, moved = iterate, (iterate.point.y - self._origin) * self._variables.is_primal
        self._size = max(self._size, self._variables.size(moved))

    def _residual(self) -> float:
        return self._variables.norm(self._variables.unit * self._barrier.residuals(self.iterate))

    def interior(self) -> Interior | None:
        barrier, iterate = self._barrier, self.iterate
        return Interior(barrier.gap(iterate), barrier.residuals(iterate)) if barrier.count else None

    def has_halved_tau(self) -> bool:
        """Since this was last true."""
        if has_halved := 0 < self._barrier.tau < self._least_tau / 2:
            self._least_tau = self._barrier.tau
        return has_halved

    def step(self) -> tuple[Evaluation, Step]:
        nlp, y, failure = self._nlp, self.iterate.point.y, None
        theta = self._barrier.merit(self.iterate).infeasibility
        may_restore = not self._is_restored and theta > self._test.tolerance
        if may_restore and sum(self._lengths) < _JAMMED[1]:
            return self._restore()
        self._may_blend &= self._test.relative > _NEAR
        for blend, regularisation in self._models():
            # L is linear in the multipliers, so scaling them scales the equalities' curvature.
            nlp.evaluate(y * (1 - blend * self._variables.is_equality) if blend else y)
            is_last = blend == 1 or not self._may_blend
            try:
                descent = self._descent(regularisation, is_last)
            except SolverError as error:
                failure = error
                if self._is_convex or regularisation >= 1:
                    break
                continue
            if descent and (found := self._line_search(*descent, _SHORTEST[is_last])):
                return self._accept(found[0], Step(found[1], blend, regularisation), found[2])
            if descent and is_last and may_restore:
                break
        if may_restore:
            return self._restore()
        raise failure or SolverError(
            f"The optimiser stalled at a relative residual of {self._test.relative:.1e}: no step "
            "lowers the cost or the infeasibility. Try a `guess`, shorter time steps, or limits "
            "that keep the state where the forms make sense."
        )

    def _models(self) -> Iterator[tuple[float, float]]:
        """Ever more cautious ones, as blend and regularisation."""
        regularisation = self._regularisation
        if self._may_blend and self._blend < 1:
            yield self._blend, regularisation
        while regularisation <= _REGULARISATIONS[2]:
            yield float(self._may_blend), regularisation
            regularisation = max(10 * regularisation, _REGULARISATIONS[1])

    def _descent(self, regularisation: float, is_last: bool) -> tuple[Direction, float] | None:
        """The direction, with the cost's slope along it. None if the model curves downwards."""
        barrier, iterate, test, kkt = self._barrier, self.iterate, self._test, self._nlp.kkt
        barrier.factor(iterate, regularisation)
        if not self._is_convex and kkt.has_wrong_inertia():
            return None
        forcing = _ACCURACY[0] if barrier.count else min(FORCING, test.relative)
        accuracy = max(forcing * test.residual, _FINAL * test.tolerance)
        exactly = partial(kkt.solve, rtol=0.0, atol=accuracy)
        roughly = partial(kkt.approximation, atol=_ACCURACY[1] * accuracy)
        for direction in self._directions(exactly, roughly):
            if self._is_convex:
                return direction, 0.0
            slope, curvature = barrier.derivatives(iterate, direction)
            moved = self._variables.size(direction.y * self._variables.is_control)
            # δ cannot change the curvature along the part that restores feasibility.
            if curvature + regularisation * moved**2 < 0 and not (
                is_last and barrier.tangential_curvature(iterate, roughly) >= 0
            ):
                return None
            if slope < 0 or not self._filter.is_nearly_feasible(barrier.merit(iterate)):
                break
        return direction, slope

    def _directions(self, exactly: Solve, roughly: Solve) -> Iterator[Direction]:
        """With Mehrotra's and Gondzio's correctors; and without, in case they spoil the descent."""
        barrier, iterate = self._barrier, self.iterate
        if barrier.count and self._may_lower_tau:
            predictor = barrier.direction(iterate, 0.0, roughly)
            dp, dd = map(np.multiply, barrier.reach(iterate, predictor), predictor[1:])
            self._set_tau(self._variables.dot(iterate.p + dp, iterate.d + dd))
            direction = barrier.direction(iterate, barrier.tau - dp * dd, exactly)
            for _ in range(_CORRECTORS):
                if min(reach := barrier.reach(iterate, direction)) > _LONG:
                    break
                centred = barrier.centred(iterate, direction, roughly)
                if np.prod(barrier.reach(iterate, centred)) <= np.prod(reach):
                    break
                direction = centred
            yield direction
        yield barrier.direction(iterate, barrier.tau, exactly)

    def _set_tau(self, predicted_gap: float) -> None:
        barrier, test, gap = self._barrier, self._test, self._barrier.gap(self.iterate)
        least = np.clip((gap / self._first_gap) ** 0.5 / _CENTRING[1], *_CENTRING)
        aim = max(
            gap * np.clip((predicted_gap / gap) ** 3, least, 1), min(test.small_gap / 10, gap)
        )
        if not self._is_convex and self._first_residual:
            in_step = _IN_STEP * self._first_gap * (self._residual() / self._first_residual) ** 2
            aim = max(aim, min(in_step, barrier.tau * barrier.count))
        if not np.isclose(aim / barrier.count, barrier.tau, atol=0):
            barrier.tau, self._filter = aim / barrier.count, Filter(self._size)

    def _line_search(
        self, direction: Direction, slope: float, shortest: float
    ) -> tuple[Iterate, float, bool] | None:
        """The new iterate, the step's length, and whether that is as long as the box allows."""
        barrier, iterate = self._barrier, self.iterate
        share = np.clip(1 - self._test.relative, *_TO_BOUNDARY)
        longest, dual = barrier.reach(iterate, direction, share)
        if self._is_convex:
            return barrier.moved(iterate, direction, longest, dual), longest, True
        present, length = barrier.merit(iterate), longest
        with np.errstate(all="ignore"):
            while length >= shortest * longest:
                corrected, reach, before = direction, length, np.inf
                for _ in range(1 + _CORRECTORS):
                    trial = barrier.moved(iterate, corrected, reach, dual)
                    merit = barrier.merit(trial)
                    if self._filter.accepts(present, merit, length * slope):
                        return trial, length, length == longest
                    may_help = present.infeasibility <= merit.infeasibility < before / 2
                    if length < longest or not may_help:
                        break
                    corrected = barrier.corrected(iterate, corrected, reach, trial)
                    reach = min(reach, barrier.reach(iterate, corrected, share)[0])
                    before = merit.infeasibility
                length /= 2
        return None

    def _accept(self, iterate: Iterate, step: Step, is_whole: bool) -> tuple[Evaluation, Step]:
        length, self._blend, regularisation = step
        self._arrive(iterate)
        self._lengths.append(length)
        self._is_restored, self._may_lower_tau = False, is_whole and length >= _GOOD[0]
        self._regularisation = regularisation / 10 * (regularisation > _REGULARISATIONS[0])
        if not is_whole:
            self._blend = 1.0
        elif length >= _GOOD[1]:
            self._blend *= (self._blend > _BLENDS[0]) / _BLENDS[1]
        return iterate.point, Step(*map(float, step))

    def _restore(self) -> tuple[Evaluation, Step]:
        barrier, y = self._barrier, self.iterate.point.y * self._variables.is_primal
        point = self._nlp.evaluate(self._nlp.restored(y))
        gaps = barrier.tau * barrier.count, min(self._test.residual**2, self._first_gap)
        self._restart(point, max(*gaps, self._box.penalties(point)), is_elastic=True)
        self._blend = 1.0
        return self.iterate.point, Step()
