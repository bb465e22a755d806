"""The adaptive loop, begun from the previous step's plan."""

import numpy as np

from firegoee._adaptivity.belief import Belief
from firegoee._adaptivity.coarsening import coarsen
from firegoee._adaptivity.loop import Loop
from firegoee._adaptivity.prediction import Aim
from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._grid.grid import Grid

_ENOUGH = 0.7  # a warm step refines no further once it uses this share of the budget
_SURPRISE = 2.0  # unless its error is this many times the last step's
_MARGIN = 0.85  # it aims for this share of the last error
_FAMILIAR = 1.5  # times the last step's unknowns may be reached in one cycle


def run_from(loop: Loop, plan: Plan) -> Adaptation:
    """`plan` is the last step's, moved along with the horizon.

    A trusted step sets the standard for the next, which needs one solve if all goes as before.
    But a tolerance is a claim, so each step earns it anew: it solves one level coarser first.
    """
    strategy = loop.strategy
    if not strategy.directions:
        return loop.refine(loop.cycle(loop.coarsest, plan))
    if plan.trusted and not strategy.has_tolerance:
        standard = strategy.reducible_error(plan.grid, plan.sizes)
        loop.belief = Belief(passes=2)
        plan = loop.cycle(_rebalanced(loop, plan, standard), plan)
        if strategy.reducible_error(plan.grid, plan.sizes) > _SURPRISE * standard or loop.doubt():
            loop.belief.passes = 0
            if loop.can_afford(plan.grid):
                plan = loop.cycle(_rebalanced(loop, plan, standard), plan)
        if not loop.doubt() or not loop.can_afford(plan.grid):
            return loop.refine(plan, _ENOUGH, standard)
    loop.belief = Belief(passes=int(plan.trusted))
    grid, _ = coarsen(plan.grid, plan.sizes, strategy.directions, loop.coarsest.times, np.inf)
    familiar = _FAMILIAR * plan.grid.dofs
    return loop.refine(loop.cycle(_fitted(loop, grid), plan), familiar_dofs=familiar)


def _rebalanced(loop: Loop, plan: Plan, standard: float) -> Grid:
    """Move unknowns from where the plan's errors are small to where they are large."""
    strategy, kept = loop.strategy, loop.coarsest.times
    error = strategy.reducible_error(plan.grid, plan.sizes)
    grid, sizes = coarsen(plan.grid, plan.sizes, strategy.directions, kept, error)
    # The goal's ends and the data's events have moved within the horizon, and need room.
    added = grid.with_times(kept)
    budget = loop.budget._replace(
        max_dofs=loop.budget.max_dofs - (added.dofs - grid.dofs),
        max_times=loop.budget.max_times - (len(added.times) - len(grid.times)),
    )
    return _fitted(
        loop,
        strategy.refined(grid, sizes, budget, Aim(_MARGIN * standard, loop.budget.max_dofs)).grid
        or grid,
    )


def _fitted(loop: Loop, grid: Grid) -> Grid:
    grid, budget = grid.with_times(loop.coarsest.times), loop.budget
    fits = grid.dofs <= budget.max_dofs and len(grid.times) <= budget.max_times
    return grid if fits else loop.coarsest
