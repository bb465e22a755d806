"""Condensing: the Schur complement of L'' on the controls and multipliers.

With Γ the states' response to the controls, which the linearised dynamics give, that is

    [ R + SΓ + ΓᵀSᵀ + ΓᵀQΓ   (D + GΓ)ᵀ ]
    [ D + GΓ                  0        ]

(Bock and Plitt, A multiple shooting algorithm for direct solution of optimal control problems,
1984). It is dense, but small if the controls are few, and serves every active set. It needs factors
of the time steps alone, and stable dynamics.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from firegoee._assembly.model import Model
from firegoee._assembly.space import Sections
from firegoee._caching import Shared, per_owner
from firegoee._factor import Factor, Singular
from firegoee._kkt.dense import DenseKKT
from firegoee._kkt.stagewise import StateEquation, by_interval, cycled, joined, pieces
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTBlocks, KKTMatrix

_MOST_CONTROLS = 8, 2000  # of an interval and of all, beyond which the sweep is faster
_MOST_ENTRIES = 3e7  # of the constraints' gradients: 240 MB
_GROWTH = 100.0  # of the controls' effect; dynamics that amplify it more count as unstable
_NEGLIGIBLE = 1e-7  # of that effect, since compression works on its square
_SLACK = 1.2, 16  # compress once the columns exceed the last rank by this factor and number
_CHUNK = 128  # rows of a product that fit a cache


def suits_condensing(discretisation: Discretisation) -> bool:
    sections = (
        each for batch in discretisation.batches for each in batch.slab.sections * batch.copies
    )
    rows = [(each.u.stop - each.u.start, each.multiplier_count) for each in sections]
    controls, multipliers = np.transpose(discretisation.partition.joined(rows))
    count, has_actuators = controls.sum(), discretisation.model.problem.symbols.has_actuators
    is_few = controls.max() <= _MOST_CONTROLS[0] or has_actuators
    return is_few and count <= _MOST_CONTROLS[1] and count * multipliers.sum() <= _MOST_ENTRIES


class _Columns(NamedTuple):
    """Of a diagonal block: the state's without the adjoint's rows, and the control's."""

    sections: Sections
    of_state: Any
    of_control: np.ndarray


@per_owner
def _columns(blocks: KKTBlocks) -> list[_Columns]:
    slab, stack = blocks.slab, blocks.diagonal.scaled(blocks.slab.free)
    pairs = list(zip(slab.positions, slab.sections, strict=True))
    of_state = pieces(stack, [p[: s.adjoint.start] for p, s in pairs], [p[s.x] for p, s in pairs])
    of_control = pieces(stack, slab.positions, [p[s.u] for p, s in pairs])
    columns = (each.for_products() for each in of_state), (each.as_dense() for each in of_control)
    distinct = list(map(_Columns, cycled(slab.sections, len(of_state)), *columns))
    return cycled(distinct, len(blocks.keys))


class _Response(NamedTuple):
    """A row of Γ: a state's response to the controls so far is `basis @ coordinates`.

    Diffusion forgets, so compression keeps the basis small however many intervals have passed.
    """

    basis: np.ndarray
    coordinates: np.ndarray  # with orthonormal rows
    rank: int = 0  # after the last compression
    injected: float = 0.0  # the squared size of what each control did at once

    def stepped(self, columns: _Columns, factor: Factor, unit: np.ndarray) -> "_Response":
        """From the jump term, in `basis`, to the state. Sizes are in `unit`s."""
        sections, (rank, known) = columns.sections, self.coordinates.shape
        effect = columns.of_control[sections.adjoint] * unit[sections.u]
        count = effect.shape[1]
        basis = factor.solve(np.hstack([self.basis, -effect]) if rank else -effect)
        coordinates = np.zeros((rank + count, known + count))
        coordinates[:rank, :known], coordinates[rank:, known:] = self.coordinates, np.eye(count)
        scaled = basis / unit[sections.x, None]
        sizes = np.einsum("ij,ij->j", scaled, scaled)
        injected = self.injected + sizes[rank:].sum()
        if not sizes.sum() <= _GROWTH**2 * injected:
            raise Singular
        return _Response(basis, coordinates, self.rank, injected)

    def compressed(self, unit: np.ndarray) -> "_Response":
        scaled = self.basis / unit[:, None]
        sizes, directions = np.linalg.eigh(scaled.T @ scaled)
        directions = directions[:, sizes >= _NEGLIGIBLE**2 * sizes[-1]]
        coordinates = directions.T @ self.coordinates
        return _Response(self.basis @ directions, coordinates, len(coordinates), self.injected)


class SchurComplement:
    """`matrix` has a row for each condensed variable of all ranks, and a column for each control.

    This rank's variables are at the `positions`, and are its `local` rows. It raises `Singular` if
    the dynamics are unstable.
    """

    def __init__(self, discretisation: Discretisation, kkt: KKTMatrix, unit: np.ndarray) -> None:
        self.kkt, partition = kkt, discretisation.partition
        self.dynamics, intervals = StateEquation(kkt.batches, partition), by_interval(kkt.batches)
        self.dynamics.factor(kkt)
        columns = [each for blocks in kkt.blocks for each in _columns(blocks)]
        runs = (p[c.sections.condensed] for p, c in zip(intervals, columns, strict=True))
        self.positions = joined(list(runs))
        start = partition.offset(len(self.positions))
        self.local = slice(start, start + len(self.positions))
        self.is_control = partition.concatenated(discretisation.positions("u")[self.positions])
        self._units = partition.concatenated(unit[self.positions])[self.is_control]
        self.matrix = np.zeros((len(self.is_control), len(self._units)))
        partition.in_turn(partial(self._add_intervals, columns, [unit[p] for p in intervals]))
        if discretisation.has_moves:
            self._add_moves(discretisation)
        self.matrix = partition.sum(self.matrix)

    def _add_intervals(
        self, intervals: list[_Columns], units: list[np.ndarray], response: _Response | None
    ) -> _Response:
        response = response or _Response(np.zeros((0, 0)), np.zeros((0, 0)))
        row, lower, costs = self.local.start, np.zeros((len(self._units),) * 2), np.zeros((0, 0))
        steps = intervals, units, self.dynamics.factors, [*self.dynamics.jumps, None]
        for number, (columns, unit, factor, jump) in enumerate(zip(*steps, strict=False), 1):
            response, sections = response.stepped(columns, factor, unit), columns.sections
            condensed, count = sections.condensed, columns.of_control.shape[1]
            end, size = response.coordinates.shape[1], count + sections.multiplier_count
            coordinates, newest = response.coordinates, slice(end - count, end)
            images = columns.of_state @ response.basis
            # Until the next compression the coordinates only grow, so one product serves for all.
            costs, earlier = response.basis.T @ images[sections.x], costs
            costs[: len(earlier), : len(earlier)] += earlier
            rows = images[condensed] @ coordinates / self._units[:end]
            rows[:count, newest] += rows[:count, newest].T.copy()
            rows[:, newest] += columns.of_control[condensed]
            lower[newest, :end] += rows[:count]
            self.matrix[row + count : row + size, :end], row = rows[count:], row + size
            is_due = len(costs) > _SLACK[0] * response.rank + _SLACK[1]
            if is_due or number == len(units):
                coordinates = coordinates / self._units[:end]
                for start in range(0, end, _CHUNK):
                    stop = min(start + _CHUNK, end)
                    lower[start:stop, :stop] += (
                        coordinates.T[start:stop] @ costs @ coordinates[:, :stop]
                    )
                response = response.compressed(unit[sections.x]) if is_due else response
                costs = costs[:0, :0]
            if jump:
                response = response._replace(
                    basis=jump.matrix @ response.basis[: jump.matrix.shape[1]]
                )
        self.matrix[self.is_control] = np.tril(lower) + np.tril(lower, -1).T
        return response

    def _add_moves(self, discretisation: Discretisation) -> None:
        """The off-diagonal blocks' entries among the condensed variables."""
        numbers = np.full(discretisation.size, -1)
        numbers[self.positions] = np.arange(self.local.start, self.local.stop)
        rows, columns = self.kkt.positions(discretisation.with_ghost(numbers), diagonal=False)
        chosen = (np.minimum(rows, columns) >= 0) & self.is_control[columns]
        controls = np.cumsum(self.is_control)[columns[chosen]] - 1
        self.matrix[rows[chosen], controls] += self.kkt.values(diagonal=False)[chosen]


@per_owner
def _constant_complements(model: Model) -> Shared[SchurComplement]:
    return Shared()


class Condensing:
    def __init__(self, discretisation: Discretisation, unit: np.ndarray) -> None:
        self._discretisation, self._unit = discretisation, unit
        self._condensed: KKTMatrix | None = None

    def condense(self, matrix: KKTMatrix) -> None:
        """That of a linear-quadratic problem lasts from one MPC step to the next."""
        discretisation = self._discretisation
        if matrix is not self._condensed:
            self._condensed = None
            vars(self).pop("_schur", None)  # frees the old factors first
            make = partial(SchurComplement, discretisation, matrix, self._unit)
            if discretisation.model.is_quadratic and not discretisation.partition.is_spread:
                self._schur = _constant_complements(discretisation.model).get(
                    tuple(matrix.blocks), make
                )
            else:
                self._schur = make()
            schur, self._condensed = self._schur, matrix
            self.dense = DenseKKT(schur.matrix, schur.is_control, self.restricted(self._unit))

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        self.condense(matrix)
        self.dense.regularise(self.restricted(free), self.restricted(diagonal))

    def restricted(self, vector: np.ndarray) -> np.ndarray:
        """The condensed variables, of all ranks."""
        return self._discretisation.partition.concatenated(vector[self._schur.positions])

    def _residual(self, y: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        discretisation = self._discretisation
        return rhs - discretisation.collected(self._schur.kkt.dot(discretisation.with_ghost(y)))

    def with_states(self, condensed: np.ndarray | None, rhs: np.ndarray) -> np.ndarray:
        """The condensed variables, or zeros, with the states that solve the dynamics."""
        y = np.zeros_like(rhs)
        if condensed is not None:
            y[self._schur.positions] = condensed[self._schur.local]
            rhs = self._residual(y, rhs)
        self._schur.dynamics.solve(rhs, y)
        return y

    def expanded(self, condensed: np.ndarray | None, rhs: np.ndarray) -> np.ndarray:
        """The unknowns that solve all rows of L''y = rhs but the condensed ones."""
        y = self.with_states(condensed, rhs)
        self._schur.dynamics.solve(self._residual(y, rhs), y, forwards=False)
        return y

    def condensed_rhs(self, rhs: np.ndarray) -> np.ndarray:
        return self.restricted(self._residual(self.expanded(None, rhs), rhs))

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self.expanded(self.dense.solve(self.condensed_rhs(rhs)), rhs)
