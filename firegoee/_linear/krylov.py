"""Solving with L'': FGMRES on the tape's Hessian action, with a choice of preconditioners."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from firedrake.petsc import PETSc

from firegoee import _clock, _parallel
from firegoee._errors import InputError, SolverError
from firegoee._factor import Singular
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.condensing import condensing_of, suits_condensing
from firegoee._linear.direct import assembled_hessian, use_mumps
from firegoee._linear.options import Options
from firegoee._linear.reduced import REDUNDANCY, ReducedSolver
from firegoee._linear.riccati import Riccati, suits_riccati
from firegoee._linear.scaling import Scaling
from firegoee._linear.sweep import Sweep, suits_the_sweep

_BASIS_BYTES = 1e9  # for the Krylov vectors of one rank
_PATIENCE = 60  # iterations in which the residual must fall tenfold
_MOST_ROOM = 20_000  # per cent of the memory that MUMPS expects to need
_SOFT = (
    1e-2  # the redundancy for a sweep that only probes; an interval's own controls may be too few
)

_METHODS = {"condensing": suits_condensing, "riccati": suits_riccati, "sweep": suits_the_sweep}


class _Shell:
    """A function of arrays as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


class LinearSolver:
    """Solves with the Hessian at the tape's present point, on the unknowns `free`.

    The preconditioner stays that of the last `prepare`, wherever the tape has moved since. It is
    the first of the `_METHODS` that suits the problem and has not failed, or else the direct one.
    """

    def __init__(self, lagrangian: TapedFunctional, scaling: Scaling, options: Options) -> None:
        self.lagrangian, self.scaling, self._options = lagrangian, scaling, options
        self.controls = lagrangian.discretisation.positions("u")
        self.primal = self.controls | lagrangian.discretisation.positions("x")
        self.inequalities = lagrangian.discretisation.positions("inequalities")
        self.unit, self.residual_norm = scaling.unit, scaling.beyond_round_off
        suitable = [name for name, suits in _METHODS.items() if suits(lagrangian.discretisation)]
        self._methods = [] if options.assembled else suitable
        self.iterations = 0
        self.is_prepared = self._converged = False
        self.free = lagrangian.discretisation.free
        self.shift: float | np.ndarray = 0.0
        self.sweep: Sweep | None = None
        self._reduced: ReducedSolver | None = None
        self._reduced_at: np.ndarray | None = None
        self._factored: PETSc.PC | None = None
        self._room = 200
        self._assembled_at: np.ndarray | None = None

    def prepare(self, free: np.ndarray, shift: float | np.ndarray = 0.0) -> None:
        """`shift` adds a cost on changes of the control, in units of its own curvature.

        An array is a whole diagonal, in scaled units.
        """
        is_same = self._assembled_at is self.lagrangian.point and np.array_equal(free, self.free)
        is_same = self._factored is not None and not _parallel.total(not is_same)
        self.free, self.shift = free, shift
        self._scale = self.scaling.unit * free
        self._diagonal = self._as_diagonal(shift) - REDUNDANCY * self.inequalities
        if is_same and self._factored is not None:  # which keeps the ordering
            self._shift_assembled(self._factored.getOperators()[1])
        else:
            self._release_factors()
        self._build()

    def _build(self) -> None:
        self.sweep, self.is_prepared = None, False  # until the end, which a deadline may forestall
        if reduced := self.reduced():
            kept = reduced.condensing.kept
            reduced.prepare(self.free[kept], self._as_diagonal(self.shift)[kept])
        elif not self.is_direct:
            kind = Riccati if self._methods[0] == "riccati" else Sweep
            try:
                self.sweep = kind(self.lagrangian, self.free, self.unit, self._diagonal)
            except Singular:
                self._fall_back()
        self.is_prepared = True

    @property
    def is_direct(self) -> bool:
        return not self._methods

    def reduced(self, is_current: bool = True) -> ReducedSolver | None:
        """If the method is condensing: at the tape's point, or as it was last made."""
        lagrangian = self.lagrangian
        has_moved = self._reduced_at is not lagrangian.point and is_current
        has_moved &= self._reduced is None or not lagrangian.discretisation.model.is_quadratic
        if has_moved and self._methods[:1] == ["condensing"]:
            self._reduced = self._reduced_at = None
            try:
                condensing = condensing_of(lagrangian, self.unit)
                self._reduced = ReducedSolver(condensing, self.unit, self.inequalities)
                self._reduced_at = lagrangian.point
            except Singular:
                del self._methods[0]
        return self._reduced

    def _as_diagonal(self, shift: float | np.ndarray) -> np.ndarray:
        return shift if isinstance(shift, np.ndarray) else shift * self.controls

    def _release_factors(self) -> None:
        if self._factored is not None:
            self._factored.destroy()
            self._factored = None

    def _fall_back(self) -> None:
        self._methods, self._reduced = self._methods[1:], None
        self._build()

    def plain_sweep(self) -> Sweep | None:
        """The sweep, made now if the solver has done without; None if it does not exist."""
        if type(self.sweep) is Sweep:
            return self.sweep
        try:
            return Sweep(self.lagrangian, self.free, self.unit, -_SOFT * self.inequalities)
        except Singular:
            return None

    def apply(self, direction: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
        """The shifted Hessian's action, on all unknowns."""
        result = self.lagrangian.hessian(direction)
        if np.any(shift):
            result += self._as_diagonal(shift) * direction / self.scaling.unit**2
        return result

    def _scaled_action(self, vector: np.ndarray) -> np.ndarray:
        result = self.lagrangian.hessian(self._scale * vector)
        result *= self._scale
        result += self._diagonal * self.free * vector
        return result

    def _scaled_sweep(self, vector: np.ndarray) -> np.ndarray:
        result = self._swept(vector / self.unit)
        result /= self.unit
        return result

    def _swept(self, rhs: np.ndarray) -> np.ndarray:
        if self._reduced is None:
            assert self.sweep is not None
            return self.sweep.apply(rhs)
        lifted = self._reduced.condensing.lifted
        return lifted(self._reduced.solve(lifted(0 * self._reduced.unit, rhs)[1]), rhs)[0]

    def restoration(self, defect: np.ndarray) -> np.ndarray:
        """A cheap change of the unknowns that makes up for a defect in the equations."""
        if reduced := self._reduced:
            kept = defect[reduced.condensing.kept]
            kept = reduced.solve(kept) if _parallel.total(bool(kept.any())) else kept
            return reduced.condensing.forward(kept, defect)[0]
        if self.sweep is not None:
            return self.sweep.apply(defect, is_exact=True)
        preconditioner = self._direct_preconditioner()
        b, x = preconditioner.getOperators()[1].createVecs()
        b.array_w[:] = self._scale * defect
        preconditioner.apply(b, x)
        return self._scale * x.array_r

    def solve(
        self, rhs: np.ndarray, rtol: float, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        """The solution, with a true scaled residual below the tolerances, or `SolverError`.

        If it `may_give_up`, a sweep that fails is not replaced by the next method.
        """
        rhs = self._scale * rhs
        size = _parallel.norm(rhs)
        target = max((self._options.ksp_rtol or rtol) * size, atol)
        # However small the right-hand side, zero must not pass for its solution.
        target = max(target, min(self._options.ksp_atol, 1e-2 * size))
        solution, residual, error = np.zeros_like(rhs), rhs, size
        while not error <= target:
            _clock.check()
            try:
                trial = solution + self._krylov(residual, target)
            except SolverError:
                if self._reduced is None or may_give_up:
                    raise
                self._fall_back()
                continue
            trial_residual = rhs - self._scaled_action(trial)
            trial_error = _parallel.norm(trial_residual)
            if trial_error <= target or self._is_at_round_off(trial, trial_residual, size, target):
                return self._scale * trial
            if self._converged and trial_error < 0.01 * error:
                solution, residual, error = trial, trial_residual, trial_error
            elif not self.is_direct and not may_give_up:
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
                ksp.setUp()
                if self._needs_room(ksp.pc):
                    stack.close()
                    return self._krylov(rhs, target)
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
            _clock.check()
            self._options.check_read()
            self.iterations += ksp.getIterationNumber()
            self._converged = ksp.getConvergedReason() > 0
        return solution

    def _needs_room(self, preconditioner: PETSc.PC) -> bool:
        """Pivoting takes MUMPS more memory than it expects. If so, start again with more."""
        failed = preconditioner.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        if not _parallel.total(failed) or self._room > _MOST_ROOM:
            return False
        self._room *= 4
        self._release_factors()
        return True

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
            matrix = assembled_hessian(self.lagrangian, self._scale)
            self._assembled_at, self._unshifted = (
                self.lagrangian.point,
                matrix.getDiagonal().array.copy(),
            )
            self._shift_assembled(matrix)
            self._factored = PETSc.PC().create(_parallel.time_comm())
            self._factored.setOptionsPrefix(self._options.petsc.options_prefix)
            self._factored.setOperators(matrix, matrix)
            matrix.destroy()  # the preconditioner holds its own reference
            use_mumps(self._factored, self._options.petsc.parameters, self._room)
        return self._factored

    def _shift_assembled(self, matrix: PETSc.Mat) -> None:
        diagonal = matrix.createVecLeft()
        diagonal.array[:] = np.where(self.free, self._unshifted + self._diagonal, 1.0)
        matrix.setDiagonal(diagonal)


def _stall_test() -> Callable[[PETSc.KSP, int, float], int]:
    norms: list[float] = []

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        norms.append(norm)
        stalled = len(norms) > _PATIENCE and norm > 0.1 * norms[-_PATIENCE]
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_BREAKDOWN if stalled or _clock.is_late() else reasons.ITERATING

    return test
