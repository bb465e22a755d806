"""Which solves of a controller go on a reduced basis, and why the others do not."""

import numpy as np

from firegoee._assembly.model import Model
from firegoee._errors import InputError, SolverError
from firegoee._faces import core
from firegoee._grid.spacetime import SpaceTime
from firegoee._problem.problem import Problem
from firegoee._reduction.adaptive import AdaptiveBasis, seeded
from firegoee._reduction.memory import Arrays, Memory
from firegoee._reduction.record import Reduction
from firegoee._reduction.request import Request
from firegoee._solving.guess import Guess
from firegoee._solving.solution import Solution
from firegoee._solving.solve import EarlyTermination

# Unknowns of a state, below which sparse matrices cost less than dense ones; and the same for a
# linear-quadratic problem, whose factors last from step to step.
_FEWEST = 400, 2000
_LONGEST_PAUSE = 32  # steps
# Work, in full steps: a share that is the same on any mesh, and one times the ratio of modes to
# unknowns. It is counted and not timed, so that a run can be repeated.
_OF_STEP, _OF_ENRICHMENT = (0.02, 6), (0.3, 60)
_MOST_DEBT = 10  # of that work, beyond what the steps have saved: enough for a cold start


def obstacle(model: Model, grid: SpaceTime) -> str | None:
    """Why no basis is tried for this problem, if none is."""
    if grid.kind.is_field:
        return "A field control can move the state in too many ways for a basis."
    if model.floating:
        return "The modes of a pressure need not be stable beside those of the velocity."
    if grid.interval_dofs[0] < _FEWEST[model.is_quadratic] * grid.scheme.stages:
        return "The mesh is too small to gain from a basis."
    if grid.partition.is_spread:
        return "Under MPI, the ranks share the full problem."
    if len(set(grid.meshes.values())) > 1:
        return "A basis needs the same mesh on all intervals."
    return None


class Reducer:
    """After a basis has failed, steps are solved in full before the next is tried: as many as its
    debt, which is the work that it took and did not save, and twice that with each new failure."""

    def __init__(self, obstacle: str | None) -> None:
        self.obstacle = obstacle
        self.adopt(None)

    def adopt(self, arrays: Arrays | None) -> None:
        """Continue from what `end_step` returned, or begin anew."""
        arrays = arrays or {"counts": np.zeros(3)}
        self._failures, self._pause, self._debt = arrays["counts"].tolist()
        self._basis = AdaptiveBasis(Memory.of(arrays)) if "tolerance" in arrays else None
        self._reason = ""
        self._problem: Problem | None = None  # a controller may be given another

    def begin_step(self) -> None:
        self._pause, self._reason = max(self._pause - 1, 0), "An earlier basis did not pay."
        if self._basis:
            self._basis.enrichments = 0
        if self._debt > _MOST_DEBT:
            self._give_up("Enriching it takes more work than it saves.")

    def end_step(self) -> Arrays:
        """Returns all that the next step needs."""
        if basis := self._basis:
            shares = [1, np.divide(*basis.memory.snapshots.basis.modes.shape)]
            work = np.dot(shares, _OF_STEP) + basis.enrichments * np.dot(shares, _OF_ENRICHMENT)
            self._debt = max(self._debt + work - 1, 0)
            self._failures *= self._debt > 0
        counts = np.array([self._failures, self._pause, self._debt], dtype=float)
        return (basis.memory.arrays() if basis else {}) | {"counts": counts}

    def _give_up(self, cause: str) -> None:
        self._pause = min(2**self._failures * max(round(self._debt), 1), _LONGEST_PAUSE)
        self._basis, self._debt = None, 0
        self._failures += self._pause < _LONGEST_PAUSE
        self._reason = f"A basis does not pay. {cause}"

    def _why_in_full(self, request: Request) -> str | None:
        reason = self.obstacle or obstacle(request.model, request.grid)
        return reason or (self._reason if self._pause else None)

    def minimise(
        self, request: Request, guess: Guess | None, early: EarlyTermination | None = None
    ) -> tuple[Solution, Reduction]:
        if self._problem not in (None, request.problem):
            self.adopt(None)
        self._problem, failure = request.problem, None
        if not self._why_in_full(request):
            try:
                return self._reduced(request, guess or Guess(), early)
            except (SolverError, InputError) as error:
                failure = str(error)
        solution = request.in_full(guess, early)  # if that fails too, the basis is not at fault
        if failure is not None:
            self._give_up(failure)
        return solution, Reduction(0, 0, 0, None, {}, self._why_in_full(request))

    def _reduced(
        self, request: Request, guess: Guess, early: EarlyTermination | None
    ) -> tuple[Solution, Reduction]:
        basis = self._basis = self._basis or AdaptiveBasis(seeded(request, guess))
        solution, check = basis.minimise(request, guess, early)
        model, grid = core(solution).discretisation.model, request.grid
        names = (each.name for each in model.problem.constraints)
        return solution, Reduction(
            model.layout(grid.meshes[0]).size,
            model.cells(grid.meshes[0]),
            basis.enrichments,
            float(grid.times[check.correction.count]) if check else None,
            dict(zip(names, check.limit_errors, strict=True)) if check else {},
        )

    def trial(self, request: Request, guess: Guess) -> Solution:
        """From another start, and unchecked, to see whether that leads to a lower cost."""
        if self._basis and not self._why_in_full(request):
            return self._basis.solved(request, guess)
        return request.in_full(guess)
