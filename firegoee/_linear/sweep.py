"""The general preconditioner: one backward and one forward sweep through the intervals.

It is the block LU factorisation of L'' in time, with the Riccati operator (the Hessian of the
cost to go) replaced by a multiple of the mass matrix. Without that term it would be block
Gauss-Seidel, whose sweeps amplify on unstable dynamics and slow down as the steps shrink.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from firegoee import _clock, _parallel
from firegoee._assembly.slab import Slab
from firegoee._factor import Singular
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.local import LocalSolver, local_solver
from firegoee._linear.scaling import diagonals


def suits_the_sweep(discretisation: Discretisation) -> bool:
    """It knows nothing of ties, and little of limits that a few controls must keep."""
    problem = discretisation.model.problem
    if problem.control.has_rates or not discretisation.grid.changes.all():
        return False
    is_rich = problem.control.kind == "Distributed" and problem.mesh.geometric_dimension > 1
    return is_rich or not any(limit.uses_state for limit in problem.limits)


class Sweep:
    cutoff = 1e-2

    def __init__(
        self, lagrangian: TapedFunctional, free: np.ndarray, unit: np.ndarray, shift: np.ndarray
    ) -> None:
        """`shift / unit**2` is added to the diagonal."""
        self._discretisation = lagrangian.discretisation
        self._slabs = lagrangian.discretisation.slabs
        self.solvers: list[LocalSolver] = []
        with _parallel.failing_together():
            self._outflows = [block.outflow for block in lagrangian.blocks]
        self._factorise(lagrangian, free, unit, shift)
        if _parallel.total(len(self.solvers) < len(self._slabs)):
            raise Singular

    def _factorise(self, lagrangian: TapedFunctional, *vectors: np.ndarray) -> None:
        discretisation, steps = self._discretisation, [b.step_matrix for b in lagrangian.blocks]
        parts = list(zip(self._slabs, steps, *map(discretisation.split, vectors), strict=True))
        weights = _cost_to_go(np.array(_parallel.joined(_scalar_model(*part) for part in parts)))
        with suppress(Singular):
            for part, index in zip(parts, discretisation.indices, strict=True):
                _clock.tick()
                self.solvers.append(_factor(weights[index], *part))

    def apply(self, residual: np.ndarray, is_exact: bool = False) -> np.ndarray:
        """Across ranks, a sweep is followed to the end, or until it has decayed to `cutoff`."""
        discretisation, cutoff = self._discretisation, 0.0 if is_exact else self.cutoff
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
    ) -> np.ndarray:
        """Carries all but the state."""
        slab, outflow = self._slabs[i], self._outflows[i]
        rhs = np.zeros(slab.size) if source is None else source.copy()
        if carry is not None and outflow:
            pulled = outflow.backward(carry)
            rhs[: len(pulled)] += pulled
        change = self.solvers[i].solve(rhs)
        part += change
        return change[slab.u.start :]

    def _forward(
        self, i: int, carry: np.ndarray | None, part: np.ndarray, source: np.ndarray | None
    ) -> np.ndarray | None:
        """Carries the outflow. `source` is the result so far in the first pass, and later None."""
        slab, outflow = self._slabs[i], self._outflows[i]
        change = np.zeros(slab.size)
        if carry is not None:
            change[-len(carry) :] = carry
            change = self.solvers[i].solve(change)
            part += change
        return outflow.forward(change if source is None else part) if outflow else None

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
    slab: Slab, step: StepMatrix, free: np.ndarray, unit: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """The interval seen by a state that is constant in space, for each component.

    Rows: the step's factor, the state's cost, and the control's authority, all per unit mass.
    """
    if "probes" not in step.summaries:
        space, probes = slab.space, slab.constants
        n, images = probes.shape[1] // 2, step.matrix @ probes
        mass = np.bincount(space.layout.component, space.gram @ np.ones(space.layout.size))
        mass *= diagonals(slab, step).weights
        moments = probes.T @ images
        stores = np.bincount(space.layout.component, space.differential) > 0
        step.summaries["probes"] = (
            moments.diagonal(n) / mass,
            np.maximum(moments.diagonal()[:n], 0) / mass * stores,
            images[slab.u, n:] ** 2 / mass,
        )
    factor, cost, effect = step.summaries["probes"]
    price = diagonals(slab, step).lumped_control_cost
    price = price + np.maximum(shift[slab.u], _SMALLEST_SHIFT) / unit[slab.u] ** 2
    return np.array([factor, cost, (free[slab.u] / price) @ effect])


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
    weights: np.ndarray,
    slab: Slab,
    step: StepMatrix,
    free: np.ndarray,
    unit: np.ndarray,
    shift: np.ndarray,
) -> LocalSolver:
    own = slice(slab.u.start, slab.adjoint.start)
    key = weights.tobytes(), shift[own].any() and shift[own].tobytes(), free[own].tobytes()
    factor = step.factors.get(key)
    if factor is None:
        matrix = step.matrix
        costless = matrix.diagonal()[slab.u] == 0
        if shift[own].any() or costless.any():
            diagonal = shift.copy()
            diagonal[slab.u] = np.maximum(shift[slab.u], _SMALLEST_SHIFT * costless)
            matrix = matrix + sparse.diags_array(diagonal / unit**2)
        if weights.any():
            riccati = slab.space.gram.copy()
            riccati.data *= (weights * diagonals(slab, step).weights)[
                slab.component[riccati.indices]
            ]
            riccati.resize(matrix.shape)
            matrix = matrix + riccati
        factor = step.factors[key] = local_solver(slab, matrix, free, unit)
    return factor
