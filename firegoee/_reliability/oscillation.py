"""Data oscillation in time: what the data may hide between the times that the estimate looks at.

Its risk is |χ|·|the residual's distance from the polynomial through those times|, taken where the
samples of the data differ most from such a polynomial, times how long they do.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from firegoee._estimator.indicators import Indicators
from firegoee._estimator.views import Running, View
from firegoee._reliability.risks import Risk, Subject
from firegoee._sparse import times

OSCILLATION = "the data change between the time points"


def data_oscillation(subject: Subject) -> Iterator[Risk]:
    if subject.samples:
        secondary = subject.secondary
        yield Risk(OSCILLATION, hidden(subject, secondary.chi, secondary.reactions, with_goal=True))


def hidden(
    subject: Subject, weights: np.ndarray, reactions: np.ndarray, with_goal: bool
) -> Indicators:
    """Of L' applied to the `weights`, whose image under L'' has these `reactions`."""
    discretisation, samples = subject.discretisation, subject.samples
    assert samples is not None

    def in_batch(view: View) -> np.ndarray:
        batch, slab, space, risks = view.batch, view.slab, view.space, np.zeros(view.batch.t.shape)
        seen = np.append(batch.scheme.gauss_points, batch.scheme.nodes)
        ends = zip(batch.time_at(0).flat, batch.t.flat, strict=True)
        peaks = np.array([samples.oscillation(*pair, len(seen) - 1) for pair in ends])
        peak, duration = peaks.T.reshape(2, *risks.shape)
        if not duration.any():
            return risks
        fraction, powers = 1 + (peak - batch.t) / batch.k, np.arange(len(seen))
        shares = np.moveaxis(
            fraction[..., None] ** powers @ np.linalg.inv(np.vander(seen, increasing=True)), 2, 0
        )
        y, tests = slab.at(view.y, fraction), np.abs(slab.at(batch.rows(weights), fraction))

        def distance(
            at: Callable[..., np.ndarray], spread: Callable[..., np.ndarray]
        ) -> np.ndarray:
            values = np.array([at(batch.time_at(each)) for each in seen])
            return np.abs(at(peak) - (spread(shares) * values).sum(axis=0))

        for form in _temporal(view.lagrangian.running):
            risks += space.parts.sum(
                tests * distance(partial(form.gradient, space, y=y), space.parts.spread)
            )
        for form, mask in _temporal(view.goal.running if with_goal else {}).items():
            risks += times(mask, distance(partial(form.value, space, y=y), np.asarray))
        if space.dirichlet.depends_on_time:
            values = slab.at_each_stage(distance(space.dirichlet.values, space.layout.parts.spread))
            risks += (
                slab.state_parts.sum(values * np.abs(batch.rows(reactions)[:, slab.x])) / batch.k
            )
        return times(duration, risks)

    return subject.in_time(
        discretisation.per_interval(discretisation.map(in_batch, subject.dwr.views))
    )


def _temporal(forms: Running) -> Running:
    return {form: mask for form, mask in forms.items() if form.depends_on_time}
