"""All of L'' as a PETSc matrix: for MUMPS, the fall-back, and for PETSc's own preconditioners."""

import numpy as np
from firedrake.petsc import PETSc

from firegoee import _checks
from firegoee._errors import SolverError
from firegoee._kkt.options import Options
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTMatrix

_ROOM = 200, 800, 3200, 12_800, 51_200  # per cent of the memory that MUMPS expects pivoting to take


class Direct:
    """The matrix is assembled and factorised when a solve first needs it."""

    def __init__(self, discretisation: Discretisation, unit: np.ndarray, options: Options) -> None:
        self._discretisation, self._unit, self._options = discretisation, unit, options
        self._matrix: KKTMatrix | None = None
        self._preconditioner: PETSc.PC | None = None
        self._free, self._rooms = discretisation.free, list(_ROOM)

    def factor(self, matrix: KKTMatrix, free: np.ndarray, diagonal: np.ndarray) -> None:
        is_same = matrix is self._matrix and np.array_equal(free, self._free)
        self._matrix, self._free, self._diagonal = matrix, free, diagonal
        if self._discretisation.partition.any(not is_same):
            self._release()
        elif self._preconditioner is not None:  # which keeps the ordering
            self._set_diagonal(self._preconditioner.getOperators()[1])

    def _release(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.destroy()
            self._preconditioner = None

    def _set_diagonal(self, operator: PETSc.Mat) -> None:
        diagonal = operator.createVecLeft()
        diagonal.array[:] = np.where(self._free, self._unshifted + self._diagonal, 1.0)
        operator.setDiagonal(diagonal)

    def preconditioner(self) -> PETSc.PC:
        """Set up, with the user's options."""
        while self._preconditioner is None or self._needs_room(self._preconditioner):
            operator = self._assembled()
            self._unshifted = operator.getDiagonal().array.copy()
            self._set_diagonal(operator)
            self._preconditioner = pc = PETSc.PC().create(operator.comm)
            pc.setOptionsPrefix(self._options.petsc.options_prefix)
            pc.setOperators(operator, operator)
            operator.destroy()  # the preconditioner holds its own reference
            self._use_mumps(pc)
            pc.setFromOptions()
        return self._preconditioner

    def _needs_room(self, pc: PETSc.PC) -> bool:
        """Factorises, if that is due. Any other failure raises."""
        pc.setUp()
        reason = self._discretisation.partition.max(abs(pc.getFailedReason()))
        if reason:
            self._release()
            if reason != PETSc.PC.FailedReason.FACTOR_OUTMEMORY or len(self._rooms) == 1:
                raise SolverError(f"PETSc could not factorise the KKT matrix. {self._options.hint}")
            del self._rooms[0]
        return bool(reason)

    def _use_mumps(self, pc: PETSc.PC) -> None:
        """Make MUMPS the default factorisation; PETSc's own does not pivot."""
        given = self._options.petsc.parameters
        kind = given.get("pc_type", "cholesky")
        if (
            kind in ("lu", "cholesky")
            and given.get("pc_factor_mat_solver_type", "mumps") == "mumps"
        ):
            pc.setType(kind)
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setOptionsPrefix(pc.getOptionsPrefix())
            factor.setMumpsIcntl(14, self._rooms[0])
            if self._discretisation.grid.base.mesh.dimension == 1:
                factor.setMumpsIcntl(7, 6)  # a nested dissection would take longer than the factors
            factor.setMumpsIcntl(24, 1)  # a control without cost may leave null pivots

    def _assembled(self) -> PETSc.Mat:
        """In scaled units, with all of its diagonal."""
        assert self._matrix is not None
        discretisation, size = self._discretisation, self._discretisation.size
        partition, values = discretisation.partition, self._matrix.values()
        most = _checks.MAX_INDEX if PETSc.IntType().itemsize == 4 else 2**63
        entries = max(partition.sum(size), int(partition.max(len(values) + size)))
        _checks.within_limit(entries, most, "The assembled optimality system's number of entries")
        numbers = partition.offset(size) + np.arange(size, dtype=PETSc.IntType)
        numbers, scale = map(discretisation.with_ghost, (numbers, self._unit * self._free))
        rows, columns = self._matrix.positions(np.arange(len(numbers), dtype=PETSc.IntType))
        values *= scale[rows] * scale[columns]
        used = values != 0
        operator = PETSc.Mat().create(partition.comm)
        operator.setSizes([(size, None)] * 2)
        operator.setType("aij")
        operator.setPreallocationCOO(
            *(np.append(numbers[i[used]], numbers[:size]) for i in (rows, columns))
        )
        operator.setValuesCOO(np.append(values[used], np.zeros(size)))
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return operator

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        with self._options.inserted():
            pc, scale = self.preconditioner(), self._unit * self._free
            b, x = pc.getOperators()[1].createVecs()
            b.array_w[:] = scale * rhs
            pc.apply(b, x)
        return scale * x.array_r
