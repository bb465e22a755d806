"""The adaptive loop: solve, estimate, mark, refine (the inner loop of the paper's Algorithm 2)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from firegoee._adaptivity import start, stopping
from firegoee._adaptivity.deadline import Deadline, Late
from firegoee._adaptivity.prediction import FULL, Aim
from firegoee._adaptivity.records import Adaptation, Cycle, Outcome, Plan
from firegoee._adaptivity.splitting import Budget, Refinement
from firegoee._adaptivity.stopping import History
from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.fields import Fields
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._errors import InputError, SolverError, warn
from firegoee._estimator.indicators import Indicators
from firegoee._faces import core
from firegoee._grid.partition import ByInterval
from firegoee._grid.spacetime import SpaceTime
from firegoee._kkt.options import Options
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._problem.goals import Goal, Quantity, support
from firegoee._problem.problem import Problem
from firegoee._reliability.assessment import Assessment, assess
from firegoee._reliability.confirmation import UNCONFIRMED, Confirmation
from firegoee._reliability.sampling import Sampler, Samples
from firegoee._solving.guess import Guess, TrajectoryGuess
from firegoee._solving.solution import Solution
from firegoee._solving.solve import minimise

Monitor = Callable[[Cycle], None]

_CHEAPER = 1e-6  # of the cost, by which a second local minimum must beat the first


@dataclass
class Task:
    """What stays the same from one initial state to the next."""

    problem: Problem
    goal: Quantity
    strategy: Strategy
    options: Options
    guess: Guess | None
    sampler: Sampler | None = None

    def samples(self, model: Model, grid: SpaceTime, horizon: float) -> Samples | None:
        term = _goal_term(model, self.goal)
        if "time" not in self.strategy.directions:
            return None
        with grid.partition.separately():
            if self.sampler is None or self.sampler.key != (model, term):
                self.sampler = Sampler(model, term, grid.base.mesh, horizon)
            return self.sampler.over(grid.times[0], grid.times[-1])


class Loop:
    """For one initial state. `applied` is the control before its start.

    `coarsest` is the grid that it was given, with the goal's ends and the data's events.
    """

    def __init__(
        self,
        task: Task,
        model: Model,
        initial: InitialState,
        grid: SpaceTime,
        horizon: float,
        monitors: list[Monitor],
        deadline: Deadline,
        applied: Fields | None = None,
    ) -> None:
        self._task, self._model, self._initial, self._applied = task, model, initial, applied
        self.strategy, self.monitors, self._deadline = task.strategy, monitors, deadline
        self._lap, self._window = perf_counter(), support(task.goal, grid.times)
        self._outcome: Outcome | None = None
        self._cycles: list[Cycle] = []
        self.confirmation, grid = Confirmation(), grid.with_times(self._window)
        self.budget, self._samples = self.strategy.budget(grid), task.samples(model, grid, horizon)
        if "time" in self.strategy.directions:
            grid = start.with_ramps(grid, model, self._window, self.budget)
        if self._samples and not self.strategy.only_bisects:
            grid = start.with_events(grid, self._samples, self._window, self.budget, self.strategy)
        self.coarsest = grid

    def run(self, begin: Callable[["Loop"], Adaptation] | None = None) -> Adaptation:
        """From the coarsest grid, or as `begin` does it."""
        self.confirmation = Confirmation()
        try:
            if begin:
                return begin(self)
            self.cycle(self.coarsest, None)
            return self.refine()
        except Late:
            return self._result("deadline")

    def refine(
        self, enough: float = 1.0, settled: float = 0.0, familiar_dofs: float = 0.0
    ) -> Adaptation:
        """Refine until the tolerance is met or the share `enough` of the budget is spent.

        A trusted error below `settled` ends the loop too.
        """
        while self.strategy.directions:
            stopped, aim = stopping.verdict(
                self.history, self.strategy, not self.objection(), settled
            )
            if stopped := stopped or self.strategy.is_spent(self.grid, self.budget, enough):
                return self._result(stopped)
            grid, direction, limit = self._marked_and_refined(Aim(aim, familiar_dofs))
            if grid is None:
                return self._result(limit or "resolution")
            enough = min(enough, FULL) if limit == "max_dofs" else enough
            self.cycle(grid, self.plan, direction)
        return self._result("none")

    def cycle(self, grid: SpaceTime, previous: Plan | None, refined: str | None = None) -> None:
        """Solve and estimate. `solution`, `grid` and `plan` are then this cycle's."""
        task, is_first = self._task, self._outcome is None
        with self._deadline.binding(not is_first):
            self.solution = solution = self._solved(grid, previous, is_first)
        self.grid, has_converged = core(solution).grid, core(solution).has_converged
        assessing = partial(
            _assess,
            solution,
            task.goal,
            _goal_term(self._model, task.goal),
            self.strategy,
            self._samples,
        )
        self._outcome = outcome = Outcome(
            solution, assessing, [*self._cycles], refined, perf_counter() - self._lap
        )
        may_defer = self._deadline.may_defer_estimate(grid.partition, is_first)
        is_needed = self.strategy.directions or self.monitors or isinstance(task.goal, Goal)
        if not may_defer or (has_converged and is_needed):
            with self._deadline.binding(may_defer):
                self._cycles.append(outcome.cycle)
            if self.strategy.directions and has_converged:
                self.confirmation = self.confirmation.after(outcome.assessment)
            self._lap = perf_counter()
            for monitor in self.monitors:
                monitor(outcome.cycle)
        self.plan = outcome.plan
        if not has_converged:
            raise Late

    def _solved(self, grid: SpaceTime, previous: Plan | None, is_first: bool) -> Solution:
        task = self._task
        discretisation = Discretisation(self._model, grid, self._initial, self._applied)
        solved_from = partial(minimise, task.problem, discretisation, task.options)
        early = (
            self._deadline.early_termination(grid.dofs <= self.coarsest.dofs) if is_first else None
        )
        if previous is None:
            return solved_from(task.guess, early)
        solution = solved_from(
            TrajectoryGuess(previous.times, previous.dofs, previous.fields), early
        )
        # Multistart: a coarse grid, or an earlier step, may have lost the guess's minimum.
        is_settled = len(self._cycles) > 1 and self.confirmation.passes > 1
        if task.guess and not is_settled and not self._model.is_quadratic:
            with suppress(SolverError, Late), self._deadline.binding():
                second = solved_from(task.guess)
                if (
                    second.cost < solution.cost - _CHEAPER * abs(solution.cost)
                    and not core(second).violations
                ):
                    return second
        return solution

    def _marked_and_refined(self, aim: Aim) -> Refinement:
        """The next grid, within the budget and the deadline."""
        strategy, sizes = self.strategy, self.plan.sizes
        if sizes.size(*strategy.directions) <= self.history.latest.noise:
            sizes = _uniform(self.grid)
            aim = aim._replace(error=stopping.TEST * strategy.reducible_error(self.grid, sizes))
        budget = self.budget._replace(max_dofs=min(self.budget.max_dofs, self.affordable_dofs))
        grid, direction, limit = refinement = strategy.refined(self.grid, sizes, budget, aim)
        if limit == "max_dofs" and budget != self.budget:
            is_worthwhile = grid is not None and FULL * grid.dofs >= self.grid.dofs
            return Refinement(grid if is_worthwhile else None, direction, "deadline")
        return refinement

    @property
    def history(self) -> History:
        assert self._outcome is not None
        return History(self.grid, self._outcome.assessment, self.confirmation)

    @property
    def affordable_dofs(self) -> float:
        return self._deadline.affordable_dofs(self.grid.partition, self._cycles[-1])

    def objection(self) -> str | None:
        """Why the last estimate is not trusted, if it is not."""
        if not core(self.solution).has_converged:
            return "Newton's method had not converged"
        if not (self._outcome and self._outcome.is_assessed and self.strategy.directions):
            return UNCONFIRMED
        return stopping.objection(self.history, self.strategy, self._samples, self._window)

    def _result(self, stopped: str) -> Adaptation:
        assert self._outcome is not None
        strategy, outcome, objection = self.strategy, self._outcome, self.objection()
        stopped = "stalled" if objection and stopped == "resolution" else stopped
        message = stopping.message(stopped, strategy, self.budget, objection)
        if (
            strategy.has_tolerance
            and stopped in Budget._fields
            and getattr(strategy, stopped) is None
        ):
            warn(f"{message} Pass a larger {stopped}.")
        outcome.trusted, has_converged = not objection, core(outcome.solution).has_converged
        return Adaptation(outcome.solution, stopped, message, not objection, has_converged, outcome)


def _goal_term(model: Model, goal: Quantity) -> FrozenForm:
    return model.goal_term(goal) if isinstance(goal, Goal) else model.cost


def _assess(
    solution: Solution,
    goal: Quantity,
    term: FrozenForm,
    strategy: Strategy,
    samples: Samples | None,
) -> Assessment:
    if _goal_term(core(solution).discretisation.model, goal) is not term:
        raise InputError(
            "The deadline put off this estimate, and the goal's data have changed since. Ask for "
            "it before you change them."
        )
    return assess(solution, goal, strategy.directions, samples)


def _uniform(grid: SpaceTime) -> Indicators:
    """Errors spread evenly over time and space, for an estimate that points nowhere."""
    steps = np.diff(grid.times)
    cells = {i: steps[i] * m.volumes / m.volumes.sum() for i, m in grid.local_meshes.items()}
    return Indicators(steps, steps, ByInterval(cells))
