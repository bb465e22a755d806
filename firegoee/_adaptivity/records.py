"""What the adaptive loop leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from time import perf_counter
from typing import NamedTuple

import numpy as np

from firegoee._adaptivity.goals import Target
from firegoee._assembly.fields import Fields
from firegoee._estimator.estimate import Estimate
from firegoee._estimator.indicators import Indicators
from firegoee._faces import Face, core
from firegoee._grid.partition import ByInterval
from firegoee._grid.spacetime import SpaceTime
from firegoee._limits.check import Limit, LimitCheck
from firegoee._limits.indicators import LimitErrors, limit_errors
from firegoee._limits.tightening import Caution
from firegoee._reduction.memory import Arrays
from firegoee._reduction.record import Reduction
from firegoee._reliability.assessment import Assessment
from firegoee._solving.solution import Solution
from firegoee._solving.violations import Violation


@dataclass(frozen=True)
class Cycle:
    """One solve and estimate of the adaptive loop.

    Attributes
    ----------
    times, dofs : int
        The grid's time points and unknowns.
    cost, value, time_error, space_error, reduction_error : float
        The solution's cost, and the goal with its estimated errors.
    refined : str or None
        What made this grid: "time", "space" or "both".
    newton_iterations, linear_iterations, seconds
        What the cycle took.
    """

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
    reduction_error: float = 0.0


class Plan(NamedTuple):
    """A solved grid as plain arrays: all that a later solve or a saved run needs of it."""

    times: np.ndarray
    dofs: np.ndarray  # of each interval
    fields: ByInterval[Fields]
    indicators: Indicators
    sizes: Indicators  # what refinement goes by: the indicators' sizes, and the risks
    trusted: bool = False  # whether the estimate is, whatever the limits do
    aim: float = 0.0  # the sum of `sizes` that the next step's grid is made for, if any
    caution: Caution | None = None
    memory: Arrays | None = None  # of a reduced controller
    is_feasible: bool = True  # whether it meets the limits that it was given

    def on(self, intervals: range) -> "Plan":
        """With these intervals, from whichever rank has them."""
        return self._replace(
            fields=self.fields.on(intervals),
            indicators=self.indicators.on(intervals),
            sizes=self.sizes.on(intervals),
        )

    def at(self, times: np.ndarray) -> "Plan":
        """Moved to these times. If they are fewer, the last intervals go."""
        count = len(times) - 1

        def cut(errors: Indicators) -> Indicators:
            return Indicators(errors.time[:count], errors.space[:count], errors.cells.before(count))

        return self._replace(
            times=times,
            dofs=self.dofs[:count],
            fields=self.fields.before(count),
            indicators=cut(self.indicators),
            sizes=cut(self.sizes),
        )

    def grid(self, family: SpaceTime) -> SpaceTime:
        return family.derived(self.times, {i: part.mesh for i, part in self.fields.items()})


class Outcome:
    """The core of an `Adaptation`: a solved grid, whose assessment can wait until it is wanted.

    `earlier` are the cycles before it. `check` is that of its limits, once it is made.
    """

    def __init__(
        self,
        solution: Solution,
        assess: Callable[[], Assessment],
        earlier: list[Cycle],
        refined: str | None,
        seconds: float,
        reduction: Reduction | None = None,
    ) -> None:
        self.reduction = reduction
        self.memory: Arrays | None = None
        self.solution, self._assess, self.earlier = solution, assess, earlier
        self._refined, self._seconds = refined, seconds
        self.trusted = self.is_assessed = False
        self.check: LimitCheck | None = None
        self.limit_errors: LimitErrors | None = None
        self.caution: Caution | None = None
        self.next_step: Target | None = None

    def check_limits(self, extremes: np.ndarray) -> None:
        began, self.check = perf_counter(), LimitCheck(core(self.solution), extremes)
        self.limit_errors = limit_errors(self.check)
        self._seconds += perf_counter() - began

    @property
    def violations(self) -> list[Violation]:
        """The plan's, but for those that only its grid has: the exact model keeps these limits."""
        limits = self.check.limits() if self.check else {}
        assured = [name for name, each in limits.items() if each.assured]
        return [each for each in core(self.solution).violations if each.name not in assured]

    @cached_property
    def assessment(self) -> Assessment:
        began, assessment = perf_counter(), self._assess()
        self._seconds += perf_counter() - began
        self.is_assessed = True
        return assessment

    @cached_property
    def cycle(self) -> Cycle:
        solution, estimate = self.solution, self.assessment.estimate
        return Cycle(
            len(solution.grid.times),
            solution.grid.dofs,
            solution.cost,
            estimate.value,
            estimate.time_error,
            estimate.space_error,
            self._refined,
            solution.stats.newton_iterations,
            solution.stats.linear_iterations,
            self._seconds,
            estimate.reduction_error,
        )

    @property
    def plan(self) -> Plan:
        """Its errors are zero until it is assessed."""
        grid, fields = core(self.solution).grid, core(self.solution).fields
        if self.is_assessed:
            errors = core(self.assessment.estimate), self.assessment.sizes
        else:
            nothing = Indicators.of(core(self.solution).discretisation)
            errors = nothing, nothing
        sizes, aim = self.next_step or (errors[1], 0.0)
        return Plan(
            grid.times,
            grid.interval_dofs,
            fields,
            errors[0],
            sizes,
            self.trusted,
            aim,
            self.caution,
            self.memory,
            core(self.solution).is_feasible,
        )


@dataclass(frozen=True, repr=False)
class Adaptation(Face[Outcome]):
    """The outcome of `adapt`, or of a controller's step.

    Attributes
    ----------
    solution : Solution
        On the last grid that was solved.
    estimate : Estimate
        Its error in the goal.
    stopped : str
        "tolerance", "max_dofs", "max_times" or "deadline", if that came first; "resolution" if
        nothing is left to refine, or "stalled" if the estimate is then not trusted; "settled" if
        a warm step is more accurate than the last; "limit" if no finer grid would help a limit
        that is not assured; "mesh" if only a mesh that a reduced basis keeps misses the tolerance;
        or "none" if no refinement was asked for.
    trusted : bool
        Whether the estimate has passed the reliability checks, and all limits are assured.
    limits : dict of Limit
        For each hard constraint, by name.
    reduction : Reduction or None
        With `reduced=True`, the basis that the step was solved on, or why it was solved in full.
    converged : bool
        False if a controller's deadline ended Newton's method.
    message : str
        All that, in words.
    history : list of Cycle
        One for each grid.

    Examples
    --------
    >>> result = fg.adapt(problem, fg.Grid(mesh, [0, 1, 2]), fg.FullCost(), max_dofs=200)
    >>> result.stopped, result.history[-1].dofs <= 200
    ('max_dofs', True)
    """

    solution: Solution
    stopped: str
    message: str
    trusted: bool
    converged: bool
    _core: Outcome = field(compare=False)

    @property
    def estimate(self) -> Estimate:
        return self._core.assessment.estimate

    @property
    def limits(self) -> dict[str, Limit]:
        return self._core.check.limits() if self._core.check else {}

    @property
    def reduction(self) -> Reduction | None:
        return self._core.reduction

    @cached_property
    def history(self) -> list[Cycle]:
        return [*self._core.earlier, self._core.cycle]

    def __repr__(self) -> str:
        return f"<Adaptation: {self.estimate} on {self.solution.grid}. {self.message}>"
