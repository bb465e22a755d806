"""Solve, estimate, mark, refine."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from firegoee import _parallel
from firegoee._adaptivity.belief import UNCONFIRMED, Belief
from firegoee._adaptivity.prediction import FULL, Aim
from firegoee._adaptivity.records import Adaptation, Cycle, Outcome, Plan
from firegoee._adaptivity.splitting import Budget, Instants
from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.fields import Fields
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._clock import Clock, Late, bound_by, check
from firegoee._errors import InputError, SolverError, warn
from firegoee._estimator.assessment import UNSEEN, Assessment, assess
from firegoee._estimator.indicators import Indicators
from firegoee._estimator.scan import Scan, Scanner
from firegoee._faces import core
from firegoee._grid.spacetime import SpaceTime
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._linear.options import Options
from firegoee._optimisation.guess import Guess, TrajectoryGuess
from firegoee._optimisation.lateness import Patience
from firegoee._optimisation.solution import Solution
from firegoee._optimisation.solve import minimise
from firegoee._problem.goals import Goal, Quantity, support
from firegoee._problem.problem import Problem

Monitor = Callable[[Cycle], None]

_MARGIN = 0.85  # aim for this share of the tolerance
_TEST = 0.6  # an estimate that is in doubt is refined to this share of itself
_RAMP = 12  # time points at most
_EVENTS = 32  # the most time points that data get before their effect on the goal is known


@dataclass
class Task:
    """What stays the same from one initial state to the next."""

    problem: Problem
    goal: Quantity
    strategy: Strategy
    options: Options
    guess: Guess | None
    scanner: Scanner | None = None

    def scan(self, model: Model, grid: SpaceTime, horizon: float) -> Scan | None:
        term = _goal_term(model, self.goal)
        if "time" not in self.strategy.directions:
            return None
        with _parallel.failing_together():
            if self.scanner is None or self.scanner.key != (model, term):
                self.scanner = Scanner(model, term, grid.base.mesh, horizon)
            return self.scanner.over(grid.times[0], grid.times[-1])


class Loop:
    """The adaptive loop for one initial state.

    `coarsest` is the grid that it was given, with the goal's ends and the data's events. `applied`
    is the control before its start. A controller gives its `tau`: the `clock` may then end even
    the first solve, once the control keeps its own limits for that long.
    """

    def __init__(
        self,
        task: Task,
        model: Model,
        initial: InitialState,
        grid: SpaceTime,
        horizon: float,
        monitors: list[Monitor],
        clock: Clock,
        applied: Fields | None = None,
        tau: float | None = None,
    ) -> None:
        self._clock, self._applied, self._tau, self._lap = clock, applied, tau, perf_counter()
        self._outcome: Outcome | None = None
        self._task, self._model, self._initial, self.monitors = task, model, initial, monitors
        self.strategy, self.belief = task.strategy, Belief()
        self._window = support(task.goal, grid.times)
        grid = grid.with_times(self._window)
        self.budget = self.strategy.budget(grid)
        self._scan = task.scan(model, grid, horizon)
        self.coarsest = self._with_events(self._with_ramps(grid))
        self._history: list[Cycle] = []

    def _spare_times(self, grid: SpaceTime) -> int:
        """A third of the time points that the budget has room for."""
        spare = (self.budget.max_dofs - grid.dofs) / grid.interval_dofs.max()
        return int(min(_EVENTS, spare / 3, (self.budget.max_times - len(grid.times)) / 3))

    def _with_ramps(self, grid: SpaceTime) -> SpaceTime:
        """A long interval lets a control jump at its start by all that its rate allows in it.

        A plan could count on that to keep a limit, and leave the next step unable to. So after
        the goal's end, intervals stay short for as long as the slowest ramp takes.
        """
        model, (start, end) = self._model, self._window
        step, rated = grid.holds.period or end - start, model.rated
        is_at_stake = len(rated) and any(limit.uses_state for limit in model.problem.limits)
        if not (is_at_stake and step and "time" in self.strategy.directions):
            return grid
        lower, upper = model.space(grid.base.mesh).bounds(end)
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.nanmax((upper - lower)[rated] / model.max_rates[rated] / step, initial=0)
        times = end + step * np.arange(1, min(steps + 1, _RAMP, self._spare_times(grid) + 1))
        return grid.with_times(
            times[times < grid.times[0] + min(np.ptp(grid.times), grid.holds.until)]
        )

    def _with_events(self, grid: SpaceTime) -> SpaceTime:
        """An estimate can be blind to what no interval has seen, so that is not left to it."""
        if self._scan is None or self.strategy.only_bisects:
            return grid
        events = self._scan.events(grid.times, self._window, self._spare_times(grid))
        return grid.with_times(Instants(grid, self.strategy.sample_time).around(events))

    def run(self, start: Callable[["Loop"], Adaptation] | None = None) -> Adaptation:
        """From the coarsest grid, or as `start` does it."""
        self.belief = Belief()
        try:
            if start:
                return start(self)
            self.cycle(self.coarsest, None)
            return self.refine()
        except Late:
            return self._result("deadline")

    def cycle(self, grid: SpaceTime, previous: Plan | None, refined: str | None = None) -> None:
        """Solve and estimate. `grid` and `plan` are then this cycle's."""
        task, is_first = self._task, self._outcome is None
        with bound_by(None if is_first else self._clock):
            check()
            self.solution = solution = self._solve(grid, previous, is_first)
        estimating = partial(_assess, solution, task.goal, self.strategy.directions, self._scan)
        estimating = partial(estimating, _goal_term(self._model, task.goal))
        seconds = perf_counter() - self._lap
        self._outcome = outcome = Outcome(solution, estimating, [*self._history], refined, seconds)
        self.grid, has_converged = core(solution).grid, core(solution).newton.has_converged
        # An estimate that is put off may be asked for on one rank only.
        can_wait = not _parallel.is_spread() and (self._tau or not is_first)
        is_needed = self.strategy.directions or self.monitors or isinstance(task.goal, Goal)
        if not can_wait or (has_converged and is_needed):
            with bound_by(self._clock if can_wait else None):
                check()
                self._history.append(outcome.cycle)
            if self.strategy.directions and has_converged:
                self.belief.update(self._latest)
            self._lap = perf_counter()
            for monitor in self.monitors:
                monitor(outcome.cycle)
        self.plan = outcome.plan
        if not has_converged:
            raise Late

    @property
    def _latest(self) -> Assessment:
        assert self._outcome is not None
        return self._outcome.assessment

    def _solve(self, grid: SpaceTime, previous: Plan | None, is_first: bool) -> Solution:
        discretisation = Discretisation(self._model, grid, self._initial, self._applied)
        task, guess, patience = self._task, self._task.guess, None
        solved_from = partial(minimise, task.problem, discretisation, task.options)
        if is_first and self._tau and self.strategy.deadline:
            # A deadline that no step can keep must not leave the control where it started.
            patience = Patience(self._clock, int(grid.dofs <= self.coarsest.dofs), self._tau)
        if previous is None:
            return solved_from(guess, patience)
        solution = solved_from(
            TrajectoryGuess(previous.times, previous.dofs, previous.fields), patience
        )
        # A grid too coarse to believe, or an earlier step, may have lost the guess's minimum.
        is_settled = len(self._history) > 1 and self.belief.passes > 1
        if guess and not is_settled and not self._model.is_quadratic:
            with suppress(SolverError, Late), bound_by(self._clock):
                check()
                rival = solved_from(guess)
                is_cheaper = rival.cost < solution.cost - 1e-6 * abs(solution.cost)
                if is_cheaper and not core(rival).violations:
                    return rival
        return solution

    def refine(
        self, enough: float = 1.0, settled: float = 0.0, familiar_dofs: float = 0.0
    ) -> Adaptation:
        """Refine until the tolerance is met or the share `enough` of the budget is spent.

        A trusted error below `settled` ends the loop too.
        """
        strategy = self.strategy
        while strategy.directions:
            stopped, error = self._verdict(settled)
            if stopped := stopped or strategy.is_spent(self.grid, self.budget, enough):
                return self._result(stopped)
            sizes = self.plan.sizes
            if sizes.size(*strategy.directions) <= self._latest.noise:
                sizes = _uniform(self.grid)
                error = _TEST * strategy.reducible_error(self.grid, sizes)
            budget = self.budget._replace(max_dofs=min(self.budget.max_dofs, self._affordable()))
            grid, direction, limit = strategy.refined(
                self.grid, sizes, budget, Aim(error, familiar_dofs)
            )
            if limit == "max_dofs" and budget != self.budget:
                limit = "deadline"
            if grid is None or (limit == "deadline" and FULL * grid.dofs < self.grid.dofs):
                return self._result(limit or "resolution")
            if limit == "max_dofs":
                enough = min(enough, FULL)
            self.cycle(grid, self.plan, direction)
        return self._result("none")

    def _tolerance(self) -> float:
        return self.strategy.tolerance_for(self._latest.estimate.value, self._latest.noise)

    def doubt(self) -> str | None:
        if not (self._outcome and self._outcome.is_assessed and self.strategy.directions):
            return UNCONFIRMED
        latest, scan, times = self._latest, self._scan, self.grid.times
        if scan and latest.error <= latest.noise and scan.events(times, self._window, 1):
            return UNSEEN
        return self.belief.doubt(latest, self._tolerance())

    def _verdict(self, settled: float) -> tuple[str | None, float]:
        """Why to stop, if the errors say so, and else the reducible error to aim for."""
        strategy, tolerance = self.strategy, self._tolerance() / self.belief.factor
        error = self.plan.sizes.size(*strategy.directions)
        reducible = strategy.reducible_error(self.grid, self.plan.sizes)
        # What the sampling instants leave of the tolerance; all of it, if they leave too little.
        enough = tolerance - (error - reducible)
        enough = enough if enough > 0.1 * tolerance else tolerance
        is_lucky = self.belief.margin * error > self._tolerance() > 0 and self.belief.passes == 1
        if self.doubt() or (is_lucky and reducible > 0.3 * error):
            if reducible < min(tolerance, 0.03 * error):
                return "resolution", 0.0
            return None, min(_MARGIN * enough, _TEST * reducible)
        if strategy.has_tolerance and self.belief.margin * error <= self._tolerance():
            return "tolerance", 0.0
        if reducible <= max(enough, self._latest.noise):
            return "resolution", 0.0
        return "settled" if reducible < settled else None, _MARGIN * (enough or settled)

    def can_afford(self, grid: SpaceTime) -> bool:
        return grid.dofs <= self._affordable()

    def _affordable(self) -> float:
        """The unknowns of a cycle that, at the last cycle's pace, would end by the deadline."""
        if self._clock.end is None:
            return np.inf
        remaining, last = -_parallel.largest(perf_counter() - self._clock.end), self._history[-1]
        return last.dofs * remaining / _parallel.largest(1.2 * last.seconds)

    def _result(self, stopped: str) -> Adaptation:
        assert self._outcome is not None
        strategy, outcome = self.strategy, self._outcome
        converged = core(outcome.solution).newton.has_converged
        doubt = self.doubt() if converged else "Newton's method had not converged"
        if doubt and stopped == "resolution":
            stopped = "stalled"
        is_default = stopped in Budget._fields and getattr(strategy, stopped) is None
        if stopped in Budget._fields:
            kind = "default budget" if is_default else "budget"
            message = f"Stopped at the {kind} {stopped} = {getattr(self.budget, stopped)}."
        else:
            message = {
                "tolerance": f"Reached the tolerance {strategy.describe_tolerance()}.",
                "deadline": f"Stopped for the deadline of {strategy.deadline} s.",
                "resolution": "Stopped with nothing left to refine.",
                "stalled": "Stopped with nothing left to refine.",
                "settled": "Stopped with a smaller error than the previous step's.",
                "none": "Solved without refinement.",
            }[stopped]
        is_missed = strategy.has_tolerance and stopped not in ("tolerance", "none")
        if is_missed:
            message += f" The tolerance {strategy.describe_tolerance()} was not reached."
        if doubt:
            message += f" The estimate is not trusted: {doubt}."
        if is_missed and is_default:
            warn(f"{message} Pass a larger {stopped}.")
        outcome.trusted = not doubt
        return Adaptation(outcome.solution, stopped, message, not doubt, converged, outcome)


def _goal_term(model: Model, goal: Quantity) -> FrozenForm:
    return model.goal_term(goal) if isinstance(goal, Goal) else model.cost


def _assess(
    solution: Solution,
    goal: Quantity,
    directions: Collection[str],
    scan: Scan | None,
    term: FrozenForm,
) -> Assessment:
    if _goal_term(core(solution).discretisation.model, goal) is not term:
        raise InputError(
            "The deadline put off this estimate, and the goal's data have changed since. Ask for "
            "it before you change them."
        )
    return assess(solution, goal, directions, scan)


def _uniform(grid: SpaceTime) -> Indicators:
    """Errors spread evenly over time and space, for an estimate that points nowhere."""
    steps = np.diff(grid.times)
    cells = {i: steps[i] * m.volumes / m.volumes.sum() for i, m in grid.local_meshes.items()}
    return Indicators(steps, steps, cells)
