"""Time points that the coarsest grid gets before any estimate could ask for them."""

import numpy as np

from firegoee._adaptivity.splitting import Budget, Instants
from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.model import Model
from firegoee._grid.spacetime import SpaceTime
from firegoee._reliability.sampling import Samples

_RAMP = 12  # time points at most, after the goal's end
_EVENTS = 32  # the most time points that data get before their effect on the goal is known
_SHARE = 1 / 3  # of the budget's room, which either kind may take


def _spare_times(grid: SpaceTime, budget: Budget) -> int:
    by_dofs = (budget.max_dofs - grid.dofs) / grid.interval_dofs.max()
    return int(min(_EVENTS, _SHARE * min(by_dofs, budget.max_times - len(grid.times))))


def with_ramps(
    grid: SpaceTime, model: Model, window: tuple[float, float], budget: Budget
) -> SpaceTime:
    """A long interval lets a control jump at its start by all that its rate allows in it.

    A plan could count on that to keep a limit, and leave the next step unable to. So after the
    goal's end, intervals stay short for as long as the slowest ramp takes.
    """
    (start, end), rated = window, model.rated
    step = grid.holds.period or end - start
    if not (step and len(rated) and any(each.uses_state for each in model.problem.constraints)):
        return grid
    lower, upper = model.space(grid.base.mesh).bounds(np.full((1, 1), end))[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.nanmax((upper - lower)[rated] / model.max_rates[rated] / step, initial=0)
    times = end + step * np.arange(1, min(steps + 1, _RAMP, _spare_times(grid, budget) + 1))
    return grid.with_times(times[times < grid.times[0] + min(np.ptp(grid.times), grid.holds.until)])


def with_events(
    grid: SpaceTime,
    samples: Samples,
    window: tuple[float, float],
    budget: Budget,
    strategy: Strategy,
) -> SpaceTime:
    """An estimate can be blind to what no interval has seen, so that is not left to it."""
    events = samples.events(grid.times, window, _spare_times(grid, budget))
    return grid.with_times(Instants(grid, strategy.sample_time).around(events))
