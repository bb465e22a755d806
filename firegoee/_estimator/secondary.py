"""The secondary system L''χ = -I', and the dual-weighted residuals (section 2.2 of the paper).

Its solution χ = (v, q, z) is the goal's sensitivity to the residuals of the optimality system. It
keeps the active bounds and constraints.
"""

from collections.abc import Collection
from functools import cached_property, partial

import numpy as np
from ufl.algorithms import extract_type
from ufl.classes import Grad

from firegoee._errors import InputError, SolverError
from firegoee._estimator import reduction, space
from firegoee._estimator.constraints import ByConstraint
from firegoee._estimator.control import ControlErrors, GivenControl
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.time import time_error
from firegoee._estimator.views import View
from firegoee._faces import core
from firegoee._lagrangian.functional import Functional
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._problem.goals import Quantity
from firegoee._solving.correction import Correction
from firegoee._solving.diagnosis import costless_controls
from firegoee._solving.lagged import LaggedFactors
from firegoee._solving.solution import Optimum, Point, Solution
from firegoee._subspace.model import ReducedModel

# Primal and dual, in the adaptive loop. Along what nearly redundant constraints or a linear cost
# leave open, the active set would change long before the linearisation came true.
_REGULARISATION = 1e-8, 1e-6
_TOLERANCE = 100, 1e-4  # of the secondary system: times the solution's, and at most
_NOISE = 1e-9  # what the solver leaves of the product of the solution's and χ's sizes
_OF_VALUE = 1e-6  # the most that is noise, of a goal that is not zero: those sizes can be vast


class DualWeightedResiduals:
    """The residuals of a solution and of the `weights`, each weighted by the other's errors.

    Of the constraints, only the `numbers` count. Lists are by batch.
    """

    def __init__(
        self,
        optimum: Optimum,
        weights: Point,
        goal: Functional,
        controls: GivenControl,
        numbers: Collection[int],
    ) -> None:
        discretisation, nlp = optimum.discretisation, optimum.nlp
        functionals = (discretisation.lagrangian, goal)
        vectors = (optimum.y, weights.y, controls.free)
        view = partial(View, numbers=numbers, is_held=controls.values == 1)
        blocks = nlp.lagrangian.matrix.blocks
        self.views = views = [
            view(
                batch,
                partial(blocks.__getitem__, i),
                functionals,
                vectors,
                moved=discretisation.moved,
            )
            for i, batch in enumerate(discretisation.batches)
        ]
        self.vectors = discretisation.with_ghost(optimum.y), discretisation.with_ghost(weights.y)

        self.time = discretisation.map(partial(time_error, controls=controls), views)
        table = discretisation.per_interval(each.overshoots.by_constraint for each in self.time)
        self.by_constraint = ByConstraint(*table)
        in_time = discretisation.per_interval(each.error for each in self.time)
        in_time += self.by_constraint.after_touching()[0] * (controls.values == 1)

        if isinstance(discretisation.model, ReducedModel):
            shares = weights.y / nlp.variables.unit
            self.cells = reduction.space_errors(discretisation, view, goal, vectors, shares)
        else:
            self.residuals, self.cells = space.space_errors(
                discretisation, views, self.vectors, [each.on_control for each in self.time]
            )
        self.indicators = Indicators.of(discretisation, in_time, self.cells)
        check_finite(self.indicators)


class Secondary:
    """`chi` solves the system for a goal, whose support `ends` at two time points."""

    def __init__(self, solution: Solution, goal: Quantity) -> None:
        self.solution, self.goal = solution, goal
        self.optimum = optimum = core(solution)
        self.discretisation, self.y, self.nlp = optimum.discretisation, optimum.y, optimum.nlp
        self.ends = self.discretisation.goal_support(goal)
        functional = self.discretisation.goal(goal)
        self.taped_goal = TapedFunctional(self.discretisation, functional, self.y)
        self._gradient = self.taped_goal.derivative()
        if not np.isfinite(self.taped_goal.value + self.nlp.variables.norm(self._gradient)):
            raise InputError("The goal is NaN or infinite at the solution. Check its integrand.")
        optimum.optimiser.factor_at_point(
            self._regularisation() if self.discretisation.moved else 0
        )
        self.free = self.nlp.kkt.free
        rtol = _TOLERANCE[0] * self.nlp.options.rtol
        self.chi = self.solve(-self._gradient, rtol)
        if self.discretisation.moved:  # iterated Tikhonov: it squares the regularisation's bias
            self.chi += self.solve(-self._gradient - self.nlp.hessian(self.chi))
        self.point = Point(self.discretisation, self.chi)

    @cached_property
    def dwr(self) -> DualWeightedResiduals:
        numbers = range(len(self.discretisation.model.constraints))
        return self._weighted(self.point, self.taped_goal.functional, numbers)

    @cached_property
    def indicators(self) -> Indicators:
        return self._with_backoff(self.dwr.indicators)

    @cached_property
    def noise(self) -> float:
        """Errors of the goal below this are the solver's."""
        size, weight = map(self.nlp.variables.size, (self.y, self.chi))
        noise, value = _NOISE * size * weight, abs(self.taped_goal.value)
        # The multiplier of a constraint that cannot be met is a penalty, whose size tells nothing.
        is_zero = noise >= value and not self.optimum.violations
        return noise if is_zero else min(noise, _OF_VALUE * value)

    def reduction_errors(self) -> np.ndarray:
        """By interval. It uses the solution's correction, if that reaches the goal's end."""
        if not isinstance(self.discretisation.model, ReducedModel):
            return np.zeros(1)
        correction = self.optimum.correction
        if not correction or correction.count < self.ends[1]:
            correction = Correction(self.discretisation, self.y, self.ends[1], LaggedFactors())
        return reduction.goal_errors(correction, self.taped_goal.functional, self.chi)

    def _regularisation(self) -> np.ndarray:
        """A derivative's rows are scaled for the shortest waves, so it would swamp the others."""
        (primal, dual), variables = _REGULARISATION, self.nlp.variables
        diagonal = primal * variables.is_control - dual * variables.is_inequality
        for batch in self.discretisation.batches:
            for constraint, span in batch.slab.constraints:
                batch.rows(diagonal)[:, span] *= not extract_type(constraint.definition.form, Grad)
        return diagonal

    def _weighted(
        self, weights: Point, goal: Functional, numbers: Collection[int]
    ) -> DualWeightedResiduals:
        controls = ControlErrors(self.optimum, weights, self.ends)
        return DualWeightedResiduals(self.optimum, weights, goal, controls, numbers)

    @cached_property
    def backoff_effect(self) -> float:
        """What the goal would gain if the limits were not tightened."""
        discretisation, moved = self.discretisation, self.discretisation.moved
        if not (moved and moved.backoff.tightening.any()):
            return 0.0
        rows = discretisation.vector(discretisation.map(moved.tightening))
        return -self.nlp.variables.dot(self.chi, rows)

    def _with_backoff(self, indicators: Indicators) -> Indicators:
        """Its effect is an error too, and has the same causes as the others."""
        discretisation, effect = self.discretisation, self.backoff_effect
        if not effect:
            return indicators
        cells = [np.abs(each) for each in self.dwr.cells]
        shares = Indicators.of(discretisation, np.abs(indicators.time), cells)
        if not shares.size("time", "space"):
            shares = Indicators.even(discretisation.grid, len(discretisation.indices))
        return indicators.plus(shares.scaled(effect / shares.size("time", "space")))

    def solve(self, rhs: np.ndarray, rtol: float = 1.0) -> np.ndarray:
        try:
            return self.nlp.kkt.solve(rhs, min(rtol, _TOLERANCE[1]))
        except SolverError as error:
            message = (
                f"The secondary system failed. {error}{costless_controls(self.nlp.lagrangian)}"
            )
            raise SolverError(message, self.optimum.history, self.solution) from None

    @cached_property
    def reactions(self) -> np.ndarray:
        """The goal's derivative with respect to each fixed unknown: a bound, or Dirichlet data."""
        return (self._gradient + self.nlp.hessian(self.chi)) * ~self.free

    def residual_indicators(self, weights: np.ndarray) -> Indicators:
        """The error in L' applied to `weights`, whose image under L'' vanishes where it is free."""
        discretisation, variables = self.discretisation, self.nlp.variables
        is_involved = variables.is_inequality & ((self.y != 0) | (weights != 0))
        counts = variables.sum(
            np.bincount(variables.group[is_involved], minlength=len(variables.groups))
        )
        point, nothing = Point(discretisation, weights), Functional(discretisation.batches, [])
        numbers = np.flatnonzero(counts[:-1]).tolist()
        return self._weighted(point, nothing, numbers).indicators


def check_finite(indicators: Indicators) -> None:
    if not np.isfinite(indicators.size("time", "space")):
        raise InputError(
            "The forms are NaN or infinite between the grid's time points or quadrature points, "
            "so the error cannot be estimated. Check the data."
        )
