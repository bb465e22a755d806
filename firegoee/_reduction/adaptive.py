"""A solve on a basis that is enriched until its estimated error is small enough.

    solve on the basis → correct with the full model → estimate → add the correction to the basis

This is the adaptive POD of Afanasiev and Hinze (Lect. Notes Pure Appl. Math. 216, 2001), driven by
a dual-weighted residual as in MORe DWR (Fischer, Roth, Wick, Chamoin and Fau, arXiv 2304.01140).
No optimal control problem is solved on the whole mesh, not even the first.
"""

from contextlib import nullcontext, suppress

import numpy as np

from firegoee import _clock
from firegoee._errors import SolverError
from firegoee._estimator.secondary import Secondary
from firegoee._faces import core
from firegoee._grid.spacetime import containing
from firegoee._reduction.check import Check
from firegoee._reduction.limits import NodalLimits
from firegoee._reduction.memory import Memory
from firegoee._reduction.request import Request
from firegoee._reduction.schedule import Checked, data_digest, is_forced
from firegoee._reduction.snapshots import enriched
from firegoee._solving.correction import Correction, last_state_error
from firegoee._solving.guess import Guess, Restart
from firegoee._solving.lagged import LaggedFactors
from firegoee._solving.solution import Solution
from firegoee._solving.solve import EarlyTermination, minimise
from firegoee._solving.sweeps import Sweeps
from firegoee._subspace.model import ReducedInitialState, ReducedModel
from firegoee._subspace.projection import Projection

_TOLERANCE = 1e-4  # of the first basis, relative to the state's variation
_TIGHTER = 0.25  # the factor on it, if an enrichment has not helped enough
_HELPS = 0.3  # of the error: what an enrichment should leave at most
_MOST_MODES = 150, 0.15  # in all, and of the unknowns: beyond that a dense block costs too much
_ENRICHMENTS, _EXCHANGES = 8, 12  # in one solve: of the basis, and of the working set for each


def seeded(request: Request, guess: Guess) -> Memory:
    """From the state and the adjoint under the guess's control, and the response to its pulses."""
    full, factors, grid = request.full, LaggedFactors(), request.grid
    full.make_admissible(y := guess.on(full))
    y, space = y.reshape(len(grid.changes), -1), full.batches[0].space
    sweeps = Sweeps(full.model, grid, full.multipliers, full.initial.tested(space.layout)[0])
    sweeps.forwards(y, range(len(y)), factors)
    sweeps.backwards(y, factors)
    snapshots = enriched(None, sweeps.slab, grid.times, y, _TOLERANCE, sweeps.responses(y, factors))
    working = NodalLimits(full, sweeps.slab.stage(y, 0)).nearest()
    return Memory(snapshots, _TOLERANCE, working, np.full((len(working), 2), np.nan), factors)


class AdaptiveBasis:
    """It changes its `memory`, and raises `SolverError` where a basis does not pay."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.enrichments = memory, 0
        self._model: ReducedModel | None = None

    def _projected(self, request: Request) -> ReducedModel:
        """The last one, as far as it still holds."""
        memory, known = self.memory, self._model
        space = request.model.space(request.grid.meshes[0])
        most = int(min(_MOST_MODES[0], _MOST_MODES[1] * space.layout.size))
        if len(memory.snapshots.basis.modes) > most:
            raise SolverError(f"It would need more than {most} modes.")
        projection = known.projection if known else None
        if not (
            projection and projection.space is space and projection.snapshots is memory.snapshots
        ):
            known, projection = None, Projection(space, memory.snapshots, memory.cubatures)
        if not (known and all(map(np.array_equal, known.working, memory.working))):
            known = self._model = ReducedModel(projection, memory.working)
        return known

    def solved(
        self, request: Request, guess: Guess | None, early: EarlyTermination | None = None
    ) -> Solution:
        """On the present basis and working set."""
        model = self._projected(request)
        discretisation = request.discretised(
            model, ReducedInitialState(request.initial, model.projection)
        )
        return minimise(request.problem, discretisation, request.options, guess, early)

    def minimise(
        self, request: Request, guess: Guess | None, early: EarlyTermination | None
    ) -> tuple[Solution, Check | None]:
        """With the check that it has passed, unless the deadline of an `early` end came first."""
        solution, errors, exchanges = self.solved(request, guess, early), [np.inf], 0
        if not core(solution).has_converged:
            return solution, None
        with (
            suppress(*[_clock.Late] * bool(early)),
            _clock.bound_by(early.clock) if early else nullcontext(),
        ):
            while True:
                planned = NodalLimits.of_plan(core(solution))
                self.memory.extremes, tolerances = planned.measured(self.memory.extremes)
                if self._has_exchanged(planned, tolerances):
                    if (exchanges := exchanges + 1) > _EXCHANGES * len(errors):
                        raise SolverError("The limits are active at too many nodes.")
                elif (check := self._checked(request, solution, planned, tolerances)).excess <= 1:
                    return solution, check
                elif len(errors) > _ENRICHMENTS:
                    raise SolverError(f"{_ENRICHMENTS} enrichments left too large an error.")
                else:
                    self._enrich(request, check, is_stalled=check.excess > _HELPS * errors[-1])
                    errors.append(check.excess)
                solution = self.solved(request, Restart(solution))
        return solution, None

    def _has_exchanged(self, planned: NodalLimits, tolerances: np.ndarray) -> bool:
        before = self.memory.working
        self.memory.working = list(planned.extended(before, tolerances))
        return not all(map(np.array_equal, before, self.memory.working))

    def _checked(
        self, request: Request, solution: Solution, planned: NodalLimits, tolerances: np.ndarray
    ) -> Check:
        """Up to the goal's and the step's end; over the whole horizon if that fails, or is due."""
        memory, optimum, times = self.memory, core(solution), request.grid.times
        secondary, whole = Secondary(solution, request.goal), len(times) - 1
        applied, basis = int(containing(times, request.until)) + 1, memory.snapshots.basis
        states = optimum.y.reshape(whole, -1)[:, : len(basis.modes)]

        tolerance = max(
            request.tolerance_for(secondary.taped_goal.value, secondary.noise), secondary.noise
        )

        def checked(count: int, last: Checked | None) -> Check:
            correction = Correction(optimum.discretisation, optimum.y, count, memory.factors)
            check = Check(secondary, correction, last.variation if last else None)
            check.of_limits(planned, tolerances, applied)
            return check

        last, window = memory.checked, max(applied, secondary.ends[1])
        check = near = checked(window, last if window < whole else None)
        if last and window < whole and last.covers(request.model, times, states, basis.component):
            near.of_goal(tolerance, last.unseen.item())
            if is_forced(request.model.space(request.grid.meshes[0])):
                near.of_states(last_state_error(optimum.discretisation, optimum.y, memory.factors))
            if near.excess <= 1:
                return near
        memory.checked, check = None, checked(whole, None) if window < whole else near
        check.of_goal(tolerance, unseen := abs(check.error - near.error))
        if check.excess <= 1:
            data = data_digest(request.model)
            memory.checked = Checked(times, states, check.variation, np.array(unseen), data)
            memory.working = list(planned.pruned(memory.working, tolerances))
        return check

    def _enrich(self, request: Request, check: Check, is_stalled: bool) -> None:
        memory, correction, old = self.memory, check.correction, self.memory.cubatures
        slab, y = correction.on_mesh.slab, correction.corrected
        memory.tolerance *= _TIGHTER if is_stalled else 1
        memory.snapshots = enriched(memory.snapshots, slab, request.grid.times, y, memory.tolerance)
        memory.working = list(map(np.union1d, memory.working, check.limits.nearest()))
        memory.cubatures, self.enrichments = {}, self.enrichments + 1
        try:
            self._projected(request)
        except _clock.Late:  # the old samples serve the new basis too, if less well
            memory.cubatures.update(old | memory.cubatures)
            raise
