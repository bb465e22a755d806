"""The user's functions as checked UFL."""

from collections.abc import Callable, Collection
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
    extract_type,
)
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.domain import extract_domains

from firegoee._errors import InputError
from firegoee._problem import vocabulary
from firegoee._problem.calling import call, nesting_checked, unrelated_mesh
from firegoee._problem.facets import restricted
from firegoee._problem.meshes import Markers, as_markers, check_region
from firegoee._problem.symbols import FunctionSymbol, Symbol, Symbols


@nesting_checked("A form")
def functional(
    function: Callable[..., Any], name: str, symbols: Symbols, signature: str = "t, x, u"
) -> ufl.Form:
    """The user's form as a functional of the symbols, with the adjoint as its test function."""
    space = symbols.space(symbols.element)
    given = {"t": symbols.t, "x": Symbol(space), "u": symbols.u, "v": ufl.TestFunction(space)}
    try:
        form = call(function, name, signature, *(given[key] for key in signature.split(", ")))
    except InputError as error:
        if "Can't compute derivative" not in str(error):
            raise
        given |= {key: FunctionSymbol(given[key].ufl_function_space()) for key in "xu"}
        form = call(function, name, signature, *(given[key] for key in signature.split(", ")))
    vocabulary.check_form(form, f"`{name}`", [given[key] for key in signature.split(", ")])
    _check_domains(extract_domains(form), name, symbols)
    form = remove_complex_nodes(expand_derivatives(form))
    _check_rank(form, name, (given["v"],) if "v" in signature else ())
    replacements = {"x": symbols.x, "u": symbols.u, "v": symbols.adjoint}
    form = ufl.replace(form, {given[key]: symbol for key, symbol in replacements.items()})
    if len(symbols.groups) > 1:  # derivatives must act on the groups' coefficients
        form = remove_complex_nodes(expand_derivatives(form))
    check_data(form, name, symbols)
    return normalised(restricted(form, name, symbols), name, symbols)


@nesting_checked("An expression")
def expression(
    value: Any,
    name: str,
    shape: tuple[int, ...] | None,
    symbols: Symbols,
    given: Collection[Any] = (),
) -> Any:
    """A number, sequence or expression of the `given` symbols as UFL; scalars fill the shape."""
    value = _plain(value)
    try:
        if isinstance(value, list | tuple | np.ndarray):
            value = ufl.as_vector([_plain(entry) for entry in value])
        value = ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a UFL expression, not {value!r}.") from None
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must be an expression, not a form. Leave out the measure.")
    vocabulary.check_pointwise(value, name, given)
    if shape and not value.ufl_shape:
        value = ufl.as_vector([value] * shape[0])
    if shape is not None and value.ufl_shape != shape:
        raise InputError(
            f"{name} has shape {value.ufl_shape}; it must have shape {shape}. "
            "Give one entry per component; for values at nodes, give a Function."
        )
    _check_domains(extract_domains(value), name, symbols)
    check_data(value, name, symbols)
    return value


@nesting_checked("`storage`")
def storage(function: Callable[..., Any], symbols: Symbols) -> Any:
    """The user's H as an expression of the state."""
    x = Symbol(symbols.space(symbols.element))
    value = call(function, "storage", "x", x)
    value = expression(per_component(value, symbols), "`storage`", None, symbols, given=[x])
    if value.ufl_shape != symbols.shape:
        raise InputError(
            f"`storage` has shape {value.ufl_shape}; it must have the state's, {symbols.shape}."
        )
    value = remove_complex_nodes(expand_derivatives(value))
    if any(x in extract_coefficients(each) for each in extract_type(value, ufl.classes.Grad)):
        raise InputError(
            "`storage` cannot use derivatives of the state. Give such a derivative an algebraic "
            "component of its own."
        )
    return ufl.replace(value, {x: symbols.x})


def per_component(value: Any, symbols: Symbols) -> Any:
    """A sequence with its nested entries spread out. It may have one per part of the element."""
    if not isinstance(value, list | tuple):
        return value
    widths = [part.reference_value_size for part in symbols.element.sub_elements]
    if len(widths) != len(value):
        widths = [1] * len(value)
    entries = []
    for entry, width in zip(value, widths, strict=True):
        is_vector = isinstance(entry, ufl.core.expr.Expr) and len(entry.ufl_shape) == 1
        is_nested = is_vector or (
            isinstance(entry, list | tuple | np.ndarray) and np.iterable(entry)
        )
        entries += list(entry) if is_nested else [entry] * width
    return entries


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _check_domains(domains: Any, name: str, symbols: Symbols) -> None:
    if any(domain is not symbols.mesh for domain in domains):
        raise unrelated_mesh(name)


def _check_rank(form: ufl.Form, name: str, expected: tuple[Any, ...]) -> None:
    used = extract_type(form, ufl.Argument)
    if used != set(expected):
        if len(used) == len(expected):
            raise InputError(
                f"`{name}` has a test function of its own. Use the v that it is given."
            )
        remedy = (
            "Multiply every term by the test function v that it is given, and use no other."
            if expected
            else "It must be a number for given x and u: use no test or trial function."
        )
        raise InputError(
            f"`{name}` returned a form of rank {len(used)}; it must have rank {len(expected)}. "
            + remedy
        )
    try:
        check_form_arity(form, expected)
    except ArityMismatch:
        raise InputError(
            f"`{name}` mixes terms of different rank. Every term must be linear in v."
        ) from None


def check_data(source: Any, name: str, symbols: Symbols) -> None:
    """Refuse NaN and infinity in literals, Constants and Functions."""
    values = [literal.value() for literal in extract_type(source, ufl.classes.ScalarValue)]
    values += [constant.values() for constant in extract_type(source, firedrake.Constant)]
    for function in extract_type(source, firedrake.Function):
        values += [part.dat.data_ro for part in function.subfunctions]
    if symbols.mesh.comm.allreduce(not all(np.isfinite(value).all() for value in values)):
        raise InputError(f"{name} holds NaN or infinite data. Give finite values.")


def region_of(integral: ufl.Integral) -> tuple[str, Markers]:
    return integral.integral_type(), as_markers(integral.subdomain_id(), "A measure's tag")


def normalised(form: ufl.Form, name: str, symbols: Symbols) -> ufl.Form:
    """The form with its tags checked and every quadrature degree fixed.

    Left to the form compiler, a functional and its derivatives would get different rules and
    so not be each other's derivatives.
    """
    degrees: dict[Any, int] = {}
    for integral in form.integrals():
        region = region_of(integral)
        check_region(symbols.mesh, *region, f"`{name}`")
        if "quadrature_degree" not in integral.metadata():
            degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
            degrees[region] = max(degrees.get(region, 0), degree)
    return ufl.Form(
        [
            integral.reconstruct(
                metadata={"quadrature_degree": degrees.get(region_of(integral))}
                | integral.metadata()
            )
            for integral in form.integrals()
        ]
    )
