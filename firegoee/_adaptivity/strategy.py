"""The settings of the adaptive loop, and its choice of the next grid."""

from dataclasses import dataclass, replace

from firegoee import _checks
from firegoee._adaptivity import prediction
from firegoee._adaptivity.alternating import Alternating, Choice
from firegoee._adaptivity.marking import Marking
from firegoee._adaptivity.splitting import Budget, Instants, Refinement
from firegoee._errors import InputError
from firegoee._estimator.indicators import Indicators
from firegoee._grid.spacetime import SpaceTime, most_dofs

DEFAULT_MAX_DOFS = 20_000
DEFAULT_MAX_TIMES = 257
DEFAULT_RTOL = 1e-2
CROWDED = 0.5  # of the budget; if the starting mesh takes more, little is left to refine with
_ROOM = 4  # times the starting grid's unknowns: a budget that leaves dG(1) room to refine
_DIRECTIONS = {"time": ("time",), "space": ("space",), "both": ("time", "space"), "none": ()}


@dataclass(kw_only=True)
class Strategy:
    """The fields are as the user gave them, but for the parts that complete the paper's rule."""

    refine: str
    tolerance: float | None
    rtol: float | None
    max_dofs: int | None
    max_times: int | None
    deadline: float | None
    mark_time: Marking | None
    mark_space: Marking | None
    choose: Choice | None
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if self.refine not in _DIRECTIONS:
            raise InputError(f'`refine` is {self.refine!r}; use "time", "space", "both" or "none".')
        self.directions, self.keeps_mesh = _DIRECTIONS[self.refine], False
        for name in ("tolerance", "rtol", "deadline", "sample_time"):
            if getattr(self, name) is not None:
                setattr(self, name, _checks.positive(getattr(self, name), name))
        if self.rtol and self.rtol >= 1:
            raise InputError(f"rtol is {self.rtol:g}; give a share below 1, such as 0.01 for 1%.")
        if self.max_dofs is not None:
            most = most_dofs()
            self.max_dofs = _checks.count(self.max_dofs, "max_dofs", most=most)
        if self.max_times is not None:
            self.max_times = _checks.count(self.max_times, "max_times", most=_checks.MAX_TIMES)
        has_limit = self.tolerance or self.max_dofs or self.max_times or self.deadline
        self.relative = self.rtol or (0.0 if has_limit else DEFAULT_RTOL)
        self.has_tolerance = bool(self.tolerance or self.relative)
        given = {name: getattr(self, name) for name in ("mark_time", "mark_space", "choose")}
        given = {name: part for name, part in given.items() if part is not None}
        self._rule = rule = Alternating(**given) if given else None
        self.only_bisects = bool(rule) and not self.has_tolerance  # as in the paper's experiments
        if rule:
            self.mark_time, self.mark_space, self.choose = vars(rule).values()

    def budget(self, start: SpaceTime) -> Budget:
        """The user's budget, completed by defaults where it would not end the loop."""
        for name, given, needed, unit in (
            ("max_dofs", self.max_dofs, start.dofs, "unknowns"),
            ("max_times", self.max_times, len(start.times), "time points"),
        ):
            if given is not None and given < needed:
                raise InputError(
                    f"{name} = {given} is below the starting grid's {needed} {unit}, the goal's "
                    "ends included. Raise the budget or start from a coarser grid."
                )
        if self.max_dofs is not None:
            return Budget(self.max_dofs, self.max_times or _checks.MAX_TIMES)
        if self.refine == "time":
            default = max(DEFAULT_MAX_TIMES, 2 * len(start.times))
            return Budget(_checks.MAX_DOFS, self.max_times or default)
        return Budget(max(DEFAULT_MAX_DOFS, 2 * start.dofs), self.max_times or _checks.MAX_TIMES)

    def for_basis(self, start: SpaceTime) -> "Strategy":
        """A reduced basis needs one mesh. So this `keeps_mesh` and refines time alone, where the
        default budget has hardly any room for more."""
        if self.refine != "both" or self.max_dofs or start.dofs < CROWDED * DEFAULT_MAX_DOFS:
            return self
        strategy = replace(self, refine="time")
        strategy.keeps_mesh = True
        return strategy

    def suits_higher_order(self, start: SpaceTime, is_reduced: bool) -> bool:
        """dG(1) meets a tolerance with far fewer unknowns, but starts from twice as many."""
        has_room = _ROOM * start.dofs <= (self.max_dofs or DEFAULT_MAX_DOFS)
        has_room |= is_reduced and not self.max_dofs
        return self.has_tolerance and "time" in self.directions and has_room

    def tolerance_for(self, value: float, noise: float) -> float:
        """The error that is enough for a goal of this value; zero if none is."""
        is_zero = self.relative and abs(value) <= noise
        relative = noise if is_zero else self.relative * abs(value)
        return max(self.tolerance or 0.0, relative)

    def tolerance_or_default(self, value: float, noise: float) -> float:
        """A reduced basis needs one even where a budget ends the loop."""
        return self.tolerance_for(value, noise) or DEFAULT_RTOL * abs(value)

    def describe_tolerance(self) -> str:
        parts = [f"{self.tolerance:g}"] if self.tolerance else []
        return " or ".join(parts + [f"rtol = {self.relative:g}"] * bool(self.relative))

    def _reducible(self, grid: SpaceTime, sizes: Indicators) -> Indicators:
        return sizes._replace(time=sizes.time * (Instants(grid, self.sample_time).room > 0))

    def reducible_error(self, grid: SpaceTime, sizes: Indicators) -> float:
        return self._reducible(grid, sizes).size(*self.directions)

    def refined(
        self, grid: SpaceTime, sizes: Indicators, budget: Budget, aim: prediction.Aim
    ) -> Refinement:
        instants, sizes = Instants(grid, self.sample_time), self._reducible(grid, sizes)
        if self._rule:
            return self._rule.refined(grid, sizes, self.directions, budget, instants)
        return prediction.refined(grid, sizes, self.directions, budget, instants, aim)

    def is_spent(self, grid: SpaceTime, budget: Budget, share: float) -> str | None:
        """The budget of which the grid uses at least `share`, if that ends the loop."""
        if grid.dofs >= share * budget.max_dofs:
            return "max_dofs"
        if self.refine == "time" and len(grid.times) >= int(share * budget.max_times):
            return "max_times"
        return None
