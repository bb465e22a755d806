"""When the adaptive loop stops, and what it says then: pure functions of its history."""

from typing import NamedTuple

from firegoee._adaptivity.splitting import Budget
from firegoee._adaptivity.strategy import CROWDED, Strategy
from firegoee._grid.spacetime import SpaceTime
from firegoee._reduction.check import SHARE
from firegoee._reliability.assessment import Assessment
from firegoee._reliability.confirmation import Confirmation
from firegoee._reliability.oscillation import OSCILLATION
from firegoee._reliability.sampling import Samples

AIM = 0.85  # of the error that is enough, so that the next cycle is the last
TEST = 0.6  # an estimate that is not trusted is refined to this share of itself
_LEFT = 0.1  # of the tolerance; if the sampling instants leave less, the rest gets all of it
_WORTH_TESTING = 0.3  # of the error must be reducible, for a second test to show anything
_NOTHING_LEFT = 0.03  # of the error; if less is reducible, refinement has ended
_PATIENCE = 3, 1  # refinements, in `adapt` and in a step, in which a violation has to fall
_FALL = 1.5  # by this factor, if it is the grid's fault
_OF_MESH = 0.5  # of the tolerance, that a mesh which is kept may take


class History(NamedTuple):
    """The last grid with its assessment, and what the grids so far have confirmed."""

    grid: SpaceTime
    latest: Assessment
    confirmation: Confirmation


class Verdict(NamedTuple):
    """Why to stop, if the errors say so, and else the reducible error to aim for."""

    stopped: str | None
    aim: float = 0.0


def objection(
    history: History, strategy: Strategy, samples: Samples | None, window: tuple[float, float]
) -> str | None:
    """Why the estimate is not trusted, if it is not."""
    grid, latest, confirmation = history
    if samples and latest.error <= latest.noise and samples.events(grid.times, window, 1):
        return OSCILLATION
    return confirmation.objection(
        latest, strategy.tolerance_for(latest.estimate.value, latest.noise)
    )


def verdict(history: History, strategy: Strategy, is_trusted: bool, settled: float) -> Verdict:
    """A trusted error below `settled` is enough too."""
    grid, latest, confirmation = history
    wanted = strategy.tolerance_for(latest.estimate.value, latest.noise)
    of_basis = min(abs(latest.estimate.reduction_error), SHARE * wanted)
    wanted -= of_basis + min(_of_kept_mesh(latest, strategy), _OF_MESH * wanted)
    tolerance, error = wanted / confirmation.factor, latest.sizes.size(*strategy.directions)
    reducible = strategy.reducible_error(grid, latest.sizes)
    enough = tolerance - (error - reducible)
    enough = enough if enough > _LEFT * tolerance else tolerance
    is_met = (
        confirmation.factor * (error - latest.error) + confirmation.safety_factor * latest.error
        <= wanted
    )
    needs_second_test = confirmation.passes == 1 and wanted > 0 and not is_met
    if not is_trusted or (needs_second_test and reducible > _WORTH_TESTING * error):
        if reducible < min(tolerance, _NOTHING_LEFT * error):
            return Verdict("resolution")
        return Verdict(None, min(AIM * enough, TEST * reducible))
    if strategy.has_tolerance and is_met:
        return Verdict("tolerance")
    if reducible <= max(enough, latest.noise):
        return Verdict("resolution")
    return Verdict("settled" if reducible < settled else None, AIM * (enough or settled))


def _of_kept_mesh(latest: Assessment, strategy: Strategy) -> float:
    return float(abs(latest.estimate.space_indicators).sum()) * strategy.keeps_mesh


def misses_for_mesh(latest: Assessment, strategy: Strategy) -> bool:
    """Whether a mesh that is kept has more than its share of the tolerance."""
    wanted = strategy.tolerance_for(latest.estimate.value, latest.noise)
    return _of_kept_mesh(latest, strategy) > _OF_MESH * wanted


def is_infeasible(violations: list[float], is_step: bool) -> bool:
    """A coarse grid may be at fault for a violation, but not for one that refinement leaves."""
    count = _PATIENCE[is_step]
    return len(violations) > count and 0 < violations[-count - 1] < _FALL * min(violations[-count:])


def crowding(grid: SpaceTime, coarsest: SpaceTime, budget: Budget) -> str:
    """A sentence, if it is the starting mesh that uses up the budget."""
    dofs, intervals = int(coarsest.interval_dofs.min()), len(grid.interval_dofs)
    if (share := dofs * intervals / budget.max_dofs) <= CROWDED:
        return ""
    return (
        f" The starting mesh alone takes {share:.0%} of the budget, with {dofs} unknowns on each "
        f"of {intervals} intervals, and cannot be coarsened. If it is fine enough as it is, give "
        'refine="time".'
    )


def message(
    stopped: str,
    strategy: Strategy,
    budget: Budget,
    is_met: bool,
    objection: str | None,
    of_limits: list[str],
) -> str:
    if stopped in Budget._fields:
        kind = "default budget" if getattr(strategy, stopped) is None else "budget"
        text = f"Stopped at the {kind} {stopped} = {getattr(budget, stopped)}."
    else:
        text = {
            "tolerance": f"Reached the tolerance {strategy.describe_tolerance()}.",
            "deadline": f"Stopped for the deadline of {strategy.deadline} s.",
            "resolution": "Stopped with nothing left to refine.",
            "stalled": "Stopped with nothing left to refine.",
            "settled": "Stopped with a smaller error than the previous step's.",
            "limit": "Stopped with nothing to gain from a finer grid.",
            "mesh": "Stopped with an error in space left, since a reduced basis keeps a mesh this "
            'large. To accept that, give refine="time"; to refine the mesh, give max_dofs.',
            "none": "Solved without refinement.",
        }[stopped]
    if strategy.has_tolerance and strategy.directions and not is_met:
        text += f" The tolerance {strategy.describe_tolerance()} was not reached."
    if objection:
        text += f" The estimate is not trusted: {objection}."
    text += "".join(f" A limit is not assured: {each}." for each in of_limits)
    if of_limits and strategy.sample_time and stopped in ("stalled", "limit"):
        text += " A shorter sample_time would allow a finer grid."
    return text
