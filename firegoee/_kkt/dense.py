"""Solving with the dense KKT matrix that condensing leaves.

Constraints with a dual regularisation δ are eliminated, which adds GᵀG / δ to the Hessian, unless
that would cost too many digits.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from firegoee._errors import SolverError
from firegoee._factor import DenseLU, Singular
from firegoee._optimisation.nlp import DUAL_REGULARISATION

_STIFF = 1e5  # a constraint that weighs more is not eliminated, which would cost as many digits
_MOST_STIFF = 3  # constraints per control that stay; more than one repeat each other
_FLOOR = 1e-12  # of a control's curvature; keeps one that changes nothing from growing
_FLAT = 1e-9  # of the largest curvature, within which a negative one is round-off


class DenseKKT:
    """`matrix` has a row for each variable, and a column for each control."""

    def __init__(self, matrix: np.ndarray, is_control: np.ndarray, unit: np.ndarray) -> None:
        self._unit, self._u, self._duals = unit, *map(np.flatnonzero, (is_control, ~is_control))
        scaled = unit[:, None] * matrix * unit[self._u]
        self._hessian, self._jacobian = scaled[self._u], scaled[self._duals]
        self._lengths = np.einsum("ij,ij->i", self._jacobian, self._jacobian)

    def regularise(self, free: np.ndarray, diagonal: np.ndarray) -> None:
        """The factors are made when a solve needs them."""
        self._free, self._diagonal = free, diagonal
        vars(self).pop("_factors", None)

    def _action(self, vector: np.ndarray) -> np.ndarray:
        result, u = np.empty_like(vector), vector[self._u]
        result[self._u] = self._hessian @ u + vector[self._duals] @ self._jacobian
        result[self._duals] = self._jacobian @ u
        return result

    def dot(self, direction: np.ndarray) -> np.ndarray:
        return self._action(direction / self._unit) / self._unit

    def terms(self, y: np.ndarray) -> np.ndarray:
        """A bound on the scaled sizes of each row's terms."""
        sizes = np.abs(y) / self._unit
        largest = (sizes[part].max(initial=0) for part in (self._u, self._duals))
        return np.array(list(largest)) @ self._row_sums

    @cached_property
    def _row_sums(self) -> np.ndarray:
        """Over the controls' columns, and over the others."""
        sums, jacobian = np.zeros((2, len(self._unit))), np.abs(self._jacobian)
        sums[0, self._u], sums[0, self._duals] = np.abs(self._hessian).sum(1), jacobian.sum(1)
        sums[1, self._u] = jacobian.sum(0)
        return sums

    @cached_property
    def _factors(self) -> tuple[DenseLU, np.ndarray, np.ndarray]:
        """The system of the controls and the stiffest constraints, and the weights of the rest."""
        controls, rows = (np.flatnonzero(self._free[part]) for part in (self._u, self._duals))
        softness = np.maximum(-self._diagonal[self._duals], 1e-3 * DUAL_REGULARISATION)
        stiffness, most = self._lengths[rows] / softness[rows], _MOST_STIFF * len(self._u)
        stiff = rows[stiffness > _STIFF]
        if len(stiff) > most:
            stiff = rows[np.argsort(-stiffness, kind="stable")[:most]]
        weights = np.zeros(len(self._duals))
        weights[rows] = 1 / softness[rows]
        weights[stiff] = 0
        rows, count = rows[weights[rows] > 0], len(controls)
        soft = self._jacobian[rows].take(controls, 1) * np.sqrt(weights[rows, None])
        matrix = np.zeros((count + len(stiff),) * 2)
        matrix[:count, :count] = self._hessian.take(controls, 0).take(controls, 1)
        if len(soft):
            matrix[:count, :count] += soft.T @ soft
        matrix[count:, :count] = self._jacobian[stiff][:, controls]
        matrix[:count, count:] = matrix[count:, :count].T
        floor = _FLOOR * np.abs(self._hessian.diagonal()[controls]).clip(1)
        matrix.flat[:: len(matrix) + 1] += np.append(
            self._diagonal[self._u[controls]] + floor, -softness[stiff]
        )
        try:
            return DenseLU(matrix.T), np.append(self._u[controls], self._duals[stiff]), weights
        except Singular:
            raise SolverError("The KKT matrix is singular.") from None

    def _solved(self, rhs: np.ndarray) -> np.ndarray:
        factor, unknowns, weights = self._factors
        solution, pulled = np.zeros_like(rhs), rhs.copy()
        pulled[self._u] += (weights * rhs[self._duals]) @ self._jacobian
        solution[unknowns] = factor.solve(pulled[unknowns])
        solution[self._duals] += weights * (self._jacobian @ solution[self._u] - rhs[self._duals])
        return solution

    def solve(self, rhs: np.ndarray, refines: bool = True) -> np.ndarray:
        """Perhaps with one step of iterative refinement."""
        rhs = self._unit * rhs
        solution = self._solved(rhs)
        if refines and len(self._duals):
            solution += self._solved(rhs - self._action(solution) - self._diagonal * solution)
        if not np.isfinite(solution.sum()):
            raise SolverError("The KKT matrix is singular.")
        return self._unit * solution

    def negative_curvature(self) -> np.ndarray | None:
        """A change of the free controls that keeps the active constraints and curves downwards."""
        free, rows = self._free[self._u], self._free[self._duals] & (self._lengths > 0)
        hessian = self._hessian[free][:, free]
        basis = sparse.eye_array(len(hessian), format="csr")
        if rows.any() and free.any():
            normals = self._jacobian[rows][:, free] / np.sqrt(self._lengths[rows, None])
            basis = scipy.linalg.null_space(normals.T @ normals, 1e-14)
            hessian = basis.T @ hessian @ basis
        hessian.flat[:: len(hessian) + 1] += _FLAT * np.abs(hessian.diagonal()).max(initial=1)
        if not hessian.size or not scipy.linalg.lapack.dpotrf(hessian)[1]:
            return None
        vectors = scipy.linalg.eigh(hessian, subset_by_index=(0, 0))[1]
        direction = np.zeros(len(self._free))
        direction[self._u[free]] = basis @ vectors[:, 0]
        return self._unit * direction * np.sign(direction[np.abs(direction).argmax()])
