"""The adaptive model predictive controller."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from firegoee import _checks
from firegoee._adaptivity.alternating import Choice
from firegoee._adaptivity.loop import Monitor
from firegoee._adaptivity.marking import Marking
from firegoee._adaptivity.strategy import Strategy
from firegoee._adaptivity.task import Task
from firegoee._assembly.model import model_of
from firegoee._errors import InputError, warn
from firegoee._faces import Face, exposed
from firegoee._grid.grid import Grid, checked_grid
from firegoee._grid.holds import Holds
from firegoee._grid.scheme import scheme_of
from firegoee._kkt.options import Options
from firegoee._mpc import saving
from firegoee._mpc.feedback import Feedback
from firegoee._mpc.planner import Planner
from firegoee._problem.goals import (
    Quantity,
    TruncatedCost,
    check_goal,
    support,
    time_resolution,
)
from firegoee._problem.problem import Problem
from firegoee._solving.guess import guess_for
from firegoee._types import State

_TIMES = 5, 41  # of the default grid: if time is refined, and the paper's if it is not


class Controller(Face[Planner], _checks.SetOnce):
    """A model predictive controller, which adapts its grid in each step.

    Each step solves the problem over `horizon`, and returns the first `tau` of that plan. All
    times but the `deadline` are in the problem's unit.

    Parameters
    ----------
    problem : Problem
        The controller's model.
    horizon : float
        How far ahead it plans.
    tau : float
        The time from one step to the next.
    hold : float, optional
        The control changes only at its multiples, of which `tau` must be one. The state's steps
        may be shorter, and far ahead one value may span many holds. Without it, the control may
        change at every point of the adapted grid.
    control_horizon : float, optional
        The control does not change after this part of the horizon.
    sample_time : float, optional
        For a plant that holds its input over periods of this length. Intervals are then split
        at the sampling instants, and never more finely.
    end : float, optional
        The absolute time at which a batch ends. The horizon never reaches past it, and the last
        step may be shorter than `tau`. The terminal cost applies at the horizon's end.
    goal : TruncatedCost, FullCost or Goal, optional
        What the grid is refined for; `TruncatedCost(tau)` by default.
    refine, tolerance, rtol, max_dofs, max_times : optional
        As in `adapt`. With none of them, each step aims at 1% of the goal.
    deadline : float, optional
        Seconds for each step. With one, all is compiled here, and a Newton iteration that runs
        late ends with the best control so far.
    grid : Grid, optional
        The coarsest grid, with times from 0 to `horizon`. By default the problem's mesh with
        5 equidistant times, or 41 if time is not refined. `tau` is always added.
    time_degree : 0 or 1, optional
        Implicit Euler or dG(1). By default that of `grid`. Without one, it is 1 if time is
        refined to a tolerance and the budget has room, and else 0.
    reduced : bool
        Solves on a reduced basis, which it builds and checks as it runs. Where that does not pay,
        a step is solved in full, and its `reduction` says why.
    warm_start : bool
        Begins from the previous step's solution and grid. If false, every step refines from the
        coarsest grid, as in the paper.
    on_failure : "raise" or "continue"
        With "continue", a failed solve gives a warning, and the rest of the last plan is applied.
        With no such plan, as in the first step, it still raises.
    guess, mark_time, mark_space, choose, monitor, solver_parameters, options_prefix : optional
        As in `adapt`.

    Raises
    ------
    InputError
        If the times do not fit each other, as when `tau` exceeds `horizon`.

    Examples
    --------
    >>> controller = fg.Controller(problem, horizon=2, tau=0.1, hold=0.1)
    >>> feedback = controller.step(0, state=0)
    >>> feedback.mean().round(6).tolist()
    [3.0]
    """

    _fixed = "horizon", "tau", "end"
    problem: Problem = exposed("task.problem", writable=True)
    time_degree: int = exposed("coarsest.scheme.degree")
    goal: Quantity = exposed("task.goal", writable=True)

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
        time_degree: int | None = None,
        end: float | None = None,
        hold: float | None = None,
        control_horizon: float | None = None,
        sample_time: float | None = None,
        reduced: bool = False,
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
        self.horizon = _checks.positive(horizon, "horizon")
        self.end = None if end is None else _checks.finite(end, "`end`")
        last = np.inf if self.end is None else self.end
        for each in model.problem.constraints:
            if each.at is not None and each.at > last + time_resolution(np.array([0, each.at])):
                warn(f"`{each.name}` holds at t = {each.at:g}, after the end, and has no effect.")
        applied = TruncatedCost(tau)
        self.tau, goal = applied.tau, applied if goal is None else goal
        check_goal(goal)
        if on_failure not in ("raise", "continue"):
            raise InputError(f'`on_failure` is {on_failure!r}; use "raise" or "continue".')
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
        task = Task(problem, goal, strategy, options, guess_for(model.problem, guess))
        holds = _holds(hold, control_horizon, self.tau)
        is_scheme_open = time_degree is None and grid is None
        if grid is None:
            count = _TIMES["time" not in strategy.directions]
            if strategy.max_times:  # leave room for tau
                count = min(count, max(2, strategy.max_times - 1))
            times = np.linspace(0, self.horizon, count)
            if holds.period and times[1] > holds.period:
                times[:-1] = holds.period * np.round(times[:-1] / holds.period)
            grid = Grid(problem.mesh, np.unique(times))
        coarsest = checked_grid(grid)
        if coarsest.index_of(0) != 0 or coarsest.index_of(self.horizon) != len(grid.times) - 1:
            raise InputError(f"The controller's grid must run from 0 to the horizon, {horizon:g}.")
        model.check_domain(coarsest.base.mesh)
        model.check_determined(coarsest.base.mesh)
        if time_degree is not None:
            coarsest = coarsest.of_kind(scheme=scheme_of(time_degree))
        if holds != Holds():
            if coarsest.holds != Holds():
                raise InputError("Give the grid's control_times, or hold and control_horizon.")
            coarsest = coarsest.of_kind(holds=holds)
        if holds.period and model.problem.control.has_rates:  # what is applied has its true rates
            name = "With rates each hold up to tau needs a time point, and tau / hold"
            _checks.within_limit(round(self.tau / holds.period), _checks.MAX_TIMES - 1, name)
            coarsest = coarsest.with_times(np.arange(0, min(self.tau, self.horizon), holds.period))
        coarsest = coarsest.for_problem(model.problem.symbols)
        coarsest = coarsest.with_times(support(applied, grid.times))
        _checks.instance(reduced, bool | np.bool_, "`reduced`", "True or False")
        if reduced:
            task.reduce(coarsest)
        self._core = Planner(
            task,
            coarsest,
            horizon=self.horizon,
            tau=self.tau,
            end=self.end,
            is_scheme_open=is_scheme_open,
            warm_start=warm_start,
            on_failure=on_failure,
            monitors=[monitor] if monitor else [],
        )

    def reset(self) -> None:
        """Forget the previous step."""
        self._core.reset()

    def step(self, t: float, state: State, *, previous: Any = None) -> Feedback:
        """Plan from the present state, and return the control on [t, t + tau].

        Parameters
        ----------
        t : float
            The present time.
        state : Function, expression or number
            The state at `t`. A Function may be on any mesh of the domain.
        previous : optional
            The input that was really applied up to `t`, if it was not the planned one. Rate
            limits and rate costs count from it.

        Returns
        -------
        Feedback

        Raises
        ------
        SolverError
            If the solve fails, unless `on_failure` is "continue".

        Warns
        -----
        UserWarning
            If hard constraints cannot be met. The plan then has their least violation.
        """
        return Feedback(self._core.step(t, state, previous=previous))

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that it carries from step to step to one file, atomically."""
        saving.save(self._core, path)

    def restore(self, path: str | PathLike[str]) -> None:
        """Continue as the controller that saved this file would have.

        A damaged file, or one from another problem, raises `StorageError` and changes nothing.
        """
        saving.restore(self._core, path)


def _holds(hold: float | None, control_horizon: float | None, tau: float) -> Holds:
    until = np.inf
    if control_horizon is not None:
        until = _checks.non_negative(control_horizon, "control_horizon")
    if hold is None:
        return Holds(until=until)
    count = tau / _checks.positive(hold, "hold")
    if abs(count - round(count)) > 1e-9 * count:
        raise InputError(
            f"tau = {tau:g} is not a multiple of hold = {hold:g}, so a step would begin within a "
            "hold. Change one of them."
        )
    period = tau / round(count)
    return Holds(period=period, until=float(period * np.floor(until / period + 1e-9)))
