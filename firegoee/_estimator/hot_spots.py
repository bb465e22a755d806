"""What a constraint on the state does between the nodes and between the time points.

The constrained quantity is reconstructed one degree higher. Where that passes the limit next to an
active node, the goal's sensitivity to the limit says what keeping it would cost.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.limits import Rows
from firegoee._estimator.densities import Densities
from firegoee._estimator.rates import Rates
from firegoee._estimator.recovery import Recovery, recovery_on
from firegoee._estimator.weighted import Touching, View
from firegoee._grid import nodes

_FRACTIONS = np.linspace(0, 1, 5)  # of an interval
_DENSE = np.linspace(0, 1, 33)
_BETWEEN = np.vander(_DENSE, 5) @ np.linalg.inv(np.vander(_FRACTIONS))
_LATTICE = 4  # the degree whose nodes sample a cell


class HotSpots(NamedTuple):
    """The signed errors, and by how much each constraint is passed: in time, and in each cell."""

    time: float
    cells: np.ndarray
    time_excess: np.ndarray
    time_doubt: np.ndarray  # what the reconstruction's own error may add to that
    cell_excess: np.ndarray
    depths: np.ndarray  # how far from its limits each constraint's quantity gets
    prices: np.ndarray  # the goal's sensitivity to each constraint's limit


def hot_spots(view: View, densities: Densities, rates: Rates, is_held: bool) -> HotSpots:
    interval, slab, count = view.interval, view.interval.slab, len(view.touching)
    time, cells = _rule_term(view, densities), np.zeros(len(interval.space.mesh.cells))
    time_excess, time_doubt, depths, totals = np.zeros((4, count))
    cell_excess = np.zeros((count, len(cells)))
    for i, touching in enumerate(view.touching):
        rows, weights = touching.rows, interval.k * touching.rows.all_weights
        if not rows.limit.uses_state:
            continue
        at_end = rows.excess(interval.t, view.y[slab.stages[0]])
        depths[i], totals[i] = np.abs(at_end).max(), weights @ touching.sensitivities
        if slab.scheme.degree or rows.compiled.depends_on_time:
            path = _path(view, rows, rates)
            dense = _BETWEEN @ path - path[[0, -1]].max(axis=0).clip(0)
            excess = dense.max(axis=0)
            time_excess[i] = excess.max(initial=0)
            if is_held:  # a held control cannot keep the state on its limit, only below it
                time += (weights * touching.sensitivities) @ excess.clip(0)
                bump = np.outer(_DENSE * (1 - _DENSE), np.abs(path[0] - 2 * path[2] + path[4]))
                time_doubt[i] = max((dense + bump).max() - time_excess[i], 0)
            elif touching.multipliers.any() or touching.sensitivities.any():
                time += _arc_term(view, touching, rates, path)
        if rows.limit.degree:
            passed = _passed(rows, at_end)
            np.maximum.at(cell_excess[i], rows.cells, passed.max(axis=0))
            prices = (weights * touching.sensitivities).reshape(len(passed), -1)
            for side, price in zip(passed, prices, strict=True):
                cells += np.bincount(rows.cells, _shared(rows, side, price), len(cells))
    return HotSpots(time, cells, time_excess, time_doubt, cell_excess, depths, totals)


def after_touching(spots: list[HotSpots]) -> tuple[np.ndarray, np.ndarray]:
    """For every interval: the error of a peak after an active start, and any peak's risk."""
    excess, doubts, prices = (
        np.array(_parallel.joined(getattr(each, name) for each in spots))
        for name in ("time_excess", "time_doubt", "prices")
    )
    before = np.vstack([0 * prices[:1], prices[:-1]])
    errors = before * np.diff(excess, axis=0, prepend=0).clip(0)
    return errors.sum(axis=1), ((np.abs(before) + np.abs(prices)) * doubts).sum(axis=1)


def _rule_term(view: View, densities: Densities) -> float:
    """Multipliers that are spread over the interval act at its end, not by the scheme's rule."""
    scheme = view.interval.slab.scheme
    if not scheme.degree or not any(view.spread):
        return 0.0
    values = [densities.exterior(node, *view.spread) for node in scheme.nodes]
    return view.interval.k * float(scheme.weights @ values - values[0])


def _path(view: View, rows: Rows, rates: Rates) -> np.ndarray:
    """The left-hand sides along the reconstructed state."""
    interval, slab, jump = view.interval, view.interval.slab, rates.jumps[0].copy()
    jump[interval.space.u] = 0
    return np.array(
        [
            rows.excess(interval.time_at(s), slab.at(view.y, s) - share * jump)
            for s, share in zip(_FRACTIONS, slab.scheme.defect(_FRACTIONS), strict=True)
        ]
    )


def _arc_term(view: View, touching: Touching, rates: Rates, path: np.ndarray) -> float:
    """The exact state stays on its limit between the time points, and ours strays from it."""
    interval, slab, rows = view.interval, view.interval.slab, touching.rows
    strays = rows.excess(interval.time_at(0.5), slab.at(view.y, 0.5)) - path[-1]
    secondary = 0.0
    if slab.scheme.degree:
        strays -= (path[0] - path[-1]) / 2
        slopes = rows.gradient(interval.t, view.y[slab.stages[0]], touching.multipliers)[0]
        secondary = slopes[slab.end] @ rates.jumps[1, slab.end] / 2
    return interval.k * float((rows.all_weights * touching.sensitivities) @ strays + secondary) / 2


def _passed(rows: Rows, excess: np.ndarray) -> np.ndarray:
    """For each side and simplex, how far the reconstruction passes the limit, beyond its nodes."""
    mesh, degree, width = rows.space.mesh, rows.limit.degree, rows.simplices.shape[1]
    values = excess.reshape(-1, len(rows.weights))
    local, samples = values[:, rows.local], nodes.coordinates(width, _LATTICE * degree)
    between = local @ nodes.basis(samples, degree).T
    if width > 1 and not rows.limit.is_broken:
        kept = rows.space.kept
        if Recovery not in kept:
            kept[Recovery] = recovery_on(mesh, rows.simplices, rows.cells, degree)
        everywhere = np.zeros((mesh.nodes(degree).count, len(values)))
        everywhere[rows.nodes] = values.T
        finer = mesh.nodes(degree + 1).of(rows.simplices)[:, width:] - len(mesh.points)
        between += (
            kept[Recovery](everywhere).T[:, finer] @ nodes.basis(samples, degree + 1)[:, width:].T
        )
    return (between.max(axis=2) - local.max(axis=2).clip(0)).clip(0)


def _shared(rows: Rows, passed: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Each node pays for the worst of its simplices, and they share that by their own excess."""
    worst = np.zeros(len(prices))
    np.maximum.at(worst, rows.local, passed[:, None])
    sums = np.bincount(rows.local.ravel(), np.repeat(passed, len(rows.local.T)))
    rates = np.divide(prices * worst, sums, out=np.zeros_like(sums), where=sums > 0)
    return passed * rates[rows.local].sum(axis=1)
