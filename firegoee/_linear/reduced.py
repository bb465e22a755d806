"""Solving with the dense matrix that condensing leaves."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from firegoee import _parallel
from firegoee._errors import SolverError
from firegoee._factor import Singular, Solve, dense_lu
from firegoee._linear.condensing import Condensing

REDUNDANCY = 1e-11  # keeps L'' regular where active constraints repeat each other
_STIFF = 1e5  # a constraint that weighs more is not eliminated, which would cost as many digits
_FLOOR = 1e-12  # of a control's curvature; keeps one that changes nothing from growing


class ReducedSolver:
    """What a `LinearSolver` is to all unknowns, this is to the kept ones.

    Its arguments and results are this rank's part. Inside, every rank has all, in scaled units.
    """

    def __init__(self, condensing: Condensing, unit: np.ndarray, inequalities: np.ndarray) -> None:
        self.condensing, self._own = condensing, condensing.own
        self.unit, self.inequalities = unit[condensing.kept], inequalities[condensing.kept]
        self.controls = condensing.is_control[self._own]
        self._u, self._duals = map(np.flatnonzero, (condensing.is_control, ~condensing.is_control))
        units = _parallel.concatenated(self.unit)
        scaled = units[:, None] * condensing.matrix * units[self._u]
        self._hessian, self._slopes = scaled[self._u], scaled[self._duals]
        self._lengths = np.einsum("ij,ij->i", self._slopes, self._slopes)

    def prepare(self, free: np.ndarray, shift: float | np.ndarray = 0.0) -> None:
        self._free = _parallel.concatenated(free)
        diagonal = self._as_diagonal(shift) - REDUNDANCY * self.inequalities
        self._diagonal = _parallel.concatenated(diagonal)
        vars(self).pop("_factors", None)

    def _as_diagonal(self, shift: float | np.ndarray) -> np.ndarray:
        return shift if isinstance(shift, np.ndarray) else shift * self.controls

    def _action(self, vector: np.ndarray) -> np.ndarray:
        result, u = np.empty_like(vector), vector[self._u]
        result[self._u] = self._hessian @ u + vector[self._duals] @ self._slopes
        result[self._duals] = self._slopes @ u
        return result

    def apply(self, direction: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
        scaled = direction / self.unit
        result = self._action(_parallel.concatenated(scaled))[self._own]
        return (result + self._as_diagonal(shift) * scaled) / self.unit

    def residual_norm(self, residual: np.ndarray, y: np.ndarray) -> float:
        return _parallel.norm(residual)

    @cached_property
    def _factors(self) -> tuple[Solve, np.ndarray, np.ndarray]:
        """The system of the controls and the stiffest constraints, and the weights of the rest."""
        controls, rows = (np.flatnonzero(self._free[part]) for part in (self._u, self._duals))
        softness = np.maximum(-self._diagonal[self._duals], 1e-3 * REDUNDANCY)
        stiffness = self._lengths[rows] / softness[rows]
        stiff = rows[stiffness > _STIFF]
        if len(stiff) > 3 * len(self._u):
            stiff = rows[np.argsort(-stiffness, kind="stable")[: 3 * len(self._u)]]
        weights = np.zeros(len(self._duals))
        weights[rows] = 1 / softness[rows]
        weights[stiff] = 0
        rows, count = rows[weights[rows] > 0], len(controls)
        soft = self._slopes[rows].take(controls, 1) * np.sqrt(weights[rows, None])
        matrix = np.zeros((count + len(stiff),) * 2)
        matrix[:count, :count] = self._hessian.take(controls, 0).take(controls, 1)
        if len(soft):
            matrix[:count, :count] += soft.T @ soft
        matrix[count:, :count] = self._slopes[stiff][:, controls]
        matrix[:count, count:] = matrix[count:, :count].T
        floor = _FLOOR * np.abs(self._hessian.diagonal()[controls]).clip(1)
        matrix.flat[:: len(matrix) + 1] += np.append(
            self._diagonal[self._u[controls]] + floor, -softness[stiff]
        )
        try:
            return dense_lu(matrix), np.append(self._u[controls], self._duals[stiff]), weights
        except Singular:
            raise SolverError("The optimality system is singular.") from None

    def _solved(self, rhs: np.ndarray) -> np.ndarray:
        solve, unknowns, weights = self._factors
        solution, pulled = np.zeros_like(rhs), rhs.copy()
        pulled[self._u] += (weights * rhs[self._duals]) @ self._slopes
        solution[unknowns] = solve(pulled[unknowns], False)
        solution[self._duals] += weights * (self._slopes @ solution[self._u] - rhs[self._duals])
        return solution

    def solve(
        self, rhs: np.ndarray, rtol: float = 0.0, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        """As accurately as one step of iterative refinement gets it."""
        rhs = _parallel.concatenated(self.unit * rhs)
        solution = self._solved(rhs)
        if rtol < 1e-3 and len(self._duals):
            solution += self._solved(rhs - self._action(solution) - self._diagonal * solution)
        if not np.isfinite(solution.sum()):
            raise SolverError("The optimality system is singular.")
        return self.unit * solution[self._own]

    def negative_curvature(self) -> np.ndarray | None:
        """A change of the free controls that keeps the active constraints and curves downwards."""
        free, rows = self._free[self._u], self._free[self._duals] & (self._lengths > 0)
        hessian = self._hessian[free][:, free]
        basis = sparse.eye_array(len(hessian), format="csr")
        if rows.any() and free.any():
            slopes = self._slopes[rows][:, free] / np.sqrt(self._lengths[rows, None])
            basis = scipy.linalg.null_space(slopes.T @ slopes, 1e-14)
            hessian = basis.T @ hessian @ basis
        hessian.flat[:: len(hessian) + 1] += 1e-9 * np.abs(hessian.diagonal()).max(initial=1)
        if not hessian.size or not scipy.linalg.lapack.dpotrf(hessian)[1]:
            return None
        vectors = scipy.linalg.eigh(hessian, subset_by_index=(0, 0))[1]
        direction = np.zeros(len(self._free))
        direction[self._u[free]] = basis @ vectors[:, 0]
        return self.unit * direction[self._own] * np.sign(direction[np.abs(direction).argmax()])
