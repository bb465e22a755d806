"""Solving with L'': FGMRES on the tape's Hessian action, with a direct solver as fall-back."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from firedrake.petsc import PETSc

from firegoee import _parallel
from firegoee._errors import InputError, SolverError
from firegoee._factor import Singular
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.direct import assembled_hessian, use_mumps
from firegoee._linear.options import Options
from firegoee._linear.scaling import Scaling
from firegoee._linear.sweep import Sweep

_BASIS_BYTES = 1e9  # for the Krylov vectors of one rank
_PATIENCE = 60  # iterations in which the residual must fall tenfold


class _Shell:
    """A function of arrays as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


class LinearSolver:
    """Solves with the Hessian at the tape's present point, on the unknowns `free`.

    The preconditioner stays that of the last `prepare`, wherever the tape has moved since.
    """

    def __init__(self, lagrangian: TapedFunctional, scaling: Scaling, options: Options) -> None:
        self.lagrangian, self.scaling, self._options = lagrangian, scaling, options
        self.controls = lagrangian.discretisation.positions("u")
        self.is_direct = options.assembled
        self.iterations = 0
        self.is_prepared = self._converged = False
        self.free = lagrangian.discretisation.free
        self.shift: float | np.ndarray = 0.0
        self.sweep: Sweep | None = None
        self._factored: PETSc.PC | None = None

    def prepare(self, free: np.ndarray, shift: float | np.ndarray = 0.0) -> None:
        """`shift` adds a cost on changes of the control, in units of its own curvature."""
        self.free, self.shift, self.is_prepared = free, shift, True
        self._scale = self.scaling.unit * free
        self._release_factors()
        if not self.is_direct:
            try:
                self.sweep = Sweep(self.lagrangian, free, self.scaling.unit, shift * self.controls)
            except Singular:
                self._fall_back()

    def _release_factors(self) -> None:
        if self._factored is not None:
            self._factored.destroy()
            self._factored = None

    def _fall_back(self) -> None:
        self.is_direct, self.sweep = True, None

    def any_sweep(self) -> Sweep | None:
        """The sweep, made now if the solver has done without; None if it does not exist."""
        unit = self.scaling.unit
        try:
            return self.sweep or Sweep(self.lagrangian, self.free, unit, np.zeros_like(unit))
        except Singular:
            return None

    def apply(self, direction: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
        """The shifted Hessian's action, on all unknowns."""
        result = self.lagrangian.hessian(direction)
        if np.any(shift):
            result += shift * self.controls * direction / self.scaling.unit**2
        return result

    def _scaled_action(self, vector: np.ndarray) -> np.ndarray:
        result = self.apply(self._scale * vector, self.shift)
        result *= self._scale
        return result

    def _scaled_sweep(self, vector: np.ndarray) -> np.ndarray:
        assert self.sweep is not None
        result = self.sweep.apply(vector / self.scaling.unit)
        result /= self.scaling.unit
        return result

    def precondition(self, rhs: np.ndarray) -> np.ndarray:
        """A cheap solve with the Hessian of the last `solve`; it is exact on the dynamics."""
        if self.sweep is not None:
            return self.sweep.apply(rhs, cutoff=0.0)
        preconditioner = self._direct_preconditioner()
        b, x = preconditioner.getOperators()[1].createVecs()
        b.array_w[:] = self._scale * rhs
        preconditioner.apply(b, x)
        return self._scale * x.array_r

    def solve(self, rhs: np.ndarray, rtol: float, atol: float = 0.0) -> np.ndarray:
        """The solution, with a true scaled residual below the tolerances, or `SolverError`."""
        rhs = self._scale * rhs
        size = _parallel.norm(rhs)
        target = max((self._options.ksp_rtol or rtol) * size, atol)
        # However small the right-hand side, zero must not pass for its solution.
        target = max(target, min(self._options.ksp_atol, 1e-2 * size))
        solution, residual, error = np.zeros_like(rhs), rhs, size
        while not error <= target:
            trial = solution + self._krylov(residual, target)
            trial_residual = rhs - self._scaled_action(trial)
            trial_error = _parallel.norm(trial_residual)
            if trial_error <= target or self._is_at_round_off(trial, trial_residual, size, target):
                return self._scale * trial
            if self._converged and trial_error < 0.01 * error:
                solution, residual, error = trial, trial_residual, trial_error
            elif not self.is_direct:
                self._fall_back()
            else:
                raise SolverError(
                    f"The linear solver reached a relative residual of {trial_error / size:.1e}, "
                    f"not {target / size:.1e}. {self._diagnosis()}"
                )
        return self._scale * solution

    def _is_at_round_off(
        self, trial: np.ndarray, residual: np.ndarray, size: float, target: float
    ) -> bool:
        """Whether stiff rows, or a solution far larger than the data, explain a missed target."""
        if not _parallel.norm(residual) <= 1e-3 * size:  # as from a singular system
            return False
        attainable = max(target, self._options.rtol * _parallel.norm(trial))
        return self.scaling.beyond_round_off(residual, self._scale * trial) <= attainable

    def _diagnosis(self) -> str:
        if self._options.is_customised:
            return "Check `solver_parameters`."
        hint = "The optimality system is singular or nearly so."
        if self.lagrangian.discretisation.model.problem.control.is_bounded:
            hint += " If the dynamics are unstable, the bounds may be too tight to hold them."
        return hint

    def _krylov(self, rhs: np.ndarray, target: float) -> np.ndarray:
        comm = _parallel.time_comm()
        sizes = len(rhs), _parallel.total(len(rhs))
        solution = np.zeros_like(rhs)
        with ExitStack() as stack:
            objects = (
                PETSc.KSP().create(comm),
                PETSc.Mat().createPython((sizes, sizes), _Shell(self._scaled_action), comm),
                PETSc.Vec().createWithArray(rhs, sizes, comm=comm),
                PETSc.Vec().createWithArray(solution, sizes, comm=comm),
            )
            for petsc_object in objects:
                stack.callback(petsc_object.destroy)
            stack.enter_context(self._options.petsc.inserted_options())
            ksp, operator, b, x = objects
            ksp.setOptionsPrefix(self._options.petsc.options_prefix)
            ksp.setType("fgmres")
            ksp.setGMRESRestart(int(np.clip(_BASIS_BYTES * comm.size / (16 * sizes[1]), 15, 150)))
            try:
                self._set_preconditioner(ksp, operator)
                ksp.setFromOptions()
                ksp.setTolerances(rtol=0.0, atol=0.9 * target)
                ksp.addConvergenceTest(_stall_test())
                ksp.solve(b, x)
            except PETSc.Error as error:
                if error.__cause__ is not None:  # raised in our own callbacks, as Ctrl-C is
                    raise error.__cause__ from None
                reason = str(error).strip().splitlines()[-1]
                if not self._options.is_customised:
                    raise SolverError(f"PETSc failed: {reason}") from None
                raise InputError(f"PETSc refused `solver_parameters`: {reason}") from None
            self._options.check_read()
            self.iterations += ksp.getIterationNumber()
            self._converged = ksp.getConvergedReason() > 0
        return solution

    def _set_preconditioner(self, ksp: PETSc.KSP, operator: PETSc.Mat) -> None:
        if self.is_direct:
            ksp.setPC(self._direct_preconditioner())
            ksp.setOperators(operator, ksp.pc.getOperators()[1])
        else:
            ksp.setOperators(operator)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Shell(self._scaled_sweep))

    def _direct_preconditioner(self) -> PETSc.PC:
        if self._factored is None:
            diagonal = np.where(self._scale == 0, 1.0, self.shift * self.controls)
            matrix = assembled_hessian(self.lagrangian, self._scale, diagonal)
            self._factored = PETSc.PC().create(_parallel.time_comm())
            self._factored.setOptionsPrefix(self._options.petsc.options_prefix)
            self._factored.setOperators(matrix, matrix)
            matrix.destroy()  # the preconditioner holds its own reference
            use_mumps(self._factored, self._options.petsc.parameters)
        return self._factored


def _stall_test() -> Callable[[PETSc.KSP, int, float], int]:
    norms: list[float] = []

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        norms.append(norm)
        stalled = len(norms) > _PATIENCE and norm > 0.1 * norms[-_PATIENCE]
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_BREAKDOWN if stalled else reasons.ITERATING

    return test
