"""The hard constraints that a solution does not meet."""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._optimisation.newton import Newton

_NOTICEABLE = 1e-9  # of the quantity's size


class Violation(NamedTuple):
    """A constraint's worst."""

    amount: float
    name: str
    t: float
    place: str

    def __str__(self) -> str:
        return f"`{self.name}` is missed by {self.amount:.3g} at t = {self.t:g}{self.place}"


def violations(newton: Newton) -> list[Violation]:
    bounds, discretisation = newton.bounds, newton.lagrangian.discretisation
    if not bounds.has_multipliers:
        return []
    model, found = discretisation.model, []
    # A multiplier that stays below its penalty has been enough.
    is_spent = np.zeros(discretisation.size, dtype=bool)
    is_spent[bounds.positions] = bounds.is_hard & (newton.y[bounds.positions] >= 0.5 * bounds.upper)
    vectors = map(discretisation.split, (newton.y, newton.gradient, is_spent))
    for interval, y, gradient, spent in zip(discretisation.intervals, *vectors, strict=True):
        slab, t = interval.slab, interval.t
        for rows, span in slab.limits:
            if spent[span].any():
                excess = gradient[span] / (interval.k * rows.all_weights) * spent[span]
                size = np.abs(np.append(rows.limits(t), rows.quantity(t, y[slab.stages[0]]))).max()
                if excess.max() > _NOTICEABLE * size:
                    found.append(
                        Violation(excess.max(), rows.limit.name, t, rows.place(excess.argmax()))
                    )
        for row in np.flatnonzero(spent[slab.ties]):
            amount, actuator = gradient[slab.ties][row], np.tile(model.rated, 2)[row]
            if amount > _NOTICEABLE * np.abs(y[slab.u]).max():
                found.append(Violation(amount, f"rate of u[{actuator}]", t - interval.k, ""))
    worst = {
        each.name: each._replace(amount=float(each.amount))
        for each in sorted(_parallel.joined(found))
    }
    return sorted(worst.values(), key=lambda each: each.t)


def described(found: list[Violation]) -> str:
    return f"A hard constraint cannot be met: at the least violation, {'; '.join(map(str, found))}."
