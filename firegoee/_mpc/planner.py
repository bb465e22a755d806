"""One step of the controller: from a state to the control that is applied next."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from firegoee import _checks
from firegoee._adaptivity import warm
from firegoee._adaptivity.deadline import Deadline
from firegoee._adaptivity.loop import Loop, Monitor
from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._adaptivity.task import Task
from firegoee._assembly.coefficients import Piecewise
from firegoee._assembly.fields import Fields
from firegoee._assembly.model import model_of
from firegoee._errors import InputError, SolverError, warn
from firegoee._faces import core
from firegoee._grid.scheme import scheme_of
from firegoee._grid.spacetime import SpaceTime
from firegoee._mpc.feedback import Feedback, Schedule
from firegoee._mpc.inputs import held_rows
from firegoee._mpc.precompiling import precompile
from firegoee._mpc.simulator import check_fits
from firegoee._problem.goals import Goal, Quantity, support, time_resolution, within
from firegoee._solving.violations import described
from firegoee._types import State

_SLIVER = 1e-6  # of tau: a shorter rest of a batch is the clock's round-off, and no step


class Planner:
    """The core of a `Controller`. `plan` is the last step's, and `coarsest` starts at zero.

    If the user has not chosen the time scheme, `is_scheme_open`, and a resumed run may set it.
    """

    def __init__(
        self,
        task: Task,
        coarsest: SpaceTime,
        *,
        horizon: float,
        tau: float,
        end: float | None,
        is_scheme_open: bool,
        warm_start: bool,
        on_failure: str,
        monitors: list[Monitor],
    ) -> None:
        self.task, self.coarsest, self.horizon, self.tau = task, coarsest, horizon, tau
        self.warm_start, self._on_failure, self._monitors = warm_start, on_failure, monitors
        self.is_scheme_open, self.end = False, end
        task.strategy.budget(coarsest)
        if isinstance(task.goal, Goal):
            model_of(task.problem).goal_term(task.goal)
        self._check_goal_times()
        if is_scheme_open:
            self.choose_scheme()
        self._first_memory = (
            precompile(task, self.coarsest, tau) if task.strategy.deadline else None
        )
        self.reset()

    def choose_scheme(self) -> None:
        self.is_scheme_open = True
        is_reduced = bool(self.task.reducer and not self.task.reducer.obstacle)
        self.use_scheme(int(self.task.strategy.suits_higher_order(self.coarsest, is_reduced)))

    def use_scheme(self, degree: int) -> None:
        self.coarsest = self.coarsest.of_kind(scheme=scheme_of(degree))

    def _check_goal_times(self) -> None:
        """A goal at absolute times serves only the steps whose horizon holds it."""
        goal = self.task.goal
        if not isinstance(goal, Goal) or goal.relative:
            support(goal, self.coarsest.times)
            return
        length = 0.0 if goal.start is None or goal.end is None else goal.end - goal.start
        if length > self.horizon * (1 + 1e-11):
            raise InputError(f"{goal} is longer than the horizon of {self.horizon:g}. Shorten it.")
        try:
            self.check_steps(min(2, self.steps_to_end or 2))
        except InputError as error:  # a loop of the user's own may start later, or end sooner
            warn(str(error))

    @property
    def steps_to_end(self) -> int | None:
        """Of a batch that starts at time zero."""
        return None if self.end is None else max(math.ceil(self.end / self.tau - _SLIVER), 1)

    def _until(self, t: float, length: float) -> float:
        """So long after `t`, but not past the batch's end."""
        is_cut = self.end is not None and t + length + _SLIVER * self.tau >= self.end
        return self.end if self.end is not None and is_cut else t + length

    def _goal(self, t: float) -> Quantity:
        goal = self.task.goal
        return goal if self.end is None else within(goal, self.end - t)

    def check_steps(self, steps: int) -> None:
        """Whether the goal lies within the horizon of this many steps from time zero."""
        for t in (0, (steps - 1) * self.tau):
            try:
                support(self._goal(t), np.array([t, self._until(t, self.horizon)]))
            except InputError as error:
                raise InputError(f"The goal cannot serve the step at t = {t:g}. {error}") from None

    def reset(self) -> None:
        self.plan: Plan | None = None
        self._result: Adaptation | None = None  # keeps matrices and factors alive for reuse
        self.last: Schedule | None = None
        self.applied: Fields | None = None  # the control before the last step's
        if self.task.reducer:
            self.task.reducer.adopt(self._first_memory)

    def resume(self, plan: Plan, window: tuple[float, float]) -> None:
        """As after the step that applied this part of the plan."""
        self.plan = plan
        self._applying(window)
        if self.task.reducer:
            self.task.reducer.adopt(plan.memory)

    def step(self, t: float, state: State, *monitors: Monitor, previous: Any = None) -> Schedule:
        began, t = perf_counter(), _checks.finite(t, "t")
        if self.end is not None and not self.end - t > _SLIVER * self.tau:
            raise InputError(f"The batch ends at t = {self.end:g}, so no step begins at {t:g}.")
        window = t, self._until(t, self.tau)
        result, deadline = None, Deadline(self.task.strategy.deadline, self.tau)
        if previous is not None:
            self.applied = self._as_fields(previous, t)
        elif self.last and t > self.last.times[0] + self.last.slack:
            self.applied = self.last.before(t)
        if self.task.reducer:
            self.task.reducer.begin_step()
        try:
            with deadline.without_pauses():
                result = self._optimise(t, state, [*self._monitors, *monitors], deadline)
            self._result, self.plan = result, core(result).plan
        except SolverError as error:
            if self._on_failure == "raise" or not _covers(self.plan, *window):
                raise
            warn(f"At t = {t:g}: {error} Applying the last plan instead.")
        schedule = self._applying(
            window, result, self.coarsest.partition.max(perf_counter() - began)
        )
        if schedule.violations:
            warn(f"At t = {t:g}: {described(schedule.violations)} Applying that plan.")
        return schedule

    def _as_fields(self, previous: Any, t: float) -> Fields:
        model, nothing = model_of(self.task.problem), np.zeros(0)
        if isinstance(previous, Feedback):
            check_fits(model.problem.symbols, core(previous).symbols, "feedback")
            return core(previous).before(t)
        mesh = self.last.before(t).mesh if self.last else self.coarsest.base.mesh
        return Fields(mesh, nothing, held_rows(model, mesh, previous, t, "`previous`"), nothing)

    def _applying(
        self, window: tuple[float, float], result: Adaptation | None = None, seconds: float = 0.0
    ) -> Schedule:
        """This part of the plan, from which the next step's rates continue."""
        assert self.plan is not None
        symbols = core(self.task.problem).symbols
        self.last = Schedule(symbols, self.coarsest.base, self.plan, window, result, seconds)
        return self.last

    def _optimise(
        self, t: float, state: State, monitors: list[Monitor], deadline: Deadline
    ) -> Adaptation:
        if self.is_scheme_open and self.coarsest.scheme.degree:
            with suppress(SolverError):
                return self._adapted(self._loop(self.coarsest, t, state, monitors, deadline))
            # Implicit Euler is more robust, and has no state between the times where limits hold.
            loop = self._loop(
                self.coarsest.of_kind(scheme=scheme_of(0)), t, state, monitors, deadline
            )
            try:
                return self._adapted(loop)
            except SolverError as error:
                return loop.last_resort(error)
        return self._adapted(self._loop(self.coarsest, t, state, monitors, deadline))

    def _loop(
        self,
        coarsest: SpaceTime,
        t: float,
        state: State,
        monitors: list[Monitor],
        deadline: Deadline,
    ) -> Loop:
        model = model_of(self.task.problem)
        coarsest.base.check_current("Controller")
        if not isinstance(state, Piecewise):
            state = model.problem.checked_state(state, "The state")
        times = self._shifted(coarsest.times, t)
        meshes = {i: mesh for i, mesh in coarsest.local_meshes.items() if i < len(times) - 1}
        grid = coarsest.derived(times, meshes).for_problem(model.problem.symbols)
        goal, is_cut = self._goal(t), times[-1] == self.end
        # Samples of the data serve many steps, so they become finer only as the horizon halves.
        halvings = int(np.log2(max(self.horizon / np.ptp(times), 1))) if is_cut else 0
        initial = model.initial_state(state)
        caution = self.plan and self.plan.caution
        return Loop(
            self.task if goal is self.task.goal else replace(self.task, goal=goal),
            model,
            initial,
            grid,
            self.horizon / 2**halvings,
            monitors,
            deadline,
            self.applied,
            self.tau if self._until(t, self.tau) != self.end else times[-1] - t,
            caution,
        )

    def _adapted(self, loop: Loop) -> Adaptation:
        if self.warm_start and self.plan is not None:
            # The last plan may be a hopeless start, or one at which the forms are not finite.
            with suppress(SolverError, InputError):
                plan = self.plan.at(self._shifted(self.plan.times, loop.coarsest.times[0]))
                return loop.run(partial(warm.run_from, plan=plan))
        return loop.run()

    def _shifted(self, times: np.ndarray, t: float) -> np.ndarray:
        """To begin at `t`, and cut off where the batch ends."""
        starts, end = t + (times[:-1] - times[0]), self._until(t, self.horizon)
        return np.append(starts[(starts < end - _SLIVER * self.tau) | (end != self.end)], end)


def _covers(plan: Plan | None, start: float, end: float) -> bool:
    if plan is None:
        return False
    slack = time_resolution(plan.times)
    return plan.times[0] - slack <= start and end <= plan.times[-1] + slack
