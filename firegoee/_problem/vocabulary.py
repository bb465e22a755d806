"""The UFL that firegoee is known to handle. Everything else is refused by name."""

import sys
from collections.abc import Collection, Iterator
from math import comb
from numbers import Integral
from typing import Any

import firedrake
import numpy as np
import ufl
from FIAT.functional import PointEvaluation
from finat.quadrature import QuadratureRule
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from firegoee._errors import InputError
from firegoee._problem.calling import too_deep
from firegoee._problem.series import Lookup
from firegoee._problem.symbols import Symbol

_LITERALS = (
    classes.RealValue,
    classes.Zero,
    classes.Identity,
    classes.PermutationSymbol,
    classes.MultiIndex,
    classes.Label,
)
# None of these depends on the order of a cell's vertices, which is not Firedrake's.
_GEOMETRY = (
    classes.SpatialCoordinate,
    classes.FacetNormal,
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.FacetArea,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)
_OPERATORS = (
    *(classes.Sum, classes.Product, classes.Division, classes.Power, classes.Abs),
    *(classes.Conj, classes.Real, classes.MathFunction, classes.Atan2, classes.BesselFunction),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.CompoundTensorOperator, classes.Variable, classes.Restricted),
    *(classes.Conditional, classes.Condition, classes.MinValue, classes.MaxValue),
    *(classes.Grad, classes.Div, classes.Curl, classes.NablaGrad, classes.NablaDiv),
    *(classes.VariableDerivative, classes.CoefficientDerivative),
    *(classes.ExprList, classes.ExprMapping, classes.CellAvg, classes.FacetAvg),
)
_KNOWN = (*_LITERALS, *_GEOMETRY, *_OPERATORS, firedrake.Constant, ufl.Argument)
_IN_FORMS_ONLY = ufl.Argument, classes.Restricted, classes.CellAvg, classes.FacetAvg
_REMEDIES = (
    (classes.Interpolate, "Make a Function of it first: Function(V).interpolate(expression)."),
    (classes.Cofunction, "Write its integrand instead, such as f * v * dx with a Function f."),
    (classes.GeometricQuantity, "For a cell's size, use CellDiameter or CellVolume."),
    (classes.ComplexValue | classes.Imag, "Use real numbers."),
    (classes.Coefficient | classes.Constant, "Use a Firedrake Function or Constant, with values."),
)
_SCHEMES = ("default", "canonical", "KMV", "lump")


def _refusal(thing: Any, name: str) -> InputError:
    remedy = next((text for kind, text in _REMEDIES if isinstance(thing, kind)), "Leave it out.")
    kind = type(thing).__name__.strip("_")
    return InputError(f"{name} contains a UFL {kind}, which firegoee does not handle. {remedy}")


def check_form(form: Any, name: str, symbols: Collection[Any]) -> None:
    """`symbols` are those that the user's function was given."""
    if isinstance(form, classes.FormSum):
        for part in form.components():
            check_form(part, name, symbols)
    if isinstance(form, classes.BaseForm) and not isinstance(form, ufl.Form):
        raise _refusal(form, name)
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{name} returned {type(form).__name__}, an expression without a measure. "
            "Return a form: multiply by dx or ds."
        )
    for integral in form.integrals():
        _check_measure(integral, name)
        check_expression(integral.integrand(), name, symbols)


def _check_measure(integral: ufl.Integral, name: str) -> None:
    kind, metadata = integral.integral_type(), dict(integral.metadata())
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError(f"{name} has an integral of type {kind}. Use dx, ds or dS.")
    if integral.subdomain_data() is not None or integral.extra_domain_integral_type_map():
        raise InputError(
            f"{name} has a measure with subdomain_data or intersect_measures, which refinement "
            "cannot follow. Tag the region, or multiply by conditional(inside, 1, 0)."
        )
    degree = metadata.pop("quadrature_degree", 0)
    if not isinstance(degree, Integral) or degree < 0:
        raise InputError(f"{name} has the quadrature degree {degree!r}. Give a whole number.")
    rule = metadata.pop("quadrature_rule", "default")
    if not (isinstance(rule, QuadratureRule) or rule in _SCHEMES):
        raise InputError(f"{name} has the quadrature scheme {rule!r}. Use one of {_SCHEMES}.")
    metadata.pop("mode", None)  # how the compiler optimises changes no value
    if metadata:
        raise InputError(
            f"{name} has a measure with the metadata {', '.join(map(repr, metadata))}, which "
            "firegoee does not handle. Set only `degree` and `scheme`."
        )


def _nodes(expression: Any, name: str) -> Iterator[Any]:
    """Level by level and by identity, since comparing deep expressions would overflow the stack."""
    level = [expression]
    for _ in range(sys.getrecursionlimit() // 2):
        yield from level
        # The determinant's sign depends on the vertices' order, but not its size.
        operands = (
            operand
            for node in level
            for operand in node.ufl_operands
            if not (isinstance(node, classes.Abs) and type(operand) is classes.JacobianDeterminant)
        )
        if not (level := list({id(operand): operand for operand in operands}.values())):
            return
    raise too_deep(name)


def check_expression(expression: Any, name: str, symbols: Collection[Any]) -> None:
    for node in _nodes(expression, name):
        if isinstance(node, Symbol):
            origin = node.time if isinstance(node, Lookup) else node
            if not any(origin is symbol for symbol in symbols):
                raise InputError(f"{name} uses a t, x or u that it was not called with.")
            if isinstance(node, Lookup) and isinstance(node.table.values, list):
                check_function(node.table.values[0], name)
        elif isinstance(node, firedrake.Function):
            check_function(node, name)
        elif isinstance(node, classes.CoordinateDerivative) or not isinstance(node, _KNOWN):
            raise _refusal(node, name)


def check_pointwise(expression: Any, name: str, symbols: Collection[Any]) -> None:
    """For data outside the forms, which have no facet, test function or cell of their own."""
    check_expression(expression, name, symbols)
    for node in _nodes(expression, name):
        is_geometry = isinstance(node, _GEOMETRY) and not isinstance(node, ufl.SpatialCoordinate)
        if is_geometry or isinstance(node, _IN_FORMS_ONLY):
            raise InputError(
                f"{name} contains a UFL {type(node).__name__}, which only a form may. "
                "Write it with coordinates, Constants and Functions."
            )


def check_function(function: firedrake.Function, name: str) -> None:
    """Its values at the nodes must give a whole polynomial, which then holds on finer cells too."""
    for part in function.subfunctions:
        element, compiled = part.ufl_element(), part.function_space().finat_element
        if element.family() != "Real" and not _is_nodal(element, compiled):
            raise InputError(
                f"{name} has a Function in the unsupported element {element.family()} of degree "
                f"{element.degree()}. Project it into a CG or DG space first."
            )


def _is_nodal(element: Any, compiled: Any) -> bool:
    scalar = getattr(compiled, "base_element", compiled)
    if element.mapping() not in ("identity", "symmetries") or element.family() == "Quadrature":
        return False
    try:
        functionals = scalar.fiat_equivalent.dual_basis()
    except NotImplementedError:
        return False
    dimension = element.cell.topological_dimension
    return (
        not scalar.complex.is_macrocell()
        and element.embedded_subdegree == element.embedded_superdegree
        and len(functionals) == comb(element.embedded_superdegree + dimension, dimension)
        and all(type(functional) is PointEvaluation for functional in functionals)
    )


_KINKS = (
    (classes.Abs, "abs"),
    (classes.MaxValue, "max_value"),
    (classes.MinValue, "min_value"),
    (classes.Condition, "conditional or sign"),
    (classes.Sqrt, "sqrt"),
)


def kinks(form: ufl.Form, unknowns: dict[str, Collection[Any]]) -> list[str]:
    """The operations on the unknowns that are not twice differentiable everywhere, in words."""
    descriptions = []
    for integral in form.integrals():
        for node in unique_pre_traversal(integral.integrand()):
            kind = next((word for kind, word in _KINKS if isinstance(node, kind)), None)
            if isinstance(node, classes.Power) and isinstance(
                node.ufl_operands[1], classes.RealValue
            ):
                power = float(node.ufl_operands[1])
                kind = (
                    f"the power {power:g}" if 0 < power < 2 and power != np.round(power) else None
                )
            if kind:
                inside = set(unique_pre_traversal(node))
                descriptions += [
                    f"{kind} of {key}" for key, symbols in unknowns.items() if inside & set(symbols)
                ]
    return list(dict.fromkeys(descriptions))
