"""The default preconditioner: one backward and one forward sweep through the intervals.

It is the block LU factorisation of L'' in time, with the Riccati operator (the Hessian of the
cost to go) replaced by a multiple of the mass matrix. Without that term it would be block
Gauss-Seidel, whose sweeps amplify on unstable dynamics and slow down as the steps shrink.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from firegoee import _parallel
from firegoee._assembly.model import ModelSpace
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.factor import Factor, Singular
from firegoee._linear.local import Condensed, local_solver
from firegoee._linear.scaling import diagonals


class Sweep:
    def __init__(
        self, lagrangian: TapedFunctional, free: np.ndarray, unit: np.ndarray, shift: np.ndarray
    ) -> None:
        """`shift / unit**2` is added to the controls' diagonal."""
        self._discretisation = discretisation = lagrangian.discretisation
        self._spaces = discretisation.spaces
        self._couplings = [interval.coupling for interval in discretisation.intervals]
        frees, units, shifts = map(discretisation.split, (free, unit, shift))
        with _parallel.failing_together():
            steps = [block.step_matrix for block in lagrangian.blocks]
            parts = list(zip(self._spaces, steps, frees, units, shifts, strict=True))
            models = [_scalar_model(*part) for part in parts]
        weights = _cost_to_go(np.array(_parallel.joined(models)))
        failed = False
        try:
            self._factors = [
                _factor(*part, weights[index])
                for part, index in zip(parts, discretisation.indices, strict=True)
            ]
        except Singular:
            failed = True
        if _parallel.total(failed):
            raise Singular

    def apply(self, residual: np.ndarray, cutoff: float = 1e-2) -> np.ndarray:
        """Across ranks, a sweep is followed until it has decayed to `cutoff`."""
        discretisation = self._discretisation
        result = np.zeros_like(residual)
        parts = discretisation.split(result)
        order = range(len(parts))
        left, right = discretisation.left, discretisation.right
        sources = discretisation.split(residual)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sweep(self._backward, order[::-1], parts, sources, left, right, cutoff)
            self._sweep(self._forward, order, parts, None, right, left, cutoff)
        return result

    def _backward(
        self, i: int, carry: np.ndarray | None, part: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray | None:
        space, coupling = self._spaces[i], self._couplings[i]
        rhs = np.zeros(space.size) if source is None else source.copy()
        if carry is not None:
            rhs[space.x] += carry
        change = self._factors[i].solve(rhs)
        part += change
        return coupling.transposed @ change[space.adjoint] if coupling else None

    def _forward(
        self, i: int, carry: np.ndarray | None, part: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray:
        """`source` is the interval's result so far in the first pass, and None in later ones."""
        space, coupling = self._spaces[i], self._couplings[i]
        change = np.zeros(space.size)
        if carry is not None and coupling:
            change[space.adjoint] = coupling.matrix @ carry
            change = self._factors[i].solve(change)
            part += change
        return (change if source is None else part)[space.x].copy()

    def _sweep(
        self,
        step: Callable[..., np.ndarray | None],
        order: range,
        parts: list[np.ndarray],
        sources: list[np.ndarray] | None,
        target: int | None,
        origin: int | None,
        cutoff: float,
    ) -> None:
        """All ranks sweep at once; then each follows up what its neighbour's sweep hands over."""
        carry = None
        for i in order:
            carry = step(i, carry, parts[i], (sources or parts)[i])
        while _parallel.total(carry is not None and target is not None):
            carry = _parallel.relay(carry, target, origin)
            if carry is None:
                continue
            negligible = cutoff * np.abs(carry).max()
            for i in order:
                carry = step(i, carry, parts[i], None)
                if carry is None or not np.abs(carry).max() > negligible:
                    carry = None
                    break


def _scalar_model(
    space: ModelSpace, step: StepMatrix, free: np.ndarray, unit: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """The interval seen by a state that is constant in space, for each component.

    Rows: the step's factor, the state's cost, and the control's authority, all per unit mass.
    """
    if "probes" not in step.summaries:
        n = space.components
        probes = np.zeros((space.size, 2 * n))
        probes[space.x, :n] = probes[space.adjoint, n:] = np.tile(
            np.eye(n), (len(space.mesh.points), 1)
        )
        images = step.matrix @ probes
        mass = (probes.T @ (space.jump @ probes)).diagonal(n)
        moments = probes.T @ images
        step.summaries["probes"] = (
            moments.diagonal(n) / mass,
            np.maximum(moments.diagonal()[:n], 0) / mass,
            images[space.u, n:] ** 2 / mass,
        )
    factor, cost, effect = step.summaries["probes"]
    price = diagonals(space, step).lumped_control_cost
    price = price + np.maximum(shift[space.u], _SMALLEST_SHIFT) / unit[space.u] ** 2
    return np.array([factor, cost, (free[space.u] / price) @ effect])


def _cost_to_go(models: np.ndarray) -> np.ndarray:
    """Solve the scalar Riccati recursion, and round so that equal intervals share factors."""
    weights = np.zeros_like(models[:, 0])
    for m in range(len(models) - 1, 0, -1):
        factor, cost, authority = models[m]
        ahead = cost + weights[m]
        weights[m - 1] = ahead / np.maximum(factor**2 + authority * ahead, 1e-2)
        weights[m - 1] = np.minimum(weights[m - 1], 1e100)
    with np.errstate(divide="ignore"):
        rounded = 2.0 ** np.round(np.log2(weights))
    return np.where(weights > 0.25 * models[:, 1], rounded, 0.0)


_SMALLEST_SHIFT = 1e-9  # keeps a control without cost from making the factors singular


def _factor(
    space: ModelSpace,
    step: StepMatrix,
    free: np.ndarray,
    unit: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
) -> Factor | Condensed:
    shift = shift[space.u]
    key = weights.tobytes(), shift.any() and shift.tobytes(), free[space.u].tobytes()
    factor = step.factors.get(key)
    if factor is None:
        matrix = step.matrix
        costless = matrix.diagonal()[space.u] == 0
        if shift.any() or costless.any():
            diagonal = np.zeros(space.size)
            diagonal[space.u] = np.maximum(shift, _SMALLEST_SHIFT * costless) / unit[space.u] ** 2
            matrix = matrix + sparse.diags_array(diagonal)
        if weights.any():
            riccati = space.mass.matrix.copy()
            riccati.data *= weights[riccati.indices % space.components]
            riccati.resize(matrix.shape)
            matrix = matrix + riccati
        factor = step.factors[key] = local_solver(space, matrix, free, unit)
    return factor
