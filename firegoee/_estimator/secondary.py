"""The secondary system L''χ = -I', and the indicators that its solution weights."""

from functools import cached_property

import numpy as np

from firegoee import _parallel
from firegoee._errors import InputError, SolverError
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.space import cell_indicators, enriched_residuals
from firegoee._estimator.time import TimeErrors, time_errors
from firegoee._faces import core
from firegoee._lagrangian.intervals import IntervalFunctional
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation.solution import Point, Solution
from firegoee._problem.goals import Quantity


class Secondary:
    """`chi` solves the system for a goal, whose `parts` are this rank's intervals' parts."""

    def __init__(self, solution: Solution, goal: Quantity) -> None:
        self.solution, self.goal = solution, goal
        self.optimum = optimum = core(solution)
        self.discretisation, self.y, self.newton = optimum.discretisation, optimum.y, optimum.newton
        self.parts = self.discretisation.goal_parts(goal)
        self.taped_goal = TapedFunctional(self.discretisation, self.parts, self.y)
        self._gradient = self.taped_goal.derivative()
        if not np.isfinite(self.taped_goal.value + _parallel.norm(self._gradient)):
            raise InputError("The goal is NaN or infinite at the solution. Check its integrand.")
        self._linear = self.newton.ready_linear_solver()
        self.free = self._linear.free
        self.chi = self.solve(-self._gradient, min(100 * self.newton.options.rtol, 1e-4))
        self.point = Point(self.discretisation, self.chi)
        self.residuals = enriched_residuals(self.discretisation, self.parts, self.y, self.chi)
        self.indicators, self.time_errors = self._weighted(self.parts, self.point, self.residuals)

    def solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        try:
            return self._linear.solve(rhs, rtol)
        except SolverError as error:
            raise SolverError(
                f"The secondary system failed. {error}", self.newton.history, self.solution
            ) from None

    @cached_property
    def reactions(self) -> np.ndarray:
        """The goal's derivative with respect to each fixed unknown: a bound, or Dirichlet data."""
        return (self._gradient + self.newton.lagrangian.hessian(self.chi)) * ~self.free

    def residual_indicators(self, weights: np.ndarray) -> Indicators:
        """The error in L' applied to `weights`, whose image under L'' vanishes where it is free."""
        parts = [IntervalFunctional(part.slab, part.t, part.k, [], []) for part in self.parts]
        residuals = enriched_residuals(self.discretisation, parts, self.y, weights)
        return self._weighted(parts, Point(self.discretisation, weights), residuals)[0]

    def _weighted(
        self, parts: list[IntervalFunctional], chi: Point, residuals: list[np.ndarray]
    ) -> tuple[Indicators, TimeErrors]:
        ends = self.discretisation.goal_support(self.goal)
        time = time_errors(self.optimum, chi, parts, ends)
        indicators = Indicators.of(
            time.indicators,
            cell_indicators(self.discretisation, parts, residuals, self.y, chi.y, self.free),
        )
        check_finite(indicators)
        return indicators, time


def check_finite(indicators: Indicators) -> None:
    if not np.isfinite(indicators.size("time", "space")):
        raise InputError(
            "The forms are NaN or infinite between the grid's time points or quadrature points, "
            "so the error cannot be estimated. Check the data."
        )
