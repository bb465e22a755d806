"""The adaptive model predictive controller."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np

from firegoee import _checks
from firegoee._adaptivity.coarsening import coarsen
from firegoee._adaptivity.loop import MARK_SPACE, MARK_TIME, Adaptation, Cycle, Loop, Plan
from firegoee._adaptivity.marking import Marking
from firegoee._adaptivity.refinement import Budget
from firegoee._adaptivity.strategy import Choice, Strategy, larger_error
from firegoee._errors import InputError, SolverError
from firegoee._grid.grid import Grid, check_grid
from firegoee._lagrangian.data import Field
from firegoee._lagrangian.model import model_of
from firegoee._mpc.feedback import Feedback
from firegoee._problem.goals import Quantity, TruncatedCost, check_goal, time_resolution
from firegoee._problem.problem import Problem
from firegoee._solvers.options import Options

_ENOUGH = 0.7  # a warm step refines no further once it uses this share of the budget
_SURPRISE = 2.0  # it moves its grid again while the error is this many times the last step's
_PROGRESS = 0.9  # and each move cuts the error to this share


class Controller:
    """Solves over `horizon` at each step, and applies the first `tau` of the control.

    Parameters
    ----------
    goal
        What the grid is refined for; `TruncatedCost(tau)` by default.
    grid
        The coarsest grid, with times from 0 to `horizon`. By default the problem's mesh with
        5 equidistant times, or 41 if time is not refined. `tau` is always added.
    sample_time
        For a plant that holds its input over periods of this length. Intervals are then split
        at the sampling instant nearest their middle, and never more finely.
    warm_start
        Begin from the previous step's solution and grid, coarsened where the indicators allow.
        If false, every step refines from the coarsest grid, as in the paper.
    on_failure
        "raise", or "continue" to warn and apply the rest of the last plan when a solve fails.

    The other parameters are those of `adapt`; the deadline is per step.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: float,
        tau: float,
        *,
        goal: Quantity | None = None,
        refine: str = "both",
        tolerance: float | None = None,
        max_dofs: int | None = None,
        max_times: int | None = None,
        deadline: float | None = None,
        grid: Grid | None = None,
        sample_time: float | None = None,
        warm_start: bool = True,
        on_failure: str = "raise",
        mark_time: Marking = MARK_TIME,
        mark_space: Marking = MARK_SPACE,
        choose: Choice = larger_error,
        monitor: Callable[[Cycle], None] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        model = model_of(problem)
        self.problem, self.horizon = problem, _checks.positive(horizon, "horizon")
        applied = TruncatedCost(tau)
        self.tau, self.goal = applied.tau, applied if goal is None else goal
        check_goal(self.goal)
        if on_failure not in ("raise", "continue"):
            raise InputError(f'`on_failure` is {on_failure!r}; use "raise" or "continue".')
        self._warm_start, self._on_failure, self._monitor = warm_start, on_failure, monitor
        self._options = Options(solver_parameters, options_prefix)
        self._strategy = Strategy(
            refine,
            tolerance,
            max_dofs,
            max_times,
            deadline,
            mark_time,
            mark_space,
            choose,
            sample_time,
        )
        if grid is None:
            count = 5 if "time" in self._strategy.directions else 41
            if self._strategy.max_times:  # leave room for tau
                count = min(count, max(2, self._strategy.max_times - 1))
            grid = Grid(problem.mesh, np.linspace(0, self.horizon, count))
        check_grid(grid)
        if grid._index_of(0) != 0 or grid._index_of(self.horizon) != len(grid.times) - 1:
            raise InputError(f"The controller's grid must run from 0 to the horizon, {horizon:g}.")
        model.check_domain(grid._base.mesh)
        grid = grid._for_components(problem._symbols.components)
        self._coarsest = grid.with_times(applied._support(grid.times))
        self._strategy.budget(self._coarsest)
        self.reset()

    def reset(self) -> None:
        """Forget the previous step."""
        self._plan: Plan | None = None
        self._result: Adaptation | None = None  # keeps matrices and factors alive for reuse

    def step(self, t: float, state: Any) -> Feedback:
        """The control on [t, t + tau], for a state on any mesh of the domain."""
        began, t = perf_counter(), _checks.finite(t, "t")
        try:
            self._result = result = self._optimise(t, state)
        except SolverError as error:
            plan = self._plan
            if (
                self._on_failure == "raise"
                or plan is None
                or not _covers(plan.grid, t, t + self.tau)
            ):
                raise
            warnings.warn(f"At t = {t:g}: {error} Applying the last plan instead.", stacklevel=2)
            return Feedback(
                self.problem._symbols, plan, t, t + self.tau, None, perf_counter() - began
            )
        self._plan = plan = Plan.of(result.solution, result.estimate)
        return Feedback(
            self.problem._symbols, plan, t, t + self.tau, result, perf_counter() - began
        )

    def _optimise(self, t: float, state: Any) -> Adaptation:
        model, strategy = model_of(self.problem), self._strategy
        if not isinstance(state, Field):
            state = self.problem._checked_state(state, "The state")
        coarsest = self._shifted(self._coarsest, t)
        coarsest = coarsest.with_times(self.goal._support(coarsest.times))
        budget = strategy.budget(coarsest)
        initial = model.initial_state(state)
        loop = Loop(model, initial, self.goal, strategy, budget, self._options, self._monitor)
        if not self._warm_start or self._plan is None:
            return loop.refine(loop.cycle(coarsest, None))

        plan = self._plan._replace(grid=self._shifted(self._plan.grid, t))
        last_error = strategy.reducible_error(plan.grid, plan.indicators)
        acceptable = max(_SURPRISE * last_error, strategy.tolerance or 0)
        grid, error = self._rebalanced(plan, coarsest, budget), np.inf
        while True:
            plan = loop.cycle(grid, plan)
            before, error = error, strategy.reducible_error(plan.grid, plan.indicators)
            if error <= acceptable or error > _PROGRESS * before:
                break
            grid = self._rebalanced(plan, coarsest, budget)
            if not loop.has_time_for(grid):
                break
        return loop.refine(plan, _ENOUGH, last_error)

    def _shifted(self, grid: Grid, t: float) -> Grid:
        shifted = copy(grid)
        times = t + (grid.times - grid.times[0])
        times[-1] = t + self.horizon
        shifted._arrange(times, grid._vertices)
        return shifted

    def _rebalanced(self, plan: Plan, coarsest: Grid, budget: Budget) -> Grid:
        """Move unknowns from where the plan's indicators are small to where they are large."""
        strategy = self._strategy
        if not strategy.directions:
            return coarsest
        error = strategy.reducible_error(plan.grid, plan.indicators)
        error = max(error, (strategy.tolerance or 0) / 2)
        grid, indicators = coarsen(
            plan.grid, plan.indicators, strategy.directions, coarsest.times, error
        )
        if not strategy.is_accurate(indicators):
            grid = strategy.refined(grid, indicators, budget)[0].grid or grid
        grid = grid.with_times(coarsest.times)  # a goal at fixed times has moved within the horizon
        fits = grid.dofs <= budget.max_dofs and len(grid.times) <= budget.max_times
        return grid if fits else coarsest


def _covers(grid: Grid, start: float, end: float) -> bool:
    slack = time_resolution(grid.times)
    return grid.times[0] - slack <= start and end <= grid.times[-1] + slack
