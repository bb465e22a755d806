"""The Riccati recursion: exact block elimination in time, with dense matrices.

An interval's primal unknowns p = (x, u) follow from the ones before, s, and its control: p = T (s,
u). With the cost to go ½ pᵀPp and the block H of L'' in p, going backwards,

    G = Tᵀ (H + P) T,    K = -G_uu⁻¹ G_us,    P ← G_ss + G_su K

(Rao, Wright and Rawlings, JOTA 99, 1998). The multipliers of holds and rates count among u. Those
of path constraints are eliminated first, which adds to H. Only the loop above is sequential. All
intervals are padded to one size, and every rank has them all, since they are small.
"""

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrf, dgetri

from firegoee._factor import Singular
from firegoee._kkt.stagewise import by_interval
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTMatrix

_MOST_ENTRIES = 1.5e7  # of the padded blocks; with the factors, some 400 MB
_WORKSPACE = 64  # LAPACK's, per row
_FLOOR = 1e-11  # of a control's curvature; keeps one that changes nothing from growing


def _shapes(discretisation: Discretisation) -> np.ndarray:
    """For each of this rank's intervals: its controls, path multipliers, other ones, and states."""
    _, rated, of_holds = discretisation.multipliers
    rows = [(s.u.stop - s.u.start, s.multiplier_count, s.x.stop) for s in discretisation.sections]
    controls, multipliers, states = np.array(rows, dtype=int).reshape(-1, 3).T
    moves = 2 * rated + of_holds * controls
    return np.array([controls, multipliers - moves, moves, states])


def riccati_size(discretisation: Discretisation) -> float:
    """Of the largest interval without its path multipliers; infinite if memory would not do."""
    controls, paths, moves, states = discretisation.partition.concatenated(_shapes(discretisation))
    size = (controls + moves + 2 * states).max()
    return np.inf if len(paths) * size * (size + paths.max()) > _MOST_ENTRIES else size


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class Riccati:
    def __init__(self, discretisation: Discretisation, unit: np.ndarray) -> None:
        self._discretisation, self._unit, shapes = discretisation, unit, _shapes(discretisation)
        controls, paths, moves, states = discretisation.partition.concatenated(shapes)
        n, m = int(states.max()), int((controls + moves).max())
        self._states, self._primal, self._size = n, n + m, 2 * n + m + int(paths.max())
        self._carried = (
            n + int(controls.max())
            if discretisation.has_moves
            else n // discretisation.grid.scheme.stages
        )
        self._slots = np.empty(discretisation.size, dtype=int)
        triples = discretisation.grid.local_intervals, by_interval(discretisation.batches), shapes.T
        for index, positions, (controls, paths, moves, states) in zip(*triples, strict=True):
            runs = (0, states), (n, controls), (2 * n + m, paths), (n + controls, moves)
            slots = [np.arange(start, start + count) for start, count in (*runs, (n + m, states))]
            self._slots[positions] = index * self._size + np.concatenate(slots)
        self._scale = self._padded(unit * discretisation.free)
        self._is_control = self._padded(discretisation.positions("u"))
        self._patterns: list[object] = []
        self._matrix: KKTMatrix | None = None
        count, columns = len(discretisation.indices), m + self._carried
        self._inverse, self._costs = np.empty((count, n, n)), np.empty((count, n + m, n + m))
        self._ahead = np.zeros((count + 1, self._carried, self._carried))  # P
        self._reduced, self._given = np.empty((count, m, m + columns)), np.zeros(0)
        # -T, with the columns of u first; and how p follows s, and then the gradient in u.
        self._maps, self._feedback = np.zeros((2, count, n + m, columns))
        self._maps[:, range(n, n + m), range(m)] = -1

    def _padded(self, vector: np.ndarray) -> np.ndarray:
        """With a row for every interval."""
        rows = np.zeros((len(self._discretisation.indices), self._size))
        rows.ravel()[self._slots] = vector
        return self._discretisation.partition.sum(rows)

    def _place(self, matrix: KKTMatrix) -> None:
        """Where the entries go: an interval's rows have its own p, and then the s before it."""
        discretisation, partition = self._discretisation, self._discretisation.partition
        patterns: list[object] = [
            s.pattern for b in matrix.blocks for s in (b.diagonal, *b.off_diagonal)
        ]
        if partition.any(patterns != self._patterns):
            rows, columns = map(
                partition.concatenated, matrix.positions(discretisation.with_ghost(self._slots))
            )
            (interval, slot), width = np.divmod(columns, self._size), self._primal + self._carried
            lag, scale = rows // self._size - interval, self._scale.ravel()
            self._used = np.flatnonzero(
                (lag >= 0) & (slot < self._primal) & (scale[rows] * scale[columns] != 0)
            )
            self._places = (rows * width + slot + lag * self._primal)[self._used]
            self._factors, self._patterns = (scale[rows] * scale[columns])[self._used], patterns
            self._blocks, n = np.zeros((*self._scale.shape, width)), self._states
            self._blocks[:, self._primal + np.arange(n), range(n)] = self._scale[:, :n] == 0

    def _eliminate_states(self, matrix: KKTMatrix) -> None:
        self._place(matrix)
        values = self._discretisation.partition.concatenated(matrix.values())
        n = self._states
        p = self._primal
        self._blocks.ravel()[self._places] = values.take(self._used) * self._factors
        for rows, inverse, to_primal in zip(
            self._blocks[:, p : p + n], self._inverse, self._maps[:, :n], strict=True
        ):
            lu, pivots, failed = dgetrf(rows[:, :n].T)
            if failed:
                raise Singular
            inverse[:] = dgetri(lu, pivots, _WORKSPACE * n, overwrite_lu=True)[0].T
            np.matmul(inverse, rows[:, n:], out=to_primal)

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        """At the same point, it starts from the last interval in which anything has changed."""
        given, last = np.array([self._padded(free), self._padded(diagonal)]), len(self._costs) - 1
        if matrix is self._matrix:
            last = np.flatnonzero((given != self._given).any(axis=(0, 2))).max(initial=-1)
        else:
            self._matrix = None
            self._eliminate_states(matrix)
        self._matrix, self._given, self._free = None, given, given[0]
        n, p, s, m = self._states, self._primal, self._carried, self._primal - self._states
        due, free = slice(last + 1), self._free[: last + 1, n:p]
        self._costs[due] = self._blocks[due, :p, :p]
        self._costs[due, range(p), range(p)] += (given[1] + _FLOOR * self._is_control)[due, :p]
        is_active, softness = self._free[:, p + n :] > 0, -given[1][:, p + n :]
        self._weights = np.divide(1, softness, out=np.zeros_like(softness), where=is_active)
        if is_active[due].any():
            normals = self._blocks[due, p + n :, :p]
            self._costs[due] += normals.swapaxes(1, 2) @ (self._weights[due, :, None] * normals)
        # The rows of G for u, beside an identity that turns into the inverse of G_uu.
        self._reduced[due] = 0
        self._reduced[due, :, m : m + s] = self._blocks[due, n:p, p:] * free[..., None]
        self._reduced[due, range(m), range(m)] = 1 - free
        self._reduced[due, range(m), range(m + s, 2 * m + s)] = 1
        with np.errstate(all="ignore"):
            for i, is_free in reversed(list(enumerate(free.all(axis=1).tolist()))):
                self._step_back(i, None if is_free else np.append(free[i], np.ones(s)))
        if not np.isfinite(self._feedback[0].sum()):
            raise Singular
        self._matrix, self._closed = matrix, self._feedback[..., :s].copy()

    def _step_back(self, i: int, free: np.ndarray | None) -> None:
        costs = self._costs[i]
        rows = self._reduced[i]
        feedback = self._feedback[i]
        s = self._carried
        to_primal, m = self._maps[i] if free is None else self._maps[i] * free, len(rows)
        ahead = self._ahead[i + 1]
        costs[:s, :s] += (ahead + ahead.T) / 2  # round-off in the skew part would grow
        whole = to_primal.T.dot(costs.dot(to_primal))
        rows[:, : m + s] += whole[:m]
        _, _, gains, failed = dgesv(rows[:, :m], rows[:, m:])
        if failed:
            raise Singular
        np.matmul(to_primal[:, :m], gains, out=feedback)
        feedback[:, :s] -= to_primal[:, m:]
        np.subtract(whole[m:, m:], rows[:, m : m + s].T.dot(gains[:, :s]), out=self._ahead[i])

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        n, p, s, closed = self._states, self._primal, self._carried, self._closed
        rhs = self._padded(self._unit * rhs) * self._free
        primal = np.zeros((len(rhs), p))
        primal[:, :n] = _times(self._inverse, rhs[:, p : p + n])
        normals, limits = self._blocks[:, p + n :, :p], rhs[:, p + n :]
        pulls = rhs[:, :p] - _times(self._costs, primal)
        pulls += _times(normals.swapaxes(1, 2), self._weights * limits)
        for later, earlier, matrix in zip(
            pulls[:0:-1], pulls[-2::-1, :s], closed[:0:-1], strict=True
        ):
            earlier += later.dot(matrix)
        gradient = _times(self._maps[..., : p - n].swapaxes(1, 2), pulls) * self._free[:, n:p]
        changes = _times(self._feedback[..., s:], gradient)
        primal += changes
        before = primal.copy()
        for earlier, later, matrix in zip(primal[:-1, :s], primal[1:], closed[1:], strict=True):
            later += matrix.dot(earlier)
        changes += primal - before
        adjoints = _times(
            self._inverse.swapaxes(1, 2), (pulls - _times(self._costs, changes))[:, :n]
        )
        multipliers = self._weights * (_times(normals, primal) - limits)
        solution = np.hstack([primal, adjoints, multipliers]) * self._free
        return self._unit * solution.ravel()[self._slots]

    def is_minimum(self) -> bool:
        """Whether L'' is positive on the linearised constraints, which the inertia of G_uu tells.

        A multiplier's row counts as a penalty on the controls.
        """
        n, p = self._states, self._primal
        reduced, is_dual = self._reduced[..., : p - n], (self._free > self._is_control)[:, n:p]
        if is_dual.any():
            softness = np.maximum(-reduced.diagonal(axis1=1, axis2=2), _FLOOR)
            normals = reduced * ~is_dual[:, None] * np.sqrt(is_dual / softness)[..., None]
            reduced = np.where(is_dual[:, None] | is_dual[..., None], np.eye(p - n), reduced)
            reduced += normals.swapaxes(1, 2) @ normals
        try:
            np.linalg.cholesky(reduced)
        except np.linalg.LinAlgError:
            return False
        return True
