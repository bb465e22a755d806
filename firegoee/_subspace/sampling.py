"""Energy-conserving sampling and weighting, ECSW (Farhat, Avery, Chapman and Cortial, Int. J.
Numer. Methods Eng. 98, 2014).

    minimise ‖Cw - b‖  over sparse w ≥ 0

A column of C has one element's share of a form's projected gradient, less its Taylor polynomial, at
some training points, and b is the sum over the whole mesh. To keep C small, its columns are a
random choice that favours where that remainder is large, and its rows are random combinations.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from firegoee import _clock
from firegoee._assembly.forms import FrozenForm
from firegoee._subspace.forms import Cubature, Points, regions, sampled
from firegoee._subspace.prolongation import Prolongation

_CANDIDATES = 8  # for each element that may be chosen, in each region
_ROWS = 3  # likewise; fewer let the weights fit the combinations and nothing else
_ROUNDS = 6  # of the greedy choice, if all elements that it adds were to stay
_EXACT = 1e-11  # of the gradient: a misfit that is round-off
_NEW = 1e-6  # of a column must lie outside the span of the chosen ones
_FLOOR = 1e-3  # of the remainder: the least size of a gradient, which may be zero on a solution


def trained(
    form: FrozenForm,
    prolongation: Prolongation,
    points: Points,
    centre: Points,
    groups: np.ndarray,
    emphasis: np.ndarray,
    count: int,
) -> Cubature:
    """With at most about `count` elements. Coordinates of one of the `groups` have one unit, and
    each counts by its `emphasis`."""
    if form.compiled.has_constant_hessian and not form.depends_on_time:
        return Cubature()
    points, wholes, remainders, importance = _assembled(form, prolongation, points, centre)
    if not len(points.t):
        return Cubature()
    groups, random = np.append(groups, groups.max() + 1), np.random.default_rng(0)
    emphasis = np.append(emphasis, 1)
    sizes = (
        np.bincount(groups, (wholes**2 + (_FLOOR * remainders) ** 2).mean(axis=0))[groups] ** 0.5
    )
    tests = random.normal(size=(len(points.t), -(-_ROWS * count // len(points.t)), len(groups)))
    tests *= emphasis / np.where(sizes > 0, sizes, np.inf)
    candidates = _candidates(form, prolongation, importance, _CANDIDATES * count, random)
    columns = []
    for each in sampled(form, prolongation, candidates):
        value, slope, curvature = (each.tensors(order, *centre)[0] for order in range(3))
        offsets = each.values(points.y - centre.y)
        images = np.einsum("eij,pej->pei", curvature, offsets)
        of_values = each.tensors(0, *points) - value - ((slope + images / 2) * offsets).sum(axis=2)
        of_slopes = (each.tensors(1, *points) - slope - images).swapaxes(0, 1) @ each.local
        columns.append(tests @ np.dstack([of_slopes, of_values.T]).transpose(1, 2, 0))
    matrix = np.concatenate(columns, axis=2).reshape(-1, len(candidates))
    chosen, weights = sparse_weights(matrix, (tests @ remainders[..., None]).ravel(), count)
    return Cubature(candidates[chosen], weights)


def _assembled(
    form: FrozenForm, prolongation: Prolongation, points: Points, centre: Points
) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
    """The points at which the form is finite; its projected gradient and its value there, whole and
    less the Taylor polynomial; and how much of that remainder each unknown has."""
    space, middle = prolongation.space, prolongation.lifted(centre.y)
    value, slope = form.value(space, centre.t, middle), form.gradient(space, centre.t, middle)
    curvature, rows, importance = form.hessian(space, centre.t, middle), [], np.zeros(space.size)
    for t, coordinates in zip(points.t[:, None], points.y[:, None], strict=True):
        _clock.check()
        y = prolongation.lifted(coordinates)
        values, gradient = form.value(space, t, y), form.gradient(space, t, y)
        image = curvature.dot(y - middle)
        gradients = np.vstack([gradient, gradient - slope - image])
        values = np.vstack([values, values - value - (slope + image / 2) @ (y - middle).T])
        rows.append(np.hstack([prolongation.restricted(gradients), values]))
        for field in (space.x, space.adjoint):
            if 0 < (total := (sizes := np.abs(gradients[1, field])).sum()) < np.inf:
                importance[field] += sizes / total
    is_finite = np.isfinite(rows).all(axis=(1, 2))
    wholes, remainders = np.array(rows)[is_finite].swapaxes(0, 1)
    return Points(points.t[is_finite], points.y[is_finite]), wholes, remainders, importance


def _candidates(
    form: FrozenForm,
    prolongation: Prolongation,
    importance: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """So many elements of each region: half of them by their unknowns' importance, half evenly."""
    chosen, start = [], 0
    for patch in regions(form, prolongation.space).values():
        if size := len(patch.cells):
            shares = np.append(importance, 0)[patch.positions].sum(axis=1)
            shares += shares.mean() or 1.0
            rows = random.choice(size, min(count, size), replace=False, p=shares / shares.sum())
            chosen.append(start + np.sort(rows))
        start += size
    return np.concatenate(chosen)


def sparse_weights(
    matrix: np.ndarray, target: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` columns and their positive weights, by orthogonal least squares."""
    norms, noise = np.linalg.norm(matrix, axis=0), _EXACT * len(target) ** 0.5
    norms[norms <= _EXACT * norms.max()] = np.inf
    matrix, chosen, weights = matrix / norms, np.zeros(0, dtype=int), np.zeros(0)
    with suppress(RuntimeError):  # SciPy's limit on iterations; the last weights will do
        for _ in range(2 * _ROUNDS):
            _clock.check()
            residual = target - matrix[:, chosen] @ weights
            more = _best_columns(
                matrix, chosen, residual, min(count - len(chosen), -(-count // _ROUNDS)), noise
            )
            if not more:
                break
            tried = np.union1d(chosen, more)
            found = nnls(matrix[:, tried], target)[0]
            chosen, weights = tried[found > 0], found[found > 0]
    return chosen, weights / norms[chosen]


def _best_columns(
    matrix: np.ndarray, chosen: np.ndarray, residual: np.ndarray, count: int, noise: float
) -> list[int]:
    """One after the other, each that lowers the residual most if all weights are fitted again."""
    span, best = np.linalg.qr(matrix[:, chosen])[0], list[int]()
    lengths, slopes = 1 - ((span.T @ matrix) ** 2).sum(axis=0), residual @ matrix
    while len(best) < count and np.linalg.norm(residual) > noise:
        gains = slopes / np.sqrt(np.where(lengths > _NEW**2, lengths, np.inf))
        if gains.max() <= 0:
            break
        best.append(int(gains.argmax()))
        direction = matrix[:, best[-1]] - span @ (matrix[:, best[-1]] @ span)
        span = np.column_stack([span, direction := direction / np.linalg.norm(direction)])
        shares, step = direction @ matrix, direction @ residual
        lengths, slopes, residual = (
            lengths - shares**2,
            slopes - step * shares,
            residual - step * direction,
        )
    return best
