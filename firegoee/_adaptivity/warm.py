"""The warm start: the adaptive loop, begun from the previous step's plan."""

import numpy as np

from firegoee._adaptivity.coarsening import coarsen
from firegoee._adaptivity.loop import Loop
from firegoee._adaptivity.prediction import FULL, Aim
from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._adaptivity.stopping import AIM
from firegoee._estimator.indicators import Indicators
from firegoee._grid.spacetime import SpaceTime
from firegoee._reliability.confirmation import Confirmation

_ENOUGH = 0.7  # a warm step refines no further once it uses this share of the budget
_WORSE = 2.0  # unless its error is this many times the last step's
_INHERITED = 1.2  # the safety factor of an estimate that an earlier step has confirmed
_NEAR = 1.3  # times the aim: an error that needs no refinement ahead of the solve
_AHEAD = 0.6  # of the usual aim, if a step must refine: so that the next ones need not
_FAMILIAR = 1.5  # times the last step's unknowns may be reached in one cycle


def run_from(loop: Loop, plan: Plan) -> Adaptation:
    """`plan` is the last step's, moved along with the horizon.

    A trusted step passes its confirmation on, and sets the standard for the next, which needs one
    solve if all goes as before. Otherwise a step earns it anew: it solves one level coarser first.
    """
    strategy = loop.strategy
    if not strategy.directions:
        loop.cycle(loop.coarsest, plan)
        return loop.refine()
    grid = plan.grid(loop.coarsest)
    plan = plan.on(grid.local_intervals)
    if plan.trusted and plan.aim:
        loop.confirmation = Confirmation(passes=2, factor=_INHERITED)
        loop.cycle(_rebalanced(loop, grid, plan.sizes, plan.aim, _NEAR * plan.aim), plan)
        return loop.refine(familiar_dofs=_FAMILIAR * grid.dofs, share=_AHEAD)
    if plan.trusted:
        standard = strategy.reducible_error(grid, plan.sizes)
        loop.confirmation = Confirmation(passes=2)
        loop.cycle(_rebalanced(loop, grid, plan.sizes, standard), plan)
        error = strategy.reducible_error(loop.grid, loop.plan.sizes)
        if error > _WORSE * standard or loop.objection():
            loop.confirmation = loop.confirmation._replace(passes=0)
            if loop.grid.dofs <= loop.affordable_dofs:
                loop.cycle(_rebalanced(loop, loop.grid, loop.plan.sizes, standard), loop.plan)
        if not loop.objection() or loop.grid.dofs > loop.affordable_dofs:
            return loop.refine(FULL) if strategy.has_tolerance else loop.refine(_ENOUGH, standard)
        grid, plan = loop.grid, loop.plan
    loop.confirmation = Confirmation(passes=int(plan.trusted))
    loop.cycle(_coarser(loop, grid, plan.sizes), plan)
    return loop.refine(familiar_dofs=_FAMILIAR * grid.dofs)


def _rebalanced(
    loop: Loop, grid: SpaceTime, sizes: Indicators, standard: float, enough: float = 0.0
) -> SpaceTime:
    """Move unknowns from small errors to large ones, unless their sum is small `enough`."""
    strategy, fixed_times = loop.strategy, loop.coarsest.times
    error = standard if enough else strategy.reducible_error(grid, sizes)
    grid, sizes = coarsen(grid, sizes, strategy.directions, fixed_times, error)
    if (
        enough
        and strategy.reducible_error(grid, sizes) <= enough
        and (fitting := _fitted(loop, grid))
    ):
        return fitting
    # The goal's ends and the data's events have moved within the horizon, and need room.
    added = grid.with_times(fixed_times)
    budget = loop.budget._replace(
        max_dofs=loop.budget.max_dofs - (added.dofs - grid.dofs),
        max_times=loop.budget.max_times - (len(added.times) - len(grid.times)),
    )
    finer = strategy.refined(grid, sizes, budget, Aim(AIM * standard, loop.budget.max_dofs))
    if fitting := _fitted(loop, finer.grid or grid) or _fitted(loop, grid):
        return fitting
    return _coarser(loop, grid, sizes)


def _coarser(loop: Loop, grid: SpaceTime, sizes: Indicators) -> SpaceTime:
    """By one level in time and space."""
    coarser, _ = coarsen(grid, sizes, loop.strategy.directions, loop.coarsest.times, np.inf)
    return _fitted(loop, coarser) or loop.coarsest


def _fitted(loop: Loop, grid: SpaceTime) -> SpaceTime | None:
    """With the coarsest grid's times, if the budget has room for them."""
    grid, budget = grid.with_times(loop.coarsest.times), loop.budget
    return grid if grid.dofs <= budget.max_dofs and len(grid.times) <= budget.max_times else None
