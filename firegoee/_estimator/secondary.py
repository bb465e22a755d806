"""The secondary system L''χ = -I', and the indicators that its solution weights."""

from functools import cached_property

import numpy as np

from firegoee import _parallel
from firegoee._errors import InputError, SolverError
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.space import cell_indicators, enriched_residuals
from firegoee._estimator.time import time_errors
from firegoee._estimator.weighted import view
from firegoee._faces import core
from firegoee._lagrangian.intervals import IntervalFunctional
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation.solution import Optimum, Point, Solution
from firegoee._problem.goals import Quantity


class Weighing:
    """The residuals of a solution and of the `weights`, each weighed by the other's errors.

    `parts` are the goal's, with these `ends`. Lists have this rank's intervals.
    """

    def __init__(
        self,
        optimum: Optimum,
        weights: Point,
        parts: list[IntervalFunctional],
        ends: tuple[int, int],
    ) -> None:
        discretisation = optimum.discretisation
        vectors = map(discretisation.split, (optimum.y, weights.y, optimum.newton.linear.free))
        self.views = list(map(view, discretisation.intervals, parts, *vectors))
        self.time = time_errors(optimum, weights, self.views, ends)
        self.residuals = enriched_residuals(discretisation, self.views, optimum.y, weights.y)
        with _parallel.failing_together():
            cells = list(map(cell_indicators, self.views, self.residuals, self.time))
        self.indicators = Indicators.of(
            np.array(_parallel.joined(each.error for each in self.time)),
            dict(zip(discretisation.indices, cells, strict=True)),
        )
        check_finite(self.indicators)

    @cached_property
    def depths(self) -> np.ndarray:
        """How far from its limits each constraint's quantity gets."""
        return np.max(_parallel.joined(each.hot_spots.depths for each in self.time), axis=0)


class Secondary:
    """`chi` solves the system for a goal."""

    def __init__(self, solution: Solution, goal: Quantity) -> None:
        self.solution, self.goal = solution, goal
        self.optimum = optimum = core(solution)
        self.discretisation, self.y, self.newton = optimum.discretisation, optimum.y, optimum.newton
        parts = self.discretisation.goal_parts(goal)
        self.taped_goal = TapedFunctional(self.discretisation, parts, self.y)
        self._gradient = self.taped_goal.derivative()
        if not np.isfinite(self.taped_goal.value + _parallel.norm(self._gradient)):
            raise InputError("The goal is NaN or infinite at the solution. Check its integrand.")
        self._linear = self.newton.ready_linear_solver()
        self.free = self._linear.free
        self.chi = self.solve(-self._gradient, min(100 * self.newton.options.rtol, 1e-4))
        self.point = Point(self.discretisation, self.chi)
        self._ends = self.discretisation.goal_support(goal)
        self.weighing = Weighing(optimum, self.point, parts, self._ends)
        self.indicators = self.weighing.indicators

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
        parts = [
            IntervalFunctional(i.slab, i.t, i.k, [], []) for i in self.discretisation.intervals
        ]
        return Weighing(
            self.optimum, Point(self.discretisation, weights), parts, self._ends
        ).indicators


def check_finite(indicators: Indicators) -> None:
    if not np.isfinite(indicators.size("time", "space")):
        raise InputError(
            "The forms are NaN or infinite between the grid's time points or quadrature points, "
            "so the error cannot be estimated. Check the data."
        )
