"""Recognising problems that cannot be solved, and naming the cause."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from firegoee import _parallel
from firegoee._assembly.algebraic import check_balance
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._errors import Error, InputError, SolverError
from firegoee._factor import Factor, Singular
from firegoee._lagrangian.blocks import IntervalBlock
from firegoee._lagrangian.intervals import StepMatrix
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.scaling import diagonals
from firegoee._problem.vocabulary import kinks


def check_start(lagrangian: TapedFunctional) -> None:
    discretisation = lagrangian.discretisation
    bounds = discretisation.bounds
    with _parallel.failing_together():
        for block in lagrangian.blocks:
            if not np.isfinite(block.gradients[0].sum() + block.cost):
                raise InputError(
                    "A constraint, the dynamics or the cost are NaN or infinite at "
                    f"t = {block.interval.t:g}, for the starting guess. Look for a division by "
                    "zero, or a root or logarithm of a negative number."
                )
        if discretisation.model.is_quadratic:
            for block, own in zip(lagrangian.blocks, bounds, strict=True):
                _check_control_cost(block, own)
        if discretisation.model.storage:
            for block in lagrangian.blocks:
                _check_storage(block, InputError, "the starting guess")


def check_solution(lagrangian: TapedFunctional) -> None:
    discretisation = lagrangian.discretisation
    model = discretisation.model
    with _parallel.failing_together():
        for block, y in zip(lagrangian.blocks, discretisation.split(lagrangian.point), strict=True):
            interval = block.interval
            check_balance(model, interval.space, interval.t, y[interval.slab.stages[0]])
            if model.storage:
                _check_storage(block, SolverError, "the solution")


def _check_storage(block: IntervalBlock, kind: type[Error], point: str) -> None:
    slopes = block.step_matrix.tangent.diagonal()[block.interval.space.differential]
    if not (slopes > 0).all():
        raise kind(
            f"`storage` must increase with the state, but at t = {block.interval.t:g} it does not "
            f"for {point}. Where it is flat, add a small multiple of x."
        )


def _check_control_cost(block: IntervalBlock, bounds: tuple[np.ndarray, np.ndarray]) -> None:
    slab = block.interval.slab
    unbounded = np.isinf(bounds).all(axis=0) & (not slab.multiplier_count)
    if (unbounded & (diagonals(slab, block.step_matrix).control_cost == 0)).any():
        raise InputError(
            f"At t = {block.interval.t:g}, part of the control has no quadratic cost and no "
            "bounds. Give every component a cost wherever it acts, or bound it."
        )


def has_convex_cost(lagrangian: TapedFunctional) -> bool:
    """Whether a quadratic cost is convex even without the dynamics, which saves a search."""
    steps = {id(block.step_matrix): block for block in lagrangian.blocks}.values()
    return not _parallel.total(not all(map(_has_convex_cost, steps)))


def _has_convex_cost(block: IntervalBlock) -> bool:
    step, primal = block.step_matrix, slice(block.interval.slab.u.stop)
    if "convex" not in step.summaries:
        step.summaries["convex"] = _is_semidefinite(step.matrix[primal, primal])
    return step.summaries["convex"]


def _is_semidefinite(matrix: sparse.csr_array) -> bool:
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (sums <= (2 + 1e-9) * diagonal).all():  # diagonal dominance, as of most mass matrices
        return True
    shifted = (matrix + sparse.diags_array(1e-10 * sums + (sums == 0))).tocsc()
    try:  # with pivots on the diagonal, unless one is exactly zero
        lu = splu(shifted, "MMD_AT_PLUS_A", 0, 1, 1, {"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())


def singular_steps(lagrangian: TapedFunctional) -> str:
    """A sentence on the first interval whose time step is nearly singular, if there is one."""
    found = []
    for block in lagrangian.blocks:
        t = block.interval.t
        if is_nearly_singular(block.interval.slab, block.step_matrix):
            found.append(" " + singular_interval(t - block.interval.k, t))
            break
    return "".join(_parallel.joined(found)[:1])


def kinks_of(model: Model, *names: str) -> str:
    """A sentence on the kinks of the named forms, or of all, if they have any."""
    symbols = model.problem.symbols
    limits = {
        limit.name: form for limit, form in zip(model.problem.limits, model.limits, strict=True)
    }
    found = [
        f"{kink} in `{name}`"
        for name, term in {**limits, **model.terms, "storage": model.storage}.items()
        if term and name in (names or [name])
        for kink in kinks(term.compiled.form, {"x": symbols.states, "u": [symbols.u]})
    ]
    if not found:
        return ""
    return (
        f" Newton's method needs smooth forms, and may have met a kink: {', '.join(found)}. "
        "Round it off, as in sqrt(x**2 + 1e-4) for abs(x)."
    )


def singular_interval(start: float, end: float) -> str:
    return (
        f"The time step is singular or nearly so on the interval [{start:g}, {end:g}]: its "
        "length is the inverse of a growth rate. Take shorter steps there."
    )


def is_nearly_singular(slab: Slab, step: StepMatrix) -> bool:
    """Whether the time step amplifies some state a thousandfold."""
    try:
        factor = Factor(step.matrix[slab.adjoint, slab.x], np.flatnonzero(slab.free[slab.x]))
    except Singular:
        return True
    state = np.random.default_rng(0).normal(size=slab.end.stop)
    for _ in range(3):
        inflow = np.outer(slab.scheme.start, step.tangent @ state / (np.linalg.norm(state) or 1.0))
        state = factor.solve(inflow.ravel())[slab.end] * slab.space.differential
    return not np.linalg.norm(state) < 1e3
