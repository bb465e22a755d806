"""Errors of forms that change with the mesh: through the cell size, or through quadrature.

The residuals cannot show these, since the solution does satisfy the forms as they stand on its
mesh. To first order, a change of the forms changes the goal as much as it changes I + L'χ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.space import Space
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._lagrangian.jumps import StoredJumps, Traces
from firegoee._problem.polynomials import quadrature_error

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.Jacobian,
)


class _Changes(NamedTuple):
    halvings: list[list[CompiledForm]]  # of each integral, as the cell size halves once and again
    quadrature: list[CompiledForm]


_known: WeakKeyDictionary[CompiledForm, _Changes] = WeakKeyDictionary()


def _powers_of_size(integral: ufl.Integral) -> dict[Any, int]:
    dimension = integral.ufl_domain().topological_dimension
    powers = dict.fromkeys(_LENGTHS, 1) | {
        classes.JacobianInverse: -1,
        classes.FacetArea: dimension - 1,
        classes.CellVolume: dimension,
        classes.JacobianDeterminant: dimension,
    }
    found = extract_type(integral.integrand(), classes.GeometricQuantity)
    return {q: power for q in found for kind, power in powers.items() if isinstance(q, kind)}


def _halvings(integral: ufl.Integral) -> list[ufl.Form]:
    powers = _powers_of_size(integral)
    half, quarter = (
        ufl.replace(ufl.Form([integral]), {q: scale**power * q for q, power in powers.items()})
        for scale in (0.5, 0.25)
    )
    return [half - ufl.Form([integral]), quarter - half]


def _changes(term: FrozenForm) -> _Changes:
    source = term.compiled
    if source not in _known:
        pairs = [_halvings(i) for i in source.form.integrals() if _powers_of_size(i)]
        inexact = quadrature_error(source.form)
        _known[source] = _Changes(
            [
                [CompiledForm(form, source.symbols, source.variables) for form in pair]
                for pair in pairs
            ],
            [CompiledForm(inexact, source.symbols, source.variables)]
            if inexact.integrals()
            else [],
        )
    return _known[source]


def variants(term: FrozenForm) -> list[CompiledForm]:
    """The forms that its effects are measured with."""
    halvings, quadrature = _changes(term)
    return [*(form for pair in halvings for form in pair), *quadrature]


Evaluate = Callable[[CompiledForm], np.ndarray]


def _effect(
    change: Callable[[_Changes, Evaluate], Any],
    interval: IntervalFunctional,
    goal: IntervalFunctional,
    y: np.ndarray,
    chi: np.ndarray,
) -> np.ndarray:
    total = np.zeros(len(interval.space.mesh.cells))
    for part, vectors in ((interval, (y, chi)), (goal, (y,))):
        for weight, form, stage in part.samples:
            at = interval.times[stage], *(vector[interval.slab.stages[stage]] for vector in vectors)
            total += weight * change(_changes(form), partial(_per_cell, form, interval.space, at))
    return total


def _per_cell(
    term: FrozenForm, space: Space, at: tuple[Any, ...], form: CompiledForm
) -> np.ndarray:
    return term.variant(form).per_cell(space, *at)


def _to_zero_size(changes: _Changes, evaluate: Evaluate) -> Any:
    """The sum of all further halvings of a term like hᵖ; for a penalty like h⁻ᵖ, the term."""
    total: Any = 0.0
    for pair in changes.halvings:
        first, second = map(evaluate, pair)
        if first.any():
            ratio = np.abs(second).sum() / np.abs(first).sum()
            total += first / max(abs(1 - ratio), 0.5)
    return total


def cell_size_effect(
    interval: IntervalFunctional, goal: IntervalFunctional, y: np.ndarray, chi: np.ndarray
) -> np.ndarray:
    """For each cell, the goal's change as the cell size in the forms goes to zero."""
    return _effect(_to_zero_size, interval, goal, y, chi)


def _finer_rule(changes: _Changes, evaluate: Evaluate) -> Any:
    return sum(map(evaluate, changes.quadrature))


def quadrature_effect(
    interval: TimeStep, goal: IntervalFunctional, y: Traces, chi: Traces
) -> np.ndarray:
    """For each cell, the goal's change under a finer quadrature rule."""
    total, jumps = _effect(_finer_rule, interval, goal, y.own, chi.own), interval.jumps
    if isinstance(jumps, StoredJumps):
        form, space = jumps.storage.form, jumps.storage.space
        for pair in jumps.points(y, chi):
            total += _finer_rule(_changes(form), partial(_per_cell, form, space, (np.nan, *pair)))
    return total


def is_integrated_exactly(term: FrozenForm) -> bool:
    return not _changes(term).quadrature
