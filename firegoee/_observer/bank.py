"""A bank of Kalman filters, which tells faulty sensors from changes of the process.

The first filter is the most probable account of the readings so far. Each other one assumes one
more event, such as a sensor's failure or a parameter's jump. A filter's score is the logarithm of
its likelihood, less a penalty for each event. Once a new copy of the first filter with the same
event would score higher, that takes its place. This is Page's cumulative sum test, with a filter
for each alternative (Gustafsson, Adaptive Filtering and Change Detection, 2000).

Corrections that keep their direction show that the model is trusted too much (Mehra, IEEE Trans.
Autom. Control 15, 1970). So each filter raises its disturbances until its corrections are white.
"""

from typing import NamedTuple

import numpy as np

from firegoee._observer import kalman, validation
from firegoee._observer.events import Event, events_for
from firegoee._observer.linear import Entries, Prediction, Readings

_TIE = 1e-6  # of scores: round-off must not decide whether a filter is replaced
_GRACE, _GAINING = 3, 0.5  # readings; and the gain in score that renews them
_HOPELESS = 100  # a filter so far behind is about to be replaced, and may hold anything
_SUSPECTS = 8  # filters that doubt one sensor each, the most suspect first
# First guesses of how real the plant is: a score, the sensors' offsets in units of their noise,
# the lag and the timing, and the disturbance.
_GUESSES = (0, 0.2, 0.01, 3e-4), (0, 1, 0.5, 3e-3), (0, 3, 0.5, 3e-3), (-3, 9, 0.5, 3e-3)
# The ranges of the levels.
_DISTURBANCE = 3e-4, 3  # in spreads, over a usual interval
_TIMING = 0.01, 2  # the share of the input's last changes that may be early or late
_NOISE = 1, 10  # times the declared one
_CONTRADICTED = 1, 3  # the disturbance and the noise, beyond which the model is of little use
_INFLATION = (1e-3, 3e-2), 9  # the disturbances between which it rises from one to this
_CAUTION = 0.3  # the power of that, by which a parameter's jump needs more evidence
_SOURCES = 0.1  # their disturbance, relative to the state's
_DRIFT = 1e-3  # of the parameters' first deviations, over a usual interval
_BACKLOG = 1.5  # updates for which a parameter may have changed before that shows
_MEMORY, _RATE, _WHITE = 0.7, 0.3, 0.03  # of the corrections' mean; of the level; their correlation


class Bank(NamedTuple):
    """With a row for each filter. Means count from the reference of the linear model."""

    means: np.ndarray
    roots: np.ndarray
    scores: np.ndarray
    disturbance: np.ndarray
    timing: np.ndarray
    noise: np.ndarray
    delays: np.ndarray
    graces: np.ndarray  # the readings for which it may yet fail to gain on the first
    trends: np.ndarray  # the running mean of the corrections' directions, as the sensors see them
    faulty: np.ndarray
    residuals: np.ndarray
    paces: np.ndarray  # by how much a faulty sensor's residual has last changed
    suspects: np.ndarray  # the sensor that this row's copies doubt; it stays with the row

    @classmethod
    def of(cls, entries: Entries, root: np.ndarray, sensors: int) -> "Bank":
        """`root` is of state and parameters. The first filters differ in their offsets' size."""
        events = events_for(entries)
        count = len(events) + min(sensors, _SUSPECTS)
        table = np.tile([-np.inf, 0, 0, 0], (count, 1))
        rare = [i for i, each in enumerate(events) if each.state]  # whose filters last longest
        table[[0, *rare][: len(_GUESSES)]] = _GUESSES
        scores, offsets, lags, disturbances = table.T
        parts = (
            _scaled(offsets, entries.identity("offsets")),
            _scaled(lags, entries.identity("lag")),
        )
        return cls(
            means=np.zeros((count, len(root))),
            roots=kalman.combined(_scaled(np.ones(count), root), *parts),
            scores=scores,
            disturbance=disturbances,
            timing=lags,
            noise=np.ones(count),
            delays=np.zeros(count),
            graces=np.zeros(count),
            trends=np.zeros((count, sensors)),
            faulty=np.zeros((count, sensors), dtype=bool),
            residuals=np.zeros((count, sensors)),
            paces=np.zeros((count, sensors)),
            suspects=np.zeros(count, dtype=int),
        )

    @property
    def probabilities(self) -> np.ndarray:
        scores = np.where(self.delays > 0, -np.inf, self.scores)
        weights = np.exp(scores - scores.max())
        return weights / weights.sum()

    @property
    def mean(self) -> np.ndarray:
        return self.probabilities @ self.means

    @property
    def is_contradicted(self) -> bool:
        return bool(self.disturbance[0] > _CONTRADICTED[0] or self.noise[0] > _CONTRADICTED[1])

    @property
    def variance_inflation(self) -> float:
        """A real model's errors last longer than any filter assumes, and hardly average out."""
        levels, most = _INFLATION
        return float(np.interp(np.log(self.disturbance[0]), np.log(levels), [1, most]))

    def deviations(self, part: slice) -> np.ndarray:
        """Of parameters: by the first filter, and by how far the others differ from it."""
        scatter = self.probabilities @ (self.means - self.mean)[:, part] ** 2
        variances = (self.roots[0, part] ** 2).sum(axis=1)
        inflated = np.minimum(self.variance_inflation * variances, np.maximum(variances, 1))
        return np.sqrt(inflated + scatter)

    def leading(self, part: slice) -> np.ndarray:
        """Columns for the errors that must not be lost: the first filter's, and the means."""
        return np.hstack([self.roots[0, part], self.means[self.scores > -_HOPELESS, part].T])

    def recentred(self, part: slice) -> "Bank":
        """For a reference that has moved by the mean's `part`."""
        means = self.means.copy()
        means[:, part] -= self.mean[part]
        return self._replace(means=means)

    def within(self, part: slice, lower: np.ndarray, upper: np.ndarray) -> "Bank":
        """With the mean projected into a box, in the metric of the covariance (Simon, IET Control
        Theory Appl. 4, 2010). The filters become as much less sure as that moves them."""
        mean, root = self.mean, self.roots[0]
        shift, is_fixed, goal = 0 * mean, np.zeros(len(lower), dtype=bool), 0 * lower
        while True:
            values = (mean + shift)[part]
            nearest = np.clip(values, lower, upper)
            if not (is_beyond := ~is_fixed & ~np.isclose(values, nearest, 1e-12, 1e-12)).any():
                break
            goal[is_beyond] = (nearest - mean[part])[is_beyond]
            is_fixed |= is_beyond
            shift = root @ np.linalg.lstsq(root[part][is_fixed], goal[is_fixed], rcond=None)[0]
        if not shift.any():
            return self
        roots = kalman.combined(self.roots, _scaled(np.ones(len(self.roots)), shift[:, None]))
        return self._replace(means=self.means + shift, roots=roots)


def _taken(bank: Bank, rows: np.ndarray) -> Bank:
    return Bank(*(each[rows] for each in bank))._replace(suspects=bank.suspects)


def updated(bank: Bank, prediction: Prediction, readings: Readings) -> Bank:
    kinds = events_for(prediction.entries)
    count, events = len(bank.scores), len(kinds)
    table = np.array(kinds + [Event()] * (count - events), dtype=float)
    table[Event(*table.T).parameters > 0, 0] *= bank.variance_inflation**_CAUTION
    tolls = validation.penalties(bank.faulty[0, bank.suspects[events:]])
    is_new = bank.scores < _TIE - np.append(table[:events, 0], tolls)
    # A wide jump starts far behind, and needs time to catch up.
    is_new &= ~(np.equal(Event(*table.T).trusts_sensors, 1) & (bank.graces > 0))
    bank = _taken(bank, np.where(is_new, 0, np.arange(count)))
    bank = _predicted(bank, prediction, Event(*np.where(is_new[:, None], table, Event()).T))
    if np.isfinite(readings.innovation).any():
        bank = _corrected(bank, prediction, readings, is_new)
    else:  # a copy is made for the readings that follow its event
        bank.scores[is_new], bank.graces[is_new] = -np.inf, 0
    best, order = int(bank.probabilities.argmax()), np.arange(count)
    order[[0, best]] = best, 0
    return _taken(bank._replace(scores=bank.scores - bank.scores[best]), order)


def _predicted(bank: Bank, prediction: Prediction, events: Event) -> Bank:
    entries, spread = prediction.entries, prediction.length**0.5
    timing = np.clip(bank.timing * events.timing, *_TIMING)
    level = np.minimum(bank.disturbance * events.disturbance, _DISTURBANCE[1])
    disturbance = np.minimum(spread * level, _DISTURBANCE[1])
    changes = prediction.of_parameters + entries.identity("parameters")
    backlog = _BACKLOG * prediction.of_parameters
    which = np.reshape(events.which, (-1, 1, 1))
    jumps = _scaled(events.parameters, (which < 0) | (which == np.arange(changes.shape[1])))
    roots = kalman.combined(
        prediction.transition @ bank.roots,
        _scaled(np.hypot(disturbance, events.state), prediction.modes),
        _scaled(np.hypot(_SOURCES * disturbance, events.sources), entries.identity("sources")),
        _scaled(np.full_like(timing, min(_DRIFT * spread, 1)), changes),
        jumps * (changes + backlog),
        jumps * backlog,
        _scaled(timing, prediction.of_timing),
        _scaled(events.lag, entries.identity("lag")),
    )
    return bank._replace(
        means=bank.means @ prediction.transition.T,
        roots=roots,
        scores=bank.scores - events.penalty,
        disturbance=level,
        timing=timing,
        faulty=bank.faulty & np.equal(events.trusts_sensors, 0)[:, None],
        noise=np.clip(bank.noise * events.noise, *_NOISE),
        delays=np.maximum(bank.delays - 1, events.delay),
    )


def _corrected(bank: Bank, prediction: Prediction, readings: Readings, is_new: np.ndarray) -> Bank:
    is_taken, noise = np.isfinite(readings.innovation), bank.noise[:, None]
    innovations = np.where(is_taken, readings.innovation - bank.means @ readings.slopes.T, 0)
    seen = readings.slopes @ bank.roots
    healthy = validation.if_healthy(innovations, noise**2 + (seen**2).sum(axis=2))
    broken = validation.if_faulty(innovations - bank.residuals, bank.paces, readings.repeats, noise)
    gains = np.where(is_taken, np.where(bank.faulty, 1, -1) * (healthy - broken), -np.inf)
    tolls, suspects = validation.penalties(bank.faulty), bank.suspects.copy()
    switches = gains > tolls

    # What one reading does not decide is left to a filter that assumes the opposite.
    rows = np.arange(len(events_for(prediction.entries)), len(is_new))
    doubting, ranking = rows[is_new[rows]], np.argsort(-gains[0], kind="stable")
    suspects[doubting] = ranking[~np.isin(ranking, suspects[rows[~is_new[rows]]])][: len(doubting)]
    switches[doubting, suspects[doubting]] ^= True
    faulty = bank.faulty ^ switches

    steps, roots, likelihoods = kalman.corrected(
        bank.roots, seen, innovations, (is_taken & ~faulty) / noise
    )
    likelihoods += (broken * (is_taken & faulty) - tolls * switches).sum(axis=1)
    likelihoods -= validation.coincidence(is_taken & faulty)
    residuals = np.where(is_taken, innovations - steps @ readings.slopes.T, bank.residuals)
    state = prediction.entries.state
    slopes = np.linalg.qr(readings.slopes[:, state], mode="r")
    before, after = (
        ((slopes @ each[:, state]) ** 2).sum(axis=(1, 2)) for each in (bank.roots, roots)
    )
    corrections = steps[:, state] @ readings.slopes[:, state].T
    return _whitened(bank, corrections, np.sqrt((before - after).clip(0)))._replace(
        means=bank.means + steps,
        roots=roots,
        scores=bank.scores + likelihoods,
        graces=np.where(
            is_new | (likelihoods > likelihoods[0] + _GAINING), _GRACE, bank.graces - 1
        ),
        faulty=faulty,
        residuals=residuals,
        paces=faulty * validation.paces(residuals - bank.residuals, bank.paces, noise),
        suspects=suspects,
    )


def _whitened(bank: Bank, corrections: np.ndarray, expected: np.ndarray) -> Bank:
    sizes = np.maximum(np.linalg.norm(corrections, axis=1), expected)[:, None]
    directions = corrections / np.where(sizes, sizes, 1)
    excess = (directions * bank.trends).sum(axis=1) - _WHITE * (sizes[:, 0] > 0)
    return bank._replace(
        disturbance=np.clip(bank.disturbance * np.exp(_RATE * excess), *_DISTURBANCE),
        trends=_MEMORY * bank.trends + (1 - _MEMORY) * directions,
    )


def _scaled(sizes: np.ndarray | float, columns: np.ndarray) -> np.ndarray:
    return np.reshape(sizes, (-1, 1, 1)) * columns
