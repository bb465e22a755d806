"""What the data may hide between the times at which the indicator looks at them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from firegoee._estimator.scan import Scan
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep


def unseen_data(
    interval: TimeStep,
    goal: IntervalFunctional,
    scan: Scan,
    y: np.ndarray,
    weights: np.ndarray,
    reactions: np.ndarray,
) -> np.ndarray:
    """One result for each column of `weights` and `reactions`, the goal's first."""
    slab, space, found = interval.slab, interval.space, np.zeros(weights.shape[1])
    seen = np.append(slab.scheme.gauss_points, slab.scheme.nodes)
    witness = scan.witness(interval.t - interval.k, interval.t, len(seen) - 1)
    if witness is None:
        return found
    fraction = 1 + (witness.time - interval.t) / interval.k
    times = np.append(interval.time_at(seen), witness.time)
    shares = np.linalg.solve(np.vander(seen, increasing=True).T, fraction ** np.arange(len(seen)))
    y, weights = slab.at(y, fraction), np.array([slab.at(w, fraction) for w in weights.T])

    def stray(at: Callable[[float], Any]) -> np.ndarray:
        return np.abs(np.append(-shares, 1) @ np.array([at(t) for t in times]))

    for form in interval.running:
        if form.depends_on_time:
            found += np.abs(weights) @ stray(partial(form.gradient, space, y=y))
    for form in goal.running:
        if form.depends_on_time:
            found[0] += stray(partial(form.value, space, y=y))
    if space.dirichlet.depends_on_time:
        found += slab.held(stray(space.dirichlet.values)) @ np.abs(reactions[slab.x]) / interval.k
    return witness.duration * found
