"""Errors of forms that change with the mesh: through the cell size, or through quadrature.

The residuals cannot show these, since the solution does satisfy the forms as they stand on its
mesh. To first order, a change of the forms changes the goal as much as it changes I + L'χ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._lagrangian.intervals import IntervalFunctional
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
            [[CompiledForm(form, source.symbols) for form in pair] for pair in pairs],
            [CompiledForm(inexact, source.symbols)] if inexact.integrals() else [],
        )
    return _known[source]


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
        for weight, term in part.weighted:

            def evaluate(
                form: CompiledForm, term: FrozenForm = term, at: Any = vectors
            ) -> np.ndarray:
                return FrozenForm(form, term.data).per_cell(interval.space, interval.t, *at)

            total += weight * change(_changes(term), evaluate)
    return total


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


def quadrature_effect(
    interval: IntervalFunctional, goal: IntervalFunctional, y: np.ndarray, chi: np.ndarray
) -> np.ndarray:
    """For each cell, the goal's change under a finer quadrature rule."""
    return _effect(lambda c, evaluate: sum(map(evaluate, c.quadrature)), interval, goal, y, chi)


def is_integrated_exactly(term: FrozenForm) -> bool:
    return not _changes(term).quadrature
