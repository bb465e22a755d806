"""What a constraint on the state does between the nodes and between the time points.

The constrained quantity is reconstructed one degree higher. Where that overshoots the limit next to
an active node, the error is the overshoot times the goal's sensitivity to the limit. The paper
has no constraints, so this is derived here.
"""

from typing import NamedTuple

import numpy as np

from firegoee._assembly.constraints import DiscreteConstraint
from firegoee._caching import per_owner
from firegoee._estimator.densities import Densities
from firegoee._estimator.recovery import Recovery, recovery_on
from firegoee._estimator.views import TouchPoints, View
from firegoee._grid import nodes
from firegoee._lagrangian.time_derivative import by_stage
from firegoee._sparse import accumulate

_FRACTIONS = np.linspace(0, 1, 5)  # of an interval, through which a polynomial is laid
_DENSE = np.linspace(0, 1, 33)  # at which its peak is sought
_BETWEEN = np.vander(_DENSE, 5) @ np.linalg.inv(np.vander(_FRACTIONS))
_AFTER = 1e-7  # of an interval: past a jump of the limit at its start
_AT_LIMIT = 1e-7  # of a limit: a smaller distance from it is the solver's error
_LATTICE = 4  # the degree whose nodes sample a cell


class ByConstraint(NamedTuple):
    """Arrays by constraint and interval."""

    overshoot: np.ndarray  # in time
    uncertainty: np.ndarray  # what the reconstruction's own error may add to that
    distance: np.ndarray  # how far from its limits the quantity gets
    sensitivity: np.ndarray  # of the goal to the limit

    def after_touching(self) -> tuple[np.ndarray, np.ndarray]:
        """For every interval: the error of a peak after an active start, and any peak's risk."""
        before = np.pad(self.sensitivity[:, :-1], ((0, 0), (1, 0)))
        errors = before * np.diff(self.overshoot, axis=1, prepend=0).clip(0)
        risks = (np.abs(before) + np.abs(self.sensitivity)) * self.uncertainty
        return errors.sum(axis=0), risks.sum(axis=0)


class Overshoots(NamedTuple):
    """A batch's signed errors in time."""

    time: np.ndarray
    by_constraint: np.ndarray  # the fields of `ByConstraint`


def overshoots(densities: Densities, jumps: np.ndarray, is_held: np.ndarray) -> Overshoots:
    view, batch, count = densities.view, densities.view.batch, len(densities.view.touch_points)
    time, table = _rule_term(densities), np.zeros((4, count, *batch.t.shape))
    for i, touching in enumerate(view.touch_points):
        constraint = touching.constraint
        parts = touching.constraint.parts
        row = ByConstraint(*table[:, i])
        if not constraint.definition.uses_state:
            continue
        at_end, weights = (
            _at_end(view, touching.number),
            parts.spread(batch.k) * constraint.all_weights,
        )
        sensitivities = weights * touching.sensitivities
        row.distance[:], row.sensitivity[:] = parts.max(np.abs(at_end)), parts.sum(sensitivities)
        noise = _AT_LIMIT * np.abs(constraint.limits(batch.t)).max(axis=1)
        row.distance[:] *= row.distance > constraint.space.layouts[2].parts.max(noise)
        varies = batch.scheme.degree or constraint.compiled.depends_on_time
        if varies and constraint.definition.at is None:
            path = _path(view, touching.number, jumps)
            dense = by_stage(_BETWEEN, path) - path[[0, -1]].max(axis=0).clip(0)
            excess = dense.max(axis=0).clip(0)
            row.overshoot[:] = parts.max(excess)
            # A held control cannot keep the state on its limit, only below it.
            time += is_held * parts.sum(sensitivities * excess)
            bump = np.multiply.outer(_DENSE * (1 - _DENSE), np.abs(path[0] - 2 * path[2] + path[4]))
            row.uncertainty[:] = is_held * (
                parts.max((dense + bump).max(axis=0)) - row.overshoot
            ).clip(0)
            if not is_held.all() and (touching.multipliers.any() or sensitivities.any()):
                time += ~is_held * _arc_term(view, touching, jumps, path)
    return Overshoots(time, table)


def between_nodes(view: View) -> np.ndarray:
    """Each cell's signed error."""
    cells = np.zeros((view.batch.copies, len(view.space.mesh.cells)))
    for number, constraint, _, _, (_, sensitivities) in view.touch_points:
        if constraint.definition.uses_state and constraint.definition.degree:
            passed = _passed(constraint, _at_end(view, number))
            weights = constraint.parts.spread(view.batch.k) * constraint.all_weights
            at_nodes = (weights * sensitivities).reshape(*passed.shape[:2], -1)
            shares = _shared(constraint, passed, at_nodes)
            cells += accumulate(constraint.cells, shares.sum(axis=1), cells.shape[1])
    return cells


def _at_end(view: View, number: int) -> np.ndarray:
    excess = view.space.constraints[number].excess(view.batch.t, view.slab.stage(view.y, 0))
    return excess + view.moved.at_ends[view.batch][number] if view.moved else excess


def _rule_term(densities: Densities) -> np.ndarray:
    """Multipliers that are spread over the interval act at its end, not by the scheme's rule."""
    view, scheme = densities.view, densities.view.batch.scheme
    spread = view.lagrangian.spread, view.goal.spread
    if not scheme.degree or not any(spread):
        return np.zeros(view.batch.t.shape)
    values = np.array([densities.exterior(node, *spread) for node in scheme.nodes])
    return view.batch.k * (by_stage(scheme.weights, values) - values[0])


def _path(view: View, number: int, jumps: np.ndarray) -> np.ndarray:
    """The left-hand sides along the reconstructed state."""
    shares = view.batch.scheme.radau_polynomial(_FRACTIONS)
    return np.array(
        [
            view.excess(number, max(s, _AFTER), view.slab.at(view.y, s) - share * jumps[0])
            for s, share in zip(_FRACTIONS, shares, strict=True)
        ]
    )


def _arc_term(view: View, touching: TouchPoints, jumps: np.ndarray, path: np.ndarray) -> np.ndarray:
    """On a boundary arc the exact state stays on its limit, which ours leaves between points."""
    batch, slab, constraint = view.batch, view.slab, touching.constraint
    gaps = view.excess(touching.number, 0.5, slab.at(view.y, 0.5)) - path[-1]
    secondary = np.zeros(1)
    if batch.scheme.degree:
        gaps -= (path[0] - path[-1]) / 2
        slopes = constraint.gradient(batch.t, slab.stage(view.y, 0), touching.multipliers)[0]
        secondary = view.space.layout.parts.sum(slopes[:, slab.end] * jumps[1][:, slab.end]) / 2
    primary = constraint.parts.sum(constraint.all_weights * touching.sensitivities * gaps)
    return batch.k * (primary + secondary) / 2


@per_owner
def _recovery(constraint: DiscreteConstraint) -> Recovery:
    mesh, degree = constraint.space.mesh, constraint.definition.degree
    return recovery_on(mesh, constraint.simplices, constraint.cells, degree)


def _passed(constraint: DiscreteConstraint, excess: np.ndarray) -> np.ndarray:
    """By copy, side and simplex: how far the reconstruction passes the limit, beyond its nodes."""
    mesh = constraint.space.mesh
    degree = constraint.definition.degree
    width = constraint.simplices.shape[1]
    values = excess.reshape(len(excess), -1, len(constraint.weights))
    local, samples = values[..., constraint.local], nodes.coordinates(width, _LATTICE * degree)
    between = local @ nodes.basis(samples, degree).T
    if width > 1 and not constraint.definition.is_broken:
        everywhere = np.zeros((*values.shape[:2], mesh.nodes(degree).count, 1))
        everywhere[..., constraint.nodes, 0] = values
        finer = mesh.nodes(degree + 1).of(constraint.simplices)[:, width:] - len(mesh.points)
        defects = _recovery(constraint)(everywhere)[..., finer, 0]
        between += defects @ nodes.basis(samples, degree + 1)[:, width:].T
    return (between.max(axis=3) - local.max(axis=3).clip(0)).clip(0)


def _shared(
    constraint: DiscreteConstraint, passed: np.ndarray, sensitivities: np.ndarray
) -> np.ndarray:
    """Each node answers for the worst of its simplices, which share that by their own overshoot."""
    worst, sums = np.zeros((2, *sensitivities.shape))
    for operation, target in ((np.maximum, worst), (np.add, sums)):
        operation.at(target.T, constraint.local, passed.T[:, None])
    rates = np.divide(sensitivities * worst, sums, out=np.zeros_like(sums), where=sums > 0)
    return passed * rates[..., constraint.local].sum(axis=3)
