"""Time points that the coarsest grid gets before any estimate could ask for them."""

import numpy as np

from firegoee._adaptivity.splitting import Budget, Instants
from firegoee._adaptivity.strategy import Strategy
from firegoee._assembly.model import Model
from firegoee._grid.holds import Holds
from firegoee._grid.spacetime import SpaceTime, containing, passed
from firegoee._problem.goals import time_resolution
from firegoee._reliability.sampling import Samples

_RAMP = 12  # time points at most, after the goal's end
_EVENTS = 32  # time points at most, for other events whose effect on the goal is not yet known
_SHARE = 1 / 3  # of the budget's room, which either kind may take
_FOR_JUMPS = 0.8  # and the large jumps of tables, which no other refinement can stand in for
_AT_ONCE = 1e-3  # of an interval: so soon after a quantity's jump, the state has hardly moved


def _spare_times(grid: SpaceTime, budget: Budget, share: float = _SHARE) -> int:
    by_dofs = (budget.max_dofs - grid.dofs) / grid.interval_dofs.max()
    return max(int(share * min(by_dofs, budget.max_times - len(grid.times))), 0)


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


def with_middle(grid: SpaceTime, window: tuple[float, float], budget: Budget) -> SpaceTime:
    """On a limit, the estimate takes the control's slope from a neighbour within the window."""
    before_end = np.searchsorted(grid.times, window[1] - time_resolution(grid.times))
    is_single = before_end == passed(grid.times, window[0])
    if is_single and grid.scheme.degree and grid.holds == Holds() and _spare_times(grid, budget):
        return grid.with_times([sum(window) / 2])
    return grid


def with_events(
    grid: SpaceTime,
    samples: Samples,
    window: tuple[float, float],
    budget: Budget,
    strategy: Strategy,
) -> SpaceTime:
    """An estimate can be blind to what no interval has seen, so that is not left to it."""

    def with_points(grid: SpaceTime, points: np.ndarray, share: float) -> SpaceTime:
        """As many of the first as fit, together with the ends of their holds."""
        times, period, slack = grid.times, grid.holds.period, samples.slack
        if period:
            instants = times[0] + period * np.round((points - times[0]) / period)
            points = np.where(np.abs(instants - points) <= slack, instants, points)
        is_new = np.searchsorted(times, points - slack) == np.searchsorted(times, points + slack)
        points = points[is_new & (times[0] < points) & (points < times[-1])]
        count = spare = _spare_times(grid, budget, share)
        while True:
            finer = grid.with_times(
                Instants(grid, strategy.sample_time).around(points[:count].tolist())
            )
            if len(finer.times) - len(times) <= spare:
                return finer
            count = min(count, len(points)) // 2

    grid = with_points(grid, samples.large_jumps(window[1]), _FOR_JUMPS)
    jumps = samples.jumps_of_quantities()
    lengths = np.diff(grid.times)[containing(grid.times, jumps + 2 * samples.slack)]
    grid = with_points(grid, jumps + _AT_ONCE * lengths, _FOR_JUMPS)
    events = samples.events(grid.times, window, min(_EVENTS, _spare_times(grid, budget)))
    return with_points(grid, np.array(events), _FOR_JUMPS)
