"""The adaptive model predictive controller."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np

from firegoee import _checks
from firegoee._adaptivity import warm
from firegoee._adaptivity.alternating import Choice
from firegoee._adaptivity.loop import Loop, Monitor, Task
from firegoee._adaptivity.marking import Marking
from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.coefficients import Piecewise
from firegoee._assembly.model import model_of
from firegoee._errors import InputError, SolverError, warn
from firegoee._grid.grid import Grid, check_grid
from firegoee._linear.options import Options
from firegoee._mpc.feedback import Feedback
from firegoee._optimisation.guess import guess_for
from firegoee._problem.goals import Goal, Quantity, TruncatedCost, check_goal, time_resolution
from firegoee._problem.problem import Problem


class Controller(_checks.SetOnce):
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
        at the sampling instants, and never more finely.
    warm_start
        Begin from the previous step's solution and grid, coarsened where the indicators allow.
        If false, every step refines from the coarsest grid, as in the paper and as a warm step
        does after a failure.
    on_failure
        "raise", or "continue" to warn and apply the rest of the last plan when a solve fails.

    The other parameters are those of `adapt`; the deadline is per step.
    """

    _fixed = "horizon", "tau"

    def __init__(
        self,
        problem: Problem,
        horizon: float,
        tau: float,
        *,
        goal: Quantity | None = None,
        refine: str = "both",
        tolerance: float | None = None,
        rtol: float | None = None,
        max_dofs: int | None = None,
        max_times: int | None = None,
        deadline: float | None = None,
        guess: Any = None,
        grid: Grid | None = None,
        sample_time: float | None = None,
        warm_start: bool = True,
        on_failure: str = "raise",
        mark_time: Marking | None = None,
        mark_space: Marking | None = None,
        choose: Choice | None = None,
        monitor: Monitor | None = None,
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
        self._warm_start, self._on_failure = warm_start, on_failure
        self._monitors = [monitor] if monitor else []
        strategy = Strategy(
            refine=refine,
            tolerance=tolerance,
            rtol=rtol,
            max_dofs=max_dofs,
            max_times=max_times,
            deadline=deadline,
            mark_time=mark_time,
            mark_space=mark_space,
            choose=choose,
            sample_time=sample_time,
        )
        options = Options(solver_parameters, options_prefix)
        self._task = Task(self.goal, strategy, options, guess_for(problem, guess))
        if grid is None:
            count = 5 if "time" in strategy.directions else 41
            if strategy.max_times:  # leave room for tau
                count = min(count, max(2, strategy.max_times - 1))
            grid = Grid(problem.mesh, np.linspace(0, self.horizon, count))
        check_grid(grid)
        if grid._index_of(0) != 0 or grid._index_of(self.horizon) != len(grid.times) - 1:
            raise InputError(f"The controller's grid must run from 0 to the horizon, {horizon:g}.")
        model.check_domain(grid._base.mesh)
        grid = grid._for_components(problem._symbols.components)
        self._coarsest = grid.with_times(applied._support(grid.times))
        strategy.budget(self._coarsest)
        if isinstance(self.goal, Goal):
            model.goal_term(self.goal)
        self._check_goal_times()
        self.reset()

    def _check_goal_times(self) -> None:
        """A goal at absolute times serves only the steps whose horizon holds it."""
        goal = self.goal
        if not isinstance(goal, Goal) or goal.relative:
            goal._support(self._coarsest.times)
            return
        length = 0.0 if goal.start is None or goal.end is None else goal.end - goal.start
        if length > self.horizon * (1 + 1e-11):
            raise InputError(f"{goal} is longer than the horizon of {self.horizon:g}. Shorten it.")
        try:
            self._check_steps(2)
        except InputError as error:  # a loop of the user's own may start later, or end sooner
            warn(str(error))

    def _check_steps(self, steps: int) -> None:
        """Whether the goal lies within the horizon of this many steps from time zero."""
        for t in (0, (steps - 1) * self.tau):
            try:
                self.goal._support(np.array([t, t + self.horizon]))
            except InputError as error:
                raise InputError(f"The goal cannot serve the step at t = {t:g}. {error}") from None

    def reset(self) -> None:
        """Forget the previous step."""
        self._plan: Plan | None = None
        self._result: Adaptation | None = None  # keeps matrices and factors alive for reuse

    def step(self, t: float, state: Any) -> Feedback:
        """The control on [t, t + tau], for a state on any mesh of the domain."""
        return self._step(t, state)

    def _step(self, t: float, state: Any, *monitors: Monitor) -> Feedback:
        began, t = perf_counter(), _checks.finite(t, "t")
        result = None
        try:
            self._result = result = self._optimise(t, state, [*self._monitors, *monitors])
            self._plan = result._plan
        except SolverError as error:
            if self._on_failure == "raise" or not _covers(self._plan, t, t + self.tau):
                raise
            warn(f"At t = {t:g}: {error} Applying the last plan instead.")
        assert self._plan is not None
        seconds = perf_counter() - began
        return Feedback(self.problem._symbols, self._plan, t, t + self.tau, result, seconds)

    def _optimise(self, t: float, state: Any, monitors: list[Monitor]) -> Adaptation:
        model = model_of(self.problem)
        self._coarsest._base.check_current("Controller")
        if not isinstance(state, Piecewise):
            state = self.problem._checked_state(state, "The state")
        grid = self._shifted(self._coarsest, t)
        self._task.goal = self.goal  # the user may have replaced it
        loop = Loop(self._task, model, model.initial_state(state), grid, self.horizon, monitors)
        if self._warm_start and self._plan is not None:
            # The last plan may be a hopeless start, or one at which the forms are not finite.
            with suppress(SolverError, InputError):
                return warm.run_from(
                    loop, self._plan._replace(grid=self._shifted(self._plan.grid, t))
                )
        return loop.run()

    def _shifted(self, grid: Grid, t: float) -> Grid:
        shifted = copy(grid)
        times = t + (grid.times - grid.times[0])
        times[-1] = t + self.horizon
        shifted._arrange(times, grid._vertices)
        return shifted


def _covers(plan: Plan | None, start: float, end: float) -> bool:
    if plan is None:
        return False
    times = plan.grid.times
    return times[0] - time_resolution(times) <= start and end <= times[-1] + time_resolution(times)
