"""One solve that the adaptive loop asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from firegoee._assembly.fields import Fields
from firegoee._assembly.initial import InitialState
from firegoee._assembly.model import Model
from firegoee._grid.spacetime import SpaceTime
from firegoee._kkt.options import Options
from firegoee._lagrangian.backoff import Backoff
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._problem.goals import Quantity
from firegoee._problem.problem import Problem
from firegoee._solving.guess import Guess
from firegoee._solving.solution import Solution
from firegoee._solving.solve import EarlyTermination, minimise


@dataclass
class Request:
    """Limits must be assured `until` a time. `tolerance_for` takes the goal's value and noise."""

    problem: Problem
    options: Options
    model: Model
    grid: SpaceTime
    initial: InitialState
    applied: Fields | None
    backoff: Backoff | None
    goal: Quantity
    until: float
    tolerance_for: Callable[[float, float], float]

    def discretised(self, model: Model, initial: InitialState) -> Discretisation:
        return Discretisation(model, self.grid, initial, self.applied, self.backoff)

    @cached_property
    def full(self) -> Discretisation:
        return self.discretised(self.model, self.initial)

    def in_full(self, guess: Guess | None, early: EarlyTermination | None = None) -> Solution:
        return minimise(self.problem, self.full, self.options, guess, early)
