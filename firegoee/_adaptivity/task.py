"""What the adaptive loop is asked to do, whatever the initial state."""

from collections.abc import Callable
from dataclasses import dataclass

from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.model import Model, model_of
from firegoee._errors import InputError
from firegoee._faces import core
from firegoee._grid.spacetime import SpaceTime
from firegoee._kkt.options import Options
from firegoee._problem.goals import Goal, Quantity
from firegoee._problem.problem import Problem
from firegoee._reduction.reducer import Reducer, obstacle
from firegoee._reliability.assessment import Assessment, assess
from firegoee._reliability.sampling import Sampler, Samples
from firegoee._solving.guess import Guess
from firegoee._solving.solution import Solution
from firegoee._subspace.model import unreduced


@dataclass
class Task:
    problem: Problem
    goal: Quantity
    strategy: Strategy
    options: Options
    guess: Guess | None
    sampler: Sampler | None = None
    reducer: Reducer | None = None

    def reduce(self, coarsest: SpaceTime) -> None:
        """Solve on a reduced basis from now on, where one can serve."""
        if not (reason := obstacle(model_of(self.problem), coarsest)):
            self.strategy = self.strategy.for_basis(coarsest)
            if "space" in self.strategy.directions:
                reason = 'The mesh is refined as it runs. To keep it, give refine="time".'
        self.reducer = Reducer(reason)

    def _term(self, model: Model) -> FrozenForm:
        return model.goal_term(self.goal) if isinstance(self.goal, Goal) else model.cost

    def samples(self, model: Model, grid: SpaceTime, horizon: float) -> Samples | None:
        term = self._term(model)
        if "time" not in self.strategy.directions:
            return None
        with grid.partition.separately():
            if self.sampler is None or self.sampler.key != (model, term, horizon):
                self.sampler = Sampler(model, term, grid.base.mesh, horizon)
            return self.sampler.over(grid.times[0], grid.times[-1])

    def assessing(self, solution: Solution, samples: Samples | None) -> Callable[[], Assessment]:
        """The assessment, for whenever it is wanted."""
        model = unreduced(core(solution).discretisation.model)
        term = self._term(model)

        def assessed() -> Assessment:
            if self._term(model) is not term:
                raise InputError(
                    "The deadline put off this estimate, and the goal's data have changed since. "
                    "Ask for it before you change them."
                )
            return assess(solution, self.goal, self.strategy.directions, samples)

        return assessed
