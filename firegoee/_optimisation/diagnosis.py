"""Recognising problems that cannot be solved, and naming the cause."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from firegoee import _parallel
from firegoee._assembly.forms import FrozenForm
from firegoee._errors import InputError
from firegoee._lagrangian.blocks import IntervalBlock
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.factor import Factor, Singular, symmetric_lu
from firegoee._linear.scaling import diagonals
from firegoee._problem.vocabulary import kinks


def check_start(lagrangian: TapedFunctional) -> None:
    discretisation = lagrangian.discretisation
    with _parallel.failing_together():
        for block in lagrangian.blocks:
            if not np.isfinite(block.gradients[0].sum() + block.cost):
                raise InputError(
                    f"The dynamics or the cost are NaN or infinite at t = {block.interval.t:g}, "
                    "for the starting guess. Look for a division by zero, or a root or logarithm "
                    "of a negative number."
                )
        if discretisation.model.is_quadratic:
            for block in lagrangian.blocks:
                _check_control_cost(block)


def _check_control_cost(block: IntervalBlock) -> None:
    space = block.interval.space
    unbounded = np.isinf(space.bounds[0]) & np.isinf(space.bounds[1])
    if (unbounded & (diagonals(space, block.step_matrix).control_cost == 0)).any():
        raise InputError(
            f"At t = {block.interval.t:g}, part of the control has no quadratic cost and no "
            "bounds. Give every component a cost wherever it acts, or bound it."
        )


def has_convex_cost(lagrangian: TapedFunctional) -> bool:
    """Whether a quadratic cost is convex even without the dynamics, which saves a search."""
    steps = {id(block.step_matrix): block for block in lagrangian.blocks}.values()
    return not _parallel.total(not all(map(_has_convex_cost, steps)))


def _has_convex_cost(block: IntervalBlock) -> bool:
    step, primal = block.step_matrix, slice(block.interval.space.u.stop)
    if "convex" not in step.summaries:
        step.summaries["convex"] = _is_semidefinite(step.matrix[primal, primal])
    return step.summaries["convex"]


def _is_semidefinite(matrix: sparse.csr_array) -> bool:
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (sums <= (2 + 1e-9) * diagonal).all():  # diagonal dominance, as of most mass matrices
        return True
    try:
        lu = symmetric_lu(matrix + sparse.diags_array(1e-10 * sums + (sums == 0)))
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())


def singular_steps(lagrangian: TapedFunctional) -> str:
    """A sentence on the first interval where implicit Euler is nearly singular, if there is one."""
    found = []
    for block in lagrangian.blocks:
        space, t = block.interval.space, block.interval.t
        step = block.step_matrix.matrix[space.adjoint, space.x]
        if is_nearly_singular(step, space.mass.matrix, space.free[space.x]):
            found.append(" " + singular_interval(t - block.interval.k, t))
            break
    return "".join(_parallel.joined(found)[:1])


def kinks_of(terms: Mapping[str, FrozenForm]) -> str:
    """A sentence on the forms' kinks, if they have any."""
    found = [
        f"{kink} in `{name}`"
        for name, term in terms.items()
        for symbols in [term.compiled.symbols]
        for kink in kinks(term.compiled.form, {"x": symbols.x, "u": symbols.u})
    ]
    if not found:
        return ""
    return (
        f" Newton's method needs smooth forms, and may have met a kink: {', '.join(found)}. "
        "Round it off, as in sqrt(x**2 + 1e-4) for abs(x)."
    )


def singular_interval(start: float, end: float) -> str:
    return (
        f"Implicit Euler is singular or nearly so on the interval [{start:g}, {end:g}]: its "
        "length is the inverse of a growth rate. Take shorter steps there."
    )


def is_nearly_singular(step: sparse.csr_array, mass: sparse.csr_array, free: np.ndarray) -> bool:
    """Whether one implicit Euler step amplifies some state a thousandfold."""
    try:
        factor = Factor(step, np.flatnonzero(free))
    except Singular:
        return True
    state = np.random.default_rng(0).normal(size=len(free))
    for _ in range(3):
        state = factor.solve(mass @ state / (np.linalg.norm(state) or 1.0))
    return not np.linalg.norm(state) < 1e3
