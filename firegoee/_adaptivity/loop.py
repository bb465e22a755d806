"""The adaptive loop: solve, estimate, mark, refine (the inner loop of the paper's Algorithm 2)."""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

from firegoee._adaptivity import start, stopping
from firegoee._adaptivity.deadline import Deadline, Late
from firegoee._adaptivity.goals import Goals, Target
from firegoee._adaptivity.prediction import FULL, Aim
from firegoee._adaptivity.records import Adaptation, Cycle, Outcome, Plan
from firegoee._adaptivity.splitting import Budget, Refinement
from firegoee._adaptivity.stopping import History
from firegoee._adaptivity.task import Task
from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._errors import SolverError, warn
from firegoee._faces import core
from firegoee._grid.spacetime import SpaceTime
from firegoee._limits.check import LimitCheck, checked_constraints
from firegoee._limits.tightening import Caution, Tightening
from firegoee._problem.goals import Goal, support, time_resolution
from firegoee._reduction.record import Reduction
from firegoee._reduction.request import Request
from firegoee._reliability.confirmation import UNCONFIRMED, Confirmation
from firegoee._solving.guess import Restart, TrajectoryGuess
from firegoee._solving.solution import Solution

Monitor = Callable[[Cycle], None]

_FELT = 0.2  # of the goal's error: a back-off that costs more is worth refining for
_CHEAPER = 1e-6  # of the cost, by which a second local minimum must beat the first


class Loop:
    """For one initial state. `applied` is the control before its start.

    A controller gives `tau`, for which the limits must be assured, and the last step's `caution`.
    `coarsest` is the grid that it was given, with the goal's ends, the constraints' instants and
    the data's events.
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
        tau: float | None = None,
        caution: Caution | None = None,
    ) -> None:
        self._task, self._model, self._initial, self._applied = task, model, initial, applied
        self.strategy, self.monitors, self._deadline = task.strategy, monitors, deadline
        self._lap, self._window = perf_counter(), support(task.goal, grid.times)
        self._is_step = bool(tau)
        instants = grid.covered(model.problem.instants)
        whole = self._window[0], max([self._window[1], *instants])
        self._assured = (grid.times[0], grid.times[0] + tau) if tau else whole
        self._tightening = None
        checked = checked_constraints(model, grid.times, self._assured, self._is_step)
        if self.strategy.directions and checked:
            self._tightening = Tightening(model, grid.times, self._assured, self._is_step, caution)
        self._violations: list[float] = []  # each grid's worst
        self._outcome: Outcome | None = None
        self._cycles: list[Cycle] = []
        self.confirmation = Confirmation()
        grid = grid.with_times([*self._window, *instants])
        self.budget, self._samples = self.strategy.budget(grid), task.samples(model, grid, horizon)
        if "time" in self.strategy.directions:
            grid = start.with_ramps(grid, model, self._window, self.budget)
            if self._tightening and not self.strategy.sample_time:
                grid = start.with_middle(grid, self._window, self.budget)
        if self._samples and not self.strategy.only_bisects:
            window = self._window[0], max(self._window[1], self._assured[1])
            grid = start.with_events(grid, self._samples, window, self.budget, self.strategy)
        self.coarsest = self.grid = grid

    def run(self, begin: Callable[["Loop"], Adaptation] | None = None) -> Adaptation:
        """From the coarsest grid, or as `begin` does it."""
        self.confirmation, self._violations = Confirmation(), []
        try:
            if begin:
                return begin(self)
            self.cycle(self.coarsest, None)
            return self.refine()
        except Late:
            return self._result("deadline")

    def last_resort(self, error: SolverError) -> Adaptation:
        """After a failure on a finer grid: the last plan that was assessed, untrusted."""
        if not (self._outcome and self._outcome.is_assessed):
            raise error
        warn(f"At t = {self.grid.times[0]:g}, on a finer grid: {error} Using the coarser plan.")
        self.confirmation = Confirmation()
        return self._result("stalled")

    def refine(
        self,
        enough: float = 1.0,
        settled: float = 0.0,
        familiar_dofs: float = 0.0,
        share: float = 1.0,
    ) -> Adaptation:
        """Refine until the tolerance is met or the share `enough` of the budget is spent.

        A trusted error below `settled` ends the loop too. It aims at a `share` of what would do.
        """
        while self.strategy.directions:
            if self._has_moved_limits(Tightening.must_yield):
                continue
            verdict = stopping.verdict(self.history, self.strategy, not self.objection(), settled)
            for_limits = self._limits_need_refinement()
            stopped = None if for_limits else verdict.stopped
            if not stopped and stopping.is_infeasible(self._violations, self._is_step):
                stopped = "limit"
            if not (stopped := stopped or self.strategy.is_spent(self.grid, self.budget, enough)):
                aim = None if verdict.stopped else share * verdict.aim
                target = self._goals().of_next_cycle(aim, for_limits)
                grid, direction, limit = self._marked_and_refined(target, familiar_dofs)
                if grid is not None:
                    enough = min(enough, FULL) if limit == "max_dofs" else enough
                    self.cycle(grid, self.plan, direction)
                    continue
                stopped = limit or "resolution"
            if not self._has_moved_limits(Tightening.is_due):
                return self._result(stopped, verdict.stopped == "tolerance")
        return self._result("none")

    def _goals(self) -> Goals:
        assert self._outcome is not None
        return Goals(self.history, self.strategy, self._outcome.limit_errors)

    def _limits_need_refinement(self) -> bool:
        check = self._outcome and self._outcome.check
        is_needed = check and self._tightening and self._tightening.needs_refinement(check)
        return bool(is_needed and self._goals().can_serve_limits)

    def _has_moved_limits(self, is_due: Callable[[Tightening, LimitCheck], bool]) -> bool:
        """If that is due, solve again on the same grid. It is no test of the estimate."""
        check, confirmation = self._outcome and self._outcome.check, self.confirmation
        if not (check and self._tightening and is_due(self._tightening, check)):
            return False
        self._tightening.tighten(check)
        self.cycle(self.grid, self.plan)
        self.confirmation = confirmation
        return True

    def cycle(self, grid: SpaceTime, previous: Plan | None, refined: str | None = None) -> None:
        """Solve and estimate. `solution`, `grid` and `plan` are then this cycle's."""
        task, is_first = self._task, self._outcome is None
        is_new = is_first or grid is not self.grid
        if is_new and self._tightening and self._outcome and self._outcome.check:
            latest = self._outcome.assessment
            is_felt = abs(latest.of_backoff) > _FELT * latest.error
            will_fall = is_felt or self._limits_need_refinement()
            self._tightening.loosen(self._outcome.check, will_fall)
        with self._deadline.binding(not is_first):
            solution, reduction = self._solved(grid, previous, is_first)
        self.solution, self.grid = solution, core(solution).grid
        has_converged = core(solution).has_converged and not (reduction and reduction.is_unchecked)
        assessing = task.assessing(solution, self._samples)
        self._outcome = outcome = Outcome(
            solution, assessing, [*self._cycles], refined, perf_counter() - self._lap, reduction
        )
        may_defer = self._deadline.may_defer_estimate(grid.partition, is_first)
        is_needed = self.strategy.directions or self.monitors or isinstance(task.goal, Goal)
        if not may_defer or (has_converged and is_needed):
            with self._deadline.binding(may_defer):
                if self._tightening and has_converged:
                    outcome.check_limits(self._tightening.extremes)
                self._cycles.append(outcome.cycle)
            if self.strategy.directions and has_converged:
                latest = outcome.assessment
                self.confirmation = self.confirmation.after(
                    latest, self.strategy.tolerance_for(latest.estimate.value, latest.noise)
                )
            self._lap = perf_counter()
            for monitor in self.monitors:
                monitor(outcome.cycle)
        check = outcome.check
        worst = max(
            (check.borne_out(v) if check else v.amount for v in outcome.violations), default=0
        )
        self._violations[len(self._violations) - (not is_new) :] = [worst]
        self.plan = outcome.plan
        if not has_converged:
            raise Late

    def _solved(
        self, grid: SpaceTime, previous: Plan | None, is_first: bool
    ) -> tuple[Solution, Reduction | None]:
        task, reducer = self._task, self._task.reducer
        request = Request(
            task.problem,
            task.options,
            self._model,
            grid,
            self._initial,
            self._applied,
            self._tightening.backoff if self._tightening else None,
            task.goal,
            self._assured[1],
            self.strategy.tolerance_or_default,
        )

        def solved_from(*start: Any) -> tuple[Solution, Reduction | None]:
            return reducer.minimise(request, *start) if reducer else (request.in_full(*start), None)

        early = (
            self._deadline.early_termination(grid.dofs <= self.coarsest.dofs) if is_first else None
        )
        if previous is None:
            return solved_from(task.guess, early)
        if not is_first and grid is self.grid:
            return solved_from(Restart(self.solution))
        solution, _ = first = solved_from(
            TrajectoryGuess(previous.times, previous.dofs, previous.fields, previous.is_feasible),
            early,
        )
        # Multistart: a coarse grid, or an earlier step, may have lost the guess's minimum.
        is_settled = len(self._cycles) > 1 and self.confirmation.passes > 1
        if task.guess and not is_settled and not self._model.is_quadratic:
            with suppress(SolverError, Late), self._deadline.binding():
                second = (
                    reducer.trial(request, task.guess) if reducer else request.in_full(task.guess)
                )
                if (
                    second.cost < solution.cost - _CHEAPER * abs(solution.cost)
                    and not core(second).violations
                ):
                    return solved_from(Restart(second)) if reducer else (second, None)
        return first

    def _marked_and_refined(self, target: Target, familiar_dofs: float) -> Refinement:
        """The next grid, within the budget and the deadline."""
        strategy, sizes, aim = self.strategy, target.sizes, Aim(target.error, familiar_dofs)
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
        if self._outcome and self._outcome.reduction and self._outcome.reduction.is_unchecked:
            return "the reduced basis had not passed its check"
        if not (self._outcome and self._outcome.is_assessed and self.strategy.directions):
            return UNCONFIRMED
        return stopping.objection(self.history, self.strategy, self._samples, self._window)

    def _objections_to_limits(self) -> list[str]:
        """One for each that is not assured."""
        assert self._outcome is not None
        optimum, check = core(self.solution), self._outcome.check
        if self._tightening and not check:
            return ["the deadline left no time for the check"]
        checked = check.limits() if check else {}
        end = self._assured[1] + time_resolution(self.grid.times)
        missed = [
            str(each) for each in optimum.violations if each.name not in checked and each.t <= end
        ]
        return (check.objections() if check else []) + missed * bool(self.strategy.directions)

    def _result(self, stopped: str, is_met: bool = False) -> Adaptation:
        assert self._outcome is not None
        strategy, outcome, objection = self.strategy, self._outcome, self.objection()
        of_limits = self._objections_to_limits()
        if stopped in ("tolerance", "resolution", "settled") and (objection or of_limits):
            stopped = "stalled" if objection else "limit"
        stopped = "tolerance" if is_met and not of_limits else stopped
        if is_met and stopping.misses_for_mesh(outcome.assessment, strategy):
            stopped, is_met = "mesh" if stopped == "tolerance" else stopped, False
        message = stopping.message(stopped, strategy, self.budget, is_met, objection, of_limits)
        if stopped == "max_dofs" and "space" in strategy.directions:
            message += stopping.crowding(self.grid, self.coarsest, self.budget)
        if (
            strategy.has_tolerance
            and stopped in Budget._fields
            and getattr(strategy, stopped) is None
        ):
            warn(f"{message} Pass a larger {stopped}.")
        if stopped == "mesh":
            warn(message)
        outcome.trusted, has_converged = not objection, core(outcome.solution).has_converged
        outcome.caution = self._tightening.caution(outcome.check) if self._tightening else None
        if reducer := self._task.reducer:
            outcome.memory = reducer.end_step()
        if self._is_step and strategy.directions and outcome.is_assessed:
            outcome.next_step = self._goals().of_next_step()
        is_trusted = not (objection or of_limits)
        return Adaptation(outcome.solution, stopped, message, is_trusted, has_converged, outcome)
