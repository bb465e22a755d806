"""The whole of L'' as a PETSc matrix, for the direct solver and PETSc's own preconditioners."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firegoee import _checks, _parallel
from firegoee._lagrangian.tape import TapedFunctional


def assembled_hessian(lagrangian: TapedFunctional, scale: np.ndarray) -> PETSc.Mat:
    """`scale * L'' * scale` with all of its diagonal, from the blocks' matrices."""
    discretisation = lagrangian.discretisation
    comm = _parallel.time_comm()
    sizes = comm.allgather(discretisation.size)
    counts = [
        block.step_matrix.matrix.nnz + (2 * block.outflow.matrix.nnz if block.outflow else 0)
        for block in lagrangian.blocks
    ]
    _checks.within_limit(
        max(sum(sizes), int(_parallel.largest(sum(counts) + discretisation.size))),
        _checks.MAX_INDEX if PETSc.IntType().itemsize == 4 else 2**63,
        "The assembled optimality system's number of entries",
    )
    first = sum(sizes[: comm.rank])
    numbers = first + np.arange(discretisation.size, dtype=PETSc.IntType)
    entries = [(np.zeros(len(numbers)), numbers, numbers)]
    onward = None
    for block, (own, ahead), (factors, factors_ahead) in zip(
        lagrangian.blocks, discretisation.traces(numbers), discretisation.traces(scale), strict=True
    ):
        local = block.step_matrix.matrix.tocoo()
        entries.append(
            (factors[local.row] * local.data * factors[local.col], own[local.row], own[local.col])
        )
        if block.outflow and ahead is not None and factors_ahead is not None:
            jump = block.outflow.matrix.tocoo()
            ahead, factors_ahead = ahead[-jump.shape[0] :], factors_ahead[-jump.shape[0] :]
            values = -factors_ahead[jump.row] * jump.data * factors[jump.col]
            rows, columns = own[jump.col], ahead[jump.row]
            entries.append((values, rows, columns))
            if block is lagrangian.blocks[-1]:
                onward = values, columns, rows
            else:
                entries.append((values, columns, rows))
    received = _parallel.relay(onward, discretisation.right, discretisation.left)
    if received is not None:
        entries.append(received)
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    keep = (values != 0) | (rows == columns)
    matrix = sparse.csr_array(
        (values[keep], (rows[keep] - first, columns[keep])), shape=(discretisation.size, sum(sizes))
    )
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    result = PETSc.Mat().createAIJ(((discretisation.size, sum(sizes)),) * 2, csr=arrays, comm=comm)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def use_mumps(preconditioner: PETSc.PC, parameters: Mapping[str, Any], room: int) -> None:
    """Make MUMPS the default factorisation; PETSc's own does not pivot.

    `room` is the memory that it may take beyond its estimate, in per cent.
    """
    kind = parameters.get("pc_type", "cholesky")
    if (
        kind not in ("lu", "cholesky")
        or parameters.get("pc_factor_mat_solver_type", "mumps") != "mumps"
    ):
        return
    preconditioner.setType(kind)
    preconditioner.setFactorSolverType("mumps")
    preconditioner.setFactorSetUpSolverType()
    factor = preconditioner.getFactorMatrix()
    factor.setOptionsPrefix(preconditioner.getOptionsPrefix())
    factor.setMumpsIcntl(14, room)
    factor.setMumpsIcntl(24, 1)  # a control without cost may leave null pivots
