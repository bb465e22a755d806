"""Solve, estimate, mark, refine."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

from firegoee import _parallel
from firegoee._adaptivity.marking import Doerfler, Marking, Maximum
from firegoee._adaptivity.refinement import Budget, Indicators
from firegoee._adaptivity.strategy import Choice, Strategy, larger_error
from firegoee._estimator.estimate import Estimate, estimate
from firegoee._grid.grid import Grid, check_grid
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.jumps import InitialState
from firegoee._lagrangian.model import Model, model_of
from firegoee._problem.goals import Goal, Quantity, check_goal
from firegoee._problem.problem import Problem
from firegoee._solvers.options import Options
from firegoee._solvers.solution import Solution, Values
from firegoee._solvers.solve import minimise, transferred

MARK_TIME, MARK_SPACE = Doerfler(), Maximum()


@dataclass(frozen=True)
class Cycle:
    """One solve and estimate. `refined` is what made its grid: "time", "space" or None."""

    times: int
    dofs: int
    cost: float
    value: float
    time_error: float
    space_error: float
    refined: str | None
    newton_iterations: int
    linear_iterations: int
    seconds: float


@dataclass(frozen=True, repr=False)
class Adaptation:
    """The last solved grid's `solution` and `estimate`, and one `Cycle` per grid.

    `stopped` is "tolerance", "max_dofs", "max_times", "deadline", "resolution" (nothing is left
    to refine), "settled" (a warm step is more accurate than the last) or "none" (no refinement
    was asked for). `message` says it in words.
    """

    solution: Solution
    estimate: Estimate
    history: list[Cycle]
    stopped: str
    message: str

    def __repr__(self) -> str:
        return f"<Adaptation: {self.estimate} on {self.solution.grid}. {self.message}>"


class Plan(NamedTuple):
    """A solved grid as plain arrays: all that a later solve or a saved run needs of it."""

    grid: Grid
    values: Mapping[int, Values]
    indicators: Indicators

    @classmethod
    def of(cls, solution: Solution, estimate: Estimate) -> "Plan":
        indicators = Indicators(
            estimate.time_indicators, estimate.space_indicators, estimate._cells
        )
        return cls(solution.grid, solution._values, indicators)


class Loop:
    """The adaptive loop for one initial state."""

    def __init__(
        self,
        model: Model,
        initial: InitialState,
        goal: Quantity,
        strategy: Strategy,
        budget: Budget,
        options: Options,
        monitor: Callable[[Cycle], None] | None,
    ) -> None:
        self._model, self._initial, self._goal = model, initial, goal
        self._strategy, self._budget, self._options = strategy, budget, options
        self._monitor = monitor
        self._began = self._lap = perf_counter()
        self._history: list[Cycle] = []
        if isinstance(goal, Goal):
            model.goal_term(goal)  # a faulty integrand must fail before the first solve

    def cycle(self, grid: Grid, guess: Plan | None, refined: str | None = None) -> Plan:
        discretisation = Discretisation(self._model, grid, self._initial)
        start = None if guess is None else transferred(guess.grid, guess.values, discretisation)
        self._solution = solution = minimise(discretisation, self._options, start)
        self._estimate = result = estimate(solution, self._goal)
        self._lap, began = perf_counter(), self._lap
        cycle = Cycle(
            len(grid.times),
            solution.grid.dofs,
            solution.cost,
            result.value,
            result.time_error,
            result.space_error,
            refined,
            solution.stats.newton_iterations,
            solution.stats.linear_iterations,
            self._lap - began,
        )
        self._history.append(cycle)
        if self._monitor:
            self._monitor(cycle)
        return Plan.of(solution, result)

    def has_time_for(self, grid: Grid) -> bool:
        """Whether a cycle on the grid, at the last cycle's pace, would end by the deadline."""
        deadline, last = self._strategy.deadline, self._history[-1]
        if deadline is None:
            return True
        expected = 1.2 * last.seconds * max(grid.dofs / last.dofs, 1)
        return _parallel.largest(perf_counter() - self._began + expected) <= deadline

    def refine(self, plan: Plan, enough: float = 1.0, settled: float = 0.0) -> Adaptation:
        """Refine until the tolerance is met or the share `enough` of the budget is spent.

        Without a tolerance, an error below `settled` ends the loop too.
        """
        strategy, budget = self._strategy, self._budget
        while True:
            if not strategy.directions:
                return self._result("none")
            if strategy.is_accurate(plan.indicators):
                return self._result("tolerance" if strategy.tolerance else "resolution")
            if spent := strategy.is_spent(plan.grid, budget, enough):
                return self._result(spent)
            if strategy.reducible_error(plan.grid, plan.indicators) < (
                strategy.tolerance or settled
            ):
                return self._result("resolution" if strategy.tolerance else "settled")
            (grid, limit), direction = strategy.refined(plan.grid, plan.indicators, budget)
            if grid is None:
                return self._result(limit or "resolution")
            if not self.has_time_for(grid):
                return self._result("deadline")
            if limit == "max_dofs":
                enough = min(enough, 0.9)  # the last few unknowns are not worth another solve
            plan = self.cycle(grid, plan, direction)

    def _result(self, stopped: str) -> Adaptation:
        strategy = self._strategy
        is_default = stopped in Budget._fields and getattr(strategy, stopped) is None
        if stopped in Budget._fields:
            kind = "default budget" if is_default else "budget"
            message = f"Stopped at the {kind} {stopped} = {getattr(self._budget, stopped)}."
        else:
            message = {
                "tolerance": f"Reached the tolerance {strategy.tolerance}.",
                "deadline": f"Stopped for the deadline of {strategy.deadline} s.",
                "resolution": "Stopped with nothing left to refine.",
                "settled": "Stopped with a smaller error than the previous step's.",
                "none": "Solved without refinement.",
            }[stopped]
        if strategy.tolerance and stopped not in ("tolerance", "none"):
            message += f" The tolerance {strategy.tolerance:g} was not reached."
            if is_default:
                warnings.warn(f"{message} Pass a larger {stopped}.", stacklevel=4)
        return Adaptation(self._solution, self._estimate, self._history, stopped, message)


def adapt(
    problem: Problem,
    grid: Grid,
    goal: Quantity,
    *,
    refine: str = "both",
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_times: int | None = None,
    deadline: float | None = None,
    mark_time: Marking = MARK_TIME,
    mark_space: Marking = MARK_SPACE,
    choose: Choice = larger_error,
    monitor: Callable[[Cycle], None] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Adaptation:
    """Refine the grid for the goal until a tolerance, budget or deadline is reached.

    Parameters
    ----------
    refine
        "time", "space", "both" or "none".
    tolerance
        On the estimated error in the refined directions, summed in size over the intervals.
    max_dofs, max_times
        Ceilings on `Grid.dofs` and on the number of time points.
    deadline
        Seconds. No cycle starts that is expected to end later; the first always runs.
    mark_time, mark_space
        Map the sizes of the indicators to a boolean mask of what to refine.
    choose
        For "both": maps the sizes of the time and space errors to "time" or "space".
    monitor
        Called with each `Cycle`.
    """
    strategy = Strategy(
        refine, tolerance, max_dofs, max_times, deadline, mark_time, mark_space, choose
    )
    model = model_of(problem)
    check_grid(grid)
    check_goal(goal)
    grid = grid._for_components(problem._symbols.components).with_times(goal._support(grid.times))
    options = Options(solver_parameters, options_prefix)
    initial = model.initial_state(problem._initial)
    loop = Loop(model, initial, goal, strategy, strategy.budget(grid), options, monitor)
    return loop.refine(loop.cycle(grid, None))
