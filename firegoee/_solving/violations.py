"""The hard constraints that a solution does not meet."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firegoee._lagrangian.backoff import MovedLimits
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._optimisation.optimiser import Optimiser

_NOTICEABLE = 1e-7  # of the largest size of the quantity or its limit, over the horizon


class Violation(NamedTuple):
    """A constraint's worst."""

    amount: float
    name: str
    t: float
    place: str

    def __str__(self) -> str:
        return f"`{self.name}` is missed by {self.amount:.3g} at t = {self.t:g}{self.place}"


def unmet_hard(discretisation: Discretisation, optimiser: Optimiser) -> np.ndarray:
    """In the optimiser's box."""
    return optimiser.unmet() & np.isinf(discretisation.box[1, optimiser.box.positions])


def violations(discretisation: Discretisation, optimiser: Optimiser) -> list[Violation]:
    box, (y, _, _, gradient) = optimiser.box, optimiser.point
    is_spent = unmet_hard(discretisation, optimiser)
    if not optimiser.variables.any(is_spent):
        return []
    excess = np.zeros_like(y)
    excess[box.positions[is_spent]] = gradient[box.positions[is_spent]]
    local_sizes = discretisation.map(_sizes, discretisation.batches, discretisation.rows(y))
    sizes = discretisation.per_interval(local_sizes).max(axis=1)
    local = (
        each
        for batch in discretisation.batches
        for each in _in(batch, batch.rows(excess), sizes, discretisation.moved)
    )
    worst = {each.name: each for each in sorted(discretisation.partition.joined(local))}
    return sorted(worst.values(), key=lambda each: each.t)


def _sizes(batch: Batch, y: np.ndarray) -> np.ndarray:
    """Of each constraint's quantity or limit, and last of the control; by copy and part."""
    slab, sizes = batch.slab, []
    for constraint, _ in slab.constraints:
        limits = np.abs(constraint.limits(batch.t)).max(axis=1)
        values = np.abs(constraint.quantity(batch.t, slab.stage(y, 0)))
        sizes.append(constraint.space.layouts[2].parts.max(np.maximum(limits, values)))
    return np.array([*sizes, batch.space.control.layout.parts.max(np.abs(y[:, slab.u]))])


def _in(
    batch: Batch, excess: np.ndarray, sizes: np.ndarray, moved: MovedLimits | None
) -> Iterator[Violation]:
    """Against the user's limits, however they were `moved`."""
    slab, rated = batch.slab, batch.space.model.rated
    for number, (constraint, span) in enumerate(slab.constraints):
        if excess[:, span].any():
            parts = constraint.parts
            amounts = excess[:, span] / (parts.spread(batch.k) * constraint.all_weights)
            if moved:
                amounts -= (amounts > 0) * moved.within(batch, number, 1)
            amounts *= amounts > _NOTICEABLE * sizes[number]
            copy, row = np.unravel_index(amounts.argmax(), amounts.shape)
            if amount := float(amounts[copy, row]):
                t = float(batch.t[copy, parts.index[row]])
                yield Violation(amount, constraint.definition.name, t, constraint.place(int(row)))
    amounts = excess[:, slab.rates].reshape(*batch.t.shape, -1)
    for copy, part, row in np.argwhere(amounts > _NOTICEABLE * sizes[-1]):
        name = batch.space.model.problem.control.names[rated[row % len(rated)]]
        t = float(batch.time_at(0)[copy, part])
        yield Violation(float(amounts[copy, part, row]), f"rate of {name}", t, "")


def described(missed: list[Violation]) -> str:
    return (
        f"A hard constraint cannot be met: at the least violation, {'; '.join(map(str, missed))}."
    )
