"""Compiling ahead of time, so that a controller's first step is as quick as the others."""

import warnings
from contextlib import suppress
from dataclasses import replace

from firegoee._adaptivity.deadline import Deadline
from firegoee._adaptivity.loop import Loop
from firegoee._adaptivity.task import Task
from firegoee._assembly.model import model_of
from firegoee._errors import Error
from firegoee._estimator.consistency import variants
from firegoee._grid.spacetime import SpaceTime
from firegoee._problem.goals import Goal
from firegoee._reduction.memory import Arrays


def precompile(task: Task, coarsest: SpaceTime, tau: float) -> Arrays | None:
    """Compile all that any step may need, and run one cycle to load the rest.

    That builds a reduced controller's first basis, which is returned.
    """
    model = model_of(task.problem)
    goals = [model.goal_term(task.goal)] if isinstance(task.goal, Goal) else []
    others = *model.boundary_equations, model.storage, *model.constraints, *goals
    for term in filter(None, (*model.terms.values(), *others)):
        form = term.compiled
        _ = form.value, form.gradient, form.hessian, form.enriched_gradient, form.enriched_hessian
        _ = [(each.value, each.slope) for each in variants(term)]
    for product in (model.compiled.stored, model.compiled.plain):
        for degree in (1, 2):  # of the Function that a step is given
            product.against_polynomial(degree)
    # Whatever is wrong with the initial state, a step may be given another.
    with suppress(Error), warnings.catch_warnings(action="ignore"):
        initial, horizon = model.initial_state(model.problem.initial), coarsest.times[-1]
        loop = Loop(
            replace(task),
            model,
            initial,
            coarsest,
            horizon,
            [lambda _: None],
            Deadline(None),
            tau=tau,
        )
        loop.cycle(loop.coarsest, None)
    return task.reducer.end_step() if task.reducer else None
