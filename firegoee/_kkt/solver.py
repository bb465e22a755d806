"""The KKT solver: flexible GMRES on the tape's Hessian action, with one of four preconditioners.

Whatever preconditions it, the true residual has the last word (Saad, A flexible inner-outer
preconditioned GMRES algorithm, SIAM J. Sci. Comput. 14, 1993).
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from firegoee import _clock
from firegoee._errors import SolverError
from firegoee._factor import Singular
from firegoee._kkt.condensing import Condensing, suits_condensing
from firegoee._kkt.curvature import projected_search
from firegoee._kkt.direct import Direct
from firegoee._kkt.options import Options
from firegoee._kkt.riccati import Riccati, riccati_size
from firegoee._kkt.sweep import SingleIntervals, Sweep, suits_the_sweep
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTMatrix
from firegoee._lagrangian.scaling import Scaling
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation.nlp import DUAL_REGULARISATION, Variables

_SMALL, _MODERATE = 160, 400  # unknowns of an interval, up to which Riccati beats all, and MUMPS
_BASIS_BYTES = 1e9  # for the Krylov vectors of one rank
_RESTARTS = 15, 150  # the fewest Krylov vectors that converge, and the most that pay
_STALL = 60, 4  # iterations for a tenth of the residual; and for a mere try, with exact factors
_PROGRESS = 1e-2  # of the true residual, by which a Krylov solve must lower it to go on
_SINGULAR = 1e-3  # a larger relative residual is no round-off
_FINEST = 1e-14  # a smaller one is
_PROBING = 1e-2  # the dual regularisation for single intervals, whose own controls may be too few
_SAFE = 0.9  # of the target, since the Krylov solver's own residual is an estimate


class Preconditioner(Protocol):
    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        """For the `free` unknowns, with this diagonal in scaled units. It may raise `Singular`."""

    def apply(self, rhs: np.ndarray) -> np.ndarray: ...


def choose(discretisation: Discretisation) -> list[type]:
    """The method for this problem's shape, and after condensing the one for unstable dynamics."""
    size, sweeps = riccati_size(discretisation), suits_the_sweep(discretisation)
    chosen: list[type] = [Riccati if size <= (_SMALL if sweeps else _MODERATE) else Sweep]
    # The dense matrix pays if it serves many solves, or if the intervals are large.
    pays = discretisation.model.is_quadratic or size > _SMALL
    return [Condensing] * bool(pays and suits_condensing(discretisation)) + chosen


class TapeKKTSolver:
    """Solves with the Hessian at the tape's present point, on the unknowns that are `free`.

    The preconditioner stays that of the last `factor`, wherever the tape has moved since. Where it
    fails, the direct solver takes over.
    """

    def __init__(
        self, lagrangian: TapedFunctional, variables: Variables, scaling: Scaling, options: Options
    ) -> None:
        self._lagrangian, self._variables, self._scaling = lagrangian, variables, scaling
        self._options, self._partition = options, lagrangian.discretisation.partition
        self.iterations, self.free = 0, variables.free
        self.reset()

    def reset(self) -> None:
        """For new units."""
        self._untried = [] if self._options.assembled else choose(self._lagrangian.discretisation)
        self._next_method()
        self._is_plain = False  # whether there are factors, without any primal regularisation

    def _next_method(self) -> None:
        arguments = self._lagrangian.discretisation, self._scaling.unit
        self.method: Preconditioner = (
            self._untried.pop(0)(*arguments) if self._untried else Direct(*arguments, self._options)
        )

    def factor(
        self, free: np.ndarray, diagonal: np.ndarray | None = None, lagged: bool = False
    ) -> None:
        is_plain = diagonal is None or not self._partition.any(diagonal)
        is_same = lagged and is_plain and self._is_plain and np.array_equal(free, self.free)
        if self._partition.any(not is_same):
            self.free, self._scale, self._is_plain = free, self._scaling.unit * free, False
            dual = DUAL_REGULARISATION * self._variables.is_inequality
            self._diagonal = (0 if diagonal is None else diagonal) - dual
            self._factor()
            self._is_plain = is_plain  # only now, since a deadline may end the work

    def _factor(self) -> None:
        _clock.check()
        try:
            self.method.factor(self._lagrangian.matrix, self.free, self._diagonal)
        except Singular:
            self._next_method()
            self._factor()

    def condensing(self) -> Condensing | None:
        """At the tape's point, if that is the method."""
        if isinstance(self.method, Condensing):
            try:
                self.method.condense(self._lagrangian.matrix)
                return self.method
            except Singular:
                self._next_method()
                self._is_plain = False
        return None

    def approximation(self, rhs: np.ndarray, atol: float) -> np.ndarray:
        if isinstance(self.method, Riccati | Condensing):
            return self.method.apply(rhs)
        return self.solve(rhs, 0.0, atol)

    def correction(self, rhs: np.ndarray) -> np.ndarray:
        method = self.method
        return method.apply(rhs, cutoff=0.0) if isinstance(method, Sweep) else method.apply(rhs)

    def has_wrong_inertia(self) -> bool:
        return isinstance(self.method, Riccati) and not self.method.is_minimum()

    def negative_curvature(self) -> np.ndarray | None:
        method, lagrangian = self.method, self._lagrangian
        if isinstance(method, Condensing):
            controls = method.dense.negative_curvature()
            return None if controls is None else method.with_states(controls, 0 * self._scale)
        if isinstance(method, Sweep):
            return projected_search(lagrangian, self._variables, self.free, self.correction)
        if isinstance(method, Riccati) and method.is_minimum():
            return None
        # An exact inverse would end the search at once, so it is that of a convex model.
        self.factor(self.free, 1.0 * self._variables.is_control)
        return projected_search(lagrangian, self._variables, self.free, self.correction)

    def single_intervals(self) -> SingleIntervals:
        sweep, lagrangian = self.method, self._lagrangian
        if not isinstance(sweep, Sweep):
            sweep = Sweep(lagrangian.discretisation, self._scaling.unit)
        diagonal = -_PROBING * self._variables.is_inequality
        return sweep.single_intervals(lagrangian.matrix, self.free, diagonal)

    def solve(
        self, rhs: np.ndarray, rtol: float, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        rhs, norm = self._scale * rhs, self._partition.norm
        size = norm(rhs)
        target = max((self._options.ksp_rtol or rtol) * size, atol)
        # However small the right-hand side, zero must not pass for its solution.
        target = max(target, min(self._options.ksp_atol, _PROGRESS * size))
        solution, residual, error = np.zeros_like(rhs), rhs, size
        if isinstance(self.method, Riccati | Condensing) and not self._options.is_customised:
            # These are exact, and PETSc takes longer to set up than they do to solve.
            with suppress(SolverError):
                trial, self.iterations = self._scaled_preconditioner(rhs), self.iterations + 1
                if norm(trial_residual := rhs - self._scaled_action(trial)) < size:
                    solution, residual, error = trial, trial_residual, norm(trial_residual)
        while not error <= target:
            try:
                trial, trial_residual, has_converged = self._improved(
                    rhs,
                    solution,
                    residual,
                    target,
                    _STALL[may_give_up and not isinstance(self.method, Sweep)],
                )
                trial_error = norm(trial_residual)
                if trial_error <= target or self._is_round_off(trial, trial_residual, size, target):
                    return self._scale * trial
                if not (has_converged and trial_error < self._options.progress * error):
                    raise SolverError(
                        f"The KKT solver reached a relative residual of {trial_error / size:.1e}, "
                        f"not {target / size:.1e}. {self._hint()}"
                    )
                solution, residual, error = trial, trial_residual, trial_error
            except SolverError:
                if may_give_up or isinstance(self.method, Direct):
                    raise
                self._next_method()
                self._factor()
        return self._scale * solution

    def _improved(
        self,
        rhs: np.ndarray,
        solution: np.ndarray,
        residual: np.ndarray,
        target: float,
        patience: int,
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        change, has_converged = self._krylov(residual, target, patience)
        trial = solution + change
        return trial, rhs - self._scaled_action(trial), has_converged

    def _is_round_off(
        self, trial: np.ndarray, residual: np.ndarray, size: float, target: float
    ) -> bool:
        """Whether stiff rows, or a solution far larger than the data, explain a missed target."""
        if not self._partition.norm(residual) <= _SINGULAR * size:
            return False
        attainable = max(target, self._options.rtol * self._partition.norm(trial), _FINEST * size)
        excess = np.abs(residual) - self._scaling.round_off(self._scale * trial)
        return self._partition.norm(excess.clip(0)) <= attainable

    def _hint(self) -> str:
        is_bounded = self._lagrangian.discretisation.model.problem.control.is_bounded
        more = " If the dynamics are unstable, the bounds may be too tight to hold them."
        return self._options.hint + more * (is_bounded and not self._options.is_customised)

    def _scaled_action(self, vector: np.ndarray) -> np.ndarray:
        result = self._lagrangian.hessian(self._scale * vector)
        result *= self._scale
        result += self._diagonal * self.free * vector
        return result

    def _scaled_preconditioner(self, vector: np.ndarray) -> np.ndarray:
        return self.method.apply(vector / self._scaling.unit) / self._scaling.unit

    def _krylov(self, rhs: np.ndarray, target: float, patience: int) -> tuple[np.ndarray, bool]:
        """PETSc's solution, and whether it calls it converged."""
        _clock.check()
        comm, sizes = self._partition.comm, (len(rhs), self._partition.sum(len(rhs)))
        solution = np.zeros_like(rhs)
        with ExitStack() as stack:
            ksp, operator, b, x = objects = (
                PETSc.KSP().create(comm),
                PETSc.Mat().createPython((sizes, sizes), _Shell(self._scaled_action), comm),
                PETSc.Vec().createWithArray(rhs, sizes, comm=comm),
                PETSc.Vec().createWithArray(solution, sizes, comm=comm),
            )
            for petsc_object in objects:
                stack.callback(petsc_object.destroy)
            stack.enter_context(self._options.inserted())
            ksp.setOptionsPrefix(self._options.petsc.options_prefix)
            ksp.setType("fgmres")
            ksp.setGMRESRestart(
                int(np.clip(_BASIS_BYTES * comm.size / (16 * sizes[1]), *_RESTARTS))
            )
            if isinstance(self.method, Direct):
                ksp.setPC(self.method.preconditioner())
                ksp.setOperators(operator, ksp.pc.getOperators()[1])
            else:
                ksp.setOperators(operator)
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(_Shell(self._scaled_preconditioner))
            ksp.setFromOptions()
            ksp.setUp()
            ksp.setTolerances(rtol=0.0, atol=_SAFE * target)
            ksp.addConvergenceTest(_stall_test(patience))
            ksp.solve(b, x)
            _clock.check()
            self._options.check_read(self._partition.joined)
            self.iterations += ksp.getIterationNumber()
            return solution, ksp.getConvergedReason() > 0


class _Shell:
    """A function of arrays as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


def _stall_test(patience: int) -> Callable[[PETSc.KSP, int, float], int]:
    norms: list[float] = []

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        norms.append(norm)
        stalled = len(norms) > patience and norm > 0.1 * norms[-patience]
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_BREAKDOWN if stalled or _clock.is_late() else reasons.ITERATING

    return test
