"""L'' with state and adjoint eliminated, for a few controls and stable dynamics.

What remains are each interval's controls and multipliers, the `kept` unknowns. Their matrix is
dense, but small, and serves every active set. It needs factors of the time steps alone.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from firegoee import _clock, _parallel
from firegoee._assembly.slab import Slab
from firegoee._factor import DENSE, Factor, Singular
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional

_MOST_CONTROLS = 8, 2000  # of an interval, and of all
_MOST_ENTRIES = 3e7
_GROWTH = 100.0  # of the controls' effect; dynamics that amplify it more count as unstable
_NEGLIGIBLE = 1e-7  # of that effect
_FEW = 16  # columns, that are not worth compressing
_CHUNK = 128


def suits_condensing(discretisation: Discretisation) -> bool:
    rows = [(s.u.stop - s.u.start, s.multiplier_count) for s in discretisation.slabs]
    controls, multipliers = np.transpose(_parallel.joined(rows))
    count = controls.sum()
    is_few = (
        controls.max() <= _MOST_CONTROLS[0] or discretisation.model.problem.symbols.has_actuators
    )
    return is_few and count <= _MOST_CONTROLS[1] and count * multipliers.sum() <= _MOST_ENTRIES


class _Step:
    """The parts of an interval's block of L''."""

    def __init__(self, slab: Slab, step: StepMatrix) -> None:
        self.x, self.u, self.adjoint = slab.x, slab.u, slab.adjoint
        self.kept = slice(slab.u.start, slab.adjoint.start)
        matrix = step.matrix.toarray() if slab.size <= DENSE else step.matrix
        self.rows = matrix[: slab.adjoint.start]
        self.of_state = self.rows[:, slab.x]
        self.of_control = matrix[slab.u].T if slab.size <= DENSE else matrix[slab.u].toarray().T
        self.effect = self.of_control[slab.adjoint]
        self.factor = Factor(matrix[slab.adjoint, slab.x], np.flatnonzero(slab.free[slab.x]))


def _step_of(slab: Slab, step: StepMatrix) -> _Step:
    _clock.tick()
    if _Step not in step.summaries:
        step.summaries[_Step] = _Step(slab, step)
    return step.summaries[_Step]


class _Effect(NamedTuple):
    """That of the controls so far on a state is `basis @ coordinates`; those rows are orthonormal.

    Diffusion forgets, so the basis stays small however many intervals have passed.
    """

    basis: np.ndarray
    coordinates: np.ndarray
    rank: int = 0  # after the last compression
    injected: float = 0.0  # the squared size of what each control did at once

    def stepped(self, step: _Step, unit: np.ndarray) -> "_Effect":
        """From its inflow, in `basis`, to the state. Sizes are in `unit`s."""
        count, (rank, known) = step.effect.shape[1], self.coordinates.shape
        inflow = self.basis[-step.x.stop :] if rank else np.zeros((step.x.stop, 0))
        basis = step.factor.solve(np.hstack([inflow, -step.effect * unit[step.u]]))
        coordinates = np.zeros((rank + count, known + count))
        coordinates[:rank, :known], coordinates[rank:, known:] = self.coordinates, np.eye(count)
        scaled = basis / unit[step.x, None]
        sizes = np.einsum("ij,ij->j", scaled, scaled)
        injected = self.injected + sizes[rank:].sum()
        if not sizes.sum() <= _GROWTH**2 * injected:
            raise Singular
        return _Effect(basis, coordinates, self.rank, injected)

    def compressed(self, unit: np.ndarray) -> "_Effect":
        scaled = self.basis / unit[:, None]
        sizes, directions = np.linalg.eigh(scaled.T @ scaled)
        directions = directions[:, sizes >= _NEGLIGIBLE**2 * sizes[-1]]
        coordinates = directions.T @ self.coordinates
        return _Effect(self.basis @ directions, coordinates, len(coordinates), self.injected)


class Condensing:
    """`matrix` has a row for each kept unknown of all ranks, and a column for each control.

    This rank's are the `own` rows. It raises `Singular` if the dynamics are unstable.
    """

    def __init__(self, lagrangian: TapedFunctional, unit: np.ndarray) -> None:
        self._discretisation = discretisation = lagrangian.discretisation
        self._outflows, self._steps = [block.outflow for block in lagrangian.blocks], []
        with suppress(Singular):
            self._steps = [_step_of(b.interval.slab, b.step_matrix) for b in lagrangian.blocks]
        if _parallel.total(len(self._steps) < len(self._outflows)):
            raise Singular
        self.kept = ~(discretisation.positions("x") | discretisation.positions("adjoint"))
        is_control = discretisation.positions("u")[self.kept]
        self.is_control = _parallel.concatenated(is_control)
        first = sum(_parallel.joined([len(is_control)])[: _parallel.time_comm().rank])
        self.own = slice(first, first + len(is_control))
        self._units = _parallel.concatenated(unit[self.kept][is_control])
        self.matrix = np.zeros((len(self.is_control), len(self._units)))
        handed = _parallel.relay(None, None, discretisation.left)
        try:
            if handed or discretisation.left is None:
                handed = self._assemble(discretisation.split(unit), handed)
        except Singular:
            handed = False
        _parallel.relay(handed, discretisation.right, None)
        if _parallel.total(handed is False):
            raise Singular
        self.matrix = _parallel.total(self.matrix)

    def _assemble(self, units: list[np.ndarray], handed: Any) -> Any:
        """Each interval hands on its effect, and how its controls enter the next one's rows."""
        effect, ties = handed or (_Effect(np.zeros((0, 0)), np.zeros((0, 0))), None)
        row, lower = self.own.start, np.zeros((len(self._units),) * 2)
        costs, parts = np.zeros((0, 0)), zip(self._steps, self._outflows, units, strict=True)
        for number, (step, outflow, unit) in enumerate(parts, 1):
            _clock.tick()
            effect, count = effect.stepped(step, unit), step.effect.shape[1]
            end, size = effect.coordinates.shape[1], step.kept.stop - step.kept.start
            coordinates, own = effect.coordinates, slice(end - count, end)
            images = step.of_state @ effect.basis
            # Until the next compression the coordinates only grow, so one product serves for all.
            costs, earlier = effect.basis.T @ images[step.x], costs
            costs[: len(earlier), : len(earlier)] += earlier
            rows = images[step.kept] @ coordinates / self._units[:end]
            if ties is not None and len(ties) > step.x.stop:
                rows[:, own.start - ties.shape[1] : own.start] -= ties[:size]
            rows[:count, own] += rows[:count, own].T.copy()
            rows[:, own] += step.of_control[step.kept]
            lower[own, :end] += rows[:count]
            self.matrix[row + count : row + size, :end], row = rows[count:], row + size
            is_due = len(costs) > 1.2 * effect.rank + _FEW
            if is_due or number == len(units):
                coordinates = coordinates / self._units[:end]
                for start in range(
                    0, end, _CHUNK
                ):  # the lower triangle, in pieces that fit a cache
                    stop = min(start + _CHUNK, end)
                    lower[start:stop, :stop] += (
                        coordinates.T[start:stop] @ costs @ coordinates[:, :stop]
                    )
                effect, costs = effect.compressed(unit[step.x]) if is_due else effect, costs[:0, :0]
            if outflow:
                columns = np.zeros((step.u.stop, len(effect.coordinates) + count))
                columns[step.x, :-count], columns[step.u, -count:] = effect.basis, np.eye(count)
                onward = outflow.forward(columns)
                effect, ties = effect._replace(basis=onward[:, :-count]), onward[:, -count:]
        self.matrix[self.is_control] = np.tril(lower) + np.tril(lower, -1).T
        return effect, ties

    def forward(self, kept: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns with the state that solves its rows, and `rhs` plus the inflows."""
        discretisation, y, rhs = self._discretisation, np.zeros_like(rhs), rhs.copy()
        y[self.kept] = kept
        carry = _parallel.relay(None, None, discretisation.left)
        for step, outflow, part, source in zip(
            self._steps, self._outflows, *map(discretisation.split, (y, rhs)), strict=True
        ):
            if carry is not None:
                source[-len(carry) :] += carry
            part[step.x] = step.factor.solve(source[step.adjoint] - step.effect @ part[step.u])
            carry = outflow.forward(part) if outflow else None
        _parallel.relay(carry, discretisation.right, None)
        return y, rhs

    def lifted(self, kept: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns that solve all but the kept rows of L''y = rhs, and those rows' residual."""
        discretisation, (y, residual) = self._discretisation, self.forward(kept, rhs)
        parts = self._steps, self._outflows, *map(discretisation.split, (y, residual))
        carry = _parallel.relay(None, None, discretisation.right)
        for step, outflow, part, source in reversed(list(zip(*parts, strict=True))):
            if outflow:
                pulled = outflow.backward(carry)
                source[: len(pulled)] += pulled
            source[: step.kept.stop] -= step.rows @ part
            part[step.adjoint] = adjoint = step.factor.solve(source[step.x], transposed=True)
            source[step.u] -= adjoint @ step.effect
            carry = part[step.u.start :]
        _parallel.relay(carry, discretisation.left, None)
        return y, residual[self.kept]


def condensing_of(lagrangian: TapedFunctional, unit: np.ndarray) -> Condensing:
    """That of a linear-quadratic problem lasts from one MPC step to the next."""
    model = lagrangian.discretisation.model
    if not model.is_quadratic or _parallel.is_spread():
        return Condensing(lagrangian, unit)
    key = "condensing", *(block.step_matrix for block in lagrangian.blocks)
    return model.shared(key, lambda: Condensing(lagrangian, unit))
