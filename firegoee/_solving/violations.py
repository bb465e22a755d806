"""The hard constraints that a solution does not meet."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._optimisation.sqp import SQP

_NOTICEABLE = 1e-9  # of the quantity's size


class Violation(NamedTuple):
    """A constraint's worst."""

    amount: float
    name: str
    t: float
    place: str

    def __str__(self) -> str:
        return f"`{self.name}` is missed by {self.amount:.3g} at t = {self.t:g}{self.place}"


def violations(discretisation: Discretisation, sqp: SQP) -> list[Violation]:
    box, (y, _, _, gradient) = sqp.box, sqp.point
    # A multiplier that stays below its penalty has been enough.
    is_spent = ~box.is_control & np.isinf(discretisation.box[1, box.positions])
    is_spent &= y[box.positions] >= 0.5 * box.upper
    if not sqp.variables.any(is_spent):
        return []
    excess = np.zeros_like(y)
    excess[box.positions[is_spent]] = gradient[box.positions[is_spent]]
    local = (
        each
        for batch in discretisation.batches
        for each in _in(batch, batch.rows(y), batch.rows(excess))
    )
    worst = {each.name: each for each in sorted(discretisation.partition.joined(local))}
    return sorted(worst.values(), key=lambda each: each.t)


def _in(batch: Batch, y: np.ndarray, excess: np.ndarray) -> Iterator[Violation]:
    slab, rated = batch.slab, batch.space.model.rated
    for constraint, span in slab.constraints:
        if excess[:, span].any():
            parts, nodes = constraint.parts, constraint.space.layouts[2].parts
            amounts = excess[:, span] / (parts.spread(batch.k) * constraint.all_weights)
            limits = np.abs(constraint.limits(batch.t)).max(axis=1)
            sizes = np.maximum(limits, np.abs(constraint.quantity(batch.t, slab.stage(y, 0))))
            amounts *= amounts > _NOTICEABLE * parts.spread(nodes.max(sizes))
            copy, row = np.unravel_index(amounts.argmax(), amounts.shape)
            if amount := float(amounts[copy, row]):
                t = float(batch.t[copy, parts.index[row]])
                yield Violation(amount, constraint.definition.name, t, constraint.place(int(row)))
    amounts = excess[:, slab.rates].reshape(*batch.t.shape, -1)
    sizes = batch.space.control.layout.parts.max(np.abs(y[:, slab.u]))
    for copy, part, row in np.argwhere(amounts > _NOTICEABLE * sizes[..., None]):
        name, t = f"rate of u[{rated[row % len(rated)]}]", float(batch.time_at(0)[copy, part])
        yield Violation(float(amounts[copy, part, row]), name, t, "")


def described(missed: list[Violation]) -> str:
    return (
        f"A hard constraint cannot be met: at the least violation, {'; '.join(map(str, missed))}."
    )
