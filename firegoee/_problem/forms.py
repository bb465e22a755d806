"""Calling the user's functions, and checking the UFL that they return."""

import inspect
from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.domain import extract_domains

from firegoee._errors import Error, InputError
from firegoee._problem.meshes import Markers, as_markers, check_tags, tags_of
from firegoee._problem.symbols import Symbols

_ARGUMENTS = {"dynamics": "t, x, u, v", "terminal_cost": "x"}


def call(function: Callable[..., Any], name: str, signature: str, *arguments: Any) -> Any:
    if not callable(function):
        raise InputError(f"`{name}` must be a function of ({signature}), not a ready-made value.")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"`{name}` must take the arguments ({signature}).") from None
    try:
        return function(*arguments)
    except Error:
        raise
    except Exception as error:
        if "multiple domains" in str(error).lower():
            raise _unrelated_mesh(name) from error
        raise InputError(
            f"`{name}({signature})` raised {type(error).__name__}: {error}\n"
            "Its arguments are UFL symbols: use UFL's sin, exp and conditional on them, "
            "and multiply scalars by a measure such as dx."
        ) from error


def functional(function: Callable[..., Any], name: str, symbols: Symbols) -> ufl.Form:
    """The user's form as a functional of the symbols, with the adjoint as its test function."""
    signature = _ARGUMENTS.get(name, "t, x, u")
    x = symbols.coefficient(symbols.element)
    v = ufl.TestFunction(symbols.space(symbols.element))
    values = {"t": symbols.t, "x": x, "u": symbols.u, "v": v}
    form = call(function, name, signature, *(values[key] for key in signature.split(", ")))
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"`{name}` returned {type(form).__name__}, an expression without a measure. "
            "Return a form: multiply by dx or ds."
        )
    _check_domains(extract_domains(form), name, symbols)
    form = remove_complex_nodes(expand_derivatives(form))
    _check_rank(form, name, (v,) if "v" in signature else ())
    form = ufl.replace(form, {x: symbols.x, v: symbols.adjoint})
    check_data(form, name, symbols)
    return normalised(form, name, symbols)


def expression(value: Any, name: str, shape: tuple[int, ...], symbols: Symbols) -> Any:
    """A number, sequence or UFL expression as UFL of the given shape; scalars are repeated."""
    value = _plain(value)
    try:
        if isinstance(value, list | tuple | np.ndarray):
            value = ufl.as_vector([_plain(entry) for entry in value])
        value = ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a UFL expression, not {value!r}.") from None
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must be an expression, not a form. Leave out the measure.")
    if shape and not value.ufl_shape:
        value = ufl.as_vector([value] * shape[0])
    if value.ufl_shape != shape:
        raise InputError(
            f"{name} has shape {value.ufl_shape}; it must have shape {shape}. "
            "Give one entry per component; for values at nodes, give a Function."
        )
    _check_domains(extract_domains(value), name, symbols)
    check_data(value, name, symbols)
    return value


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _check_domains(domains: Any, name: str, symbols: Symbols) -> None:
    if any(domain is not symbols.mesh for domain in domains):
        raise _unrelated_mesh(name)


def _unrelated_mesh(name: str) -> InputError:
    return InputError(
        f"{name} refers to a mesh unrelated to the problem's. Build coordinates, normals, "
        "measures and Functions on the mesh that you pass to Problem."
    )


def _check_rank(form: ufl.Form, name: str, expected: tuple[Any, ...]) -> None:
    found = extract_type(form, ufl.Argument)
    if found != set(expected):
        if len(found) == len(expected):
            raise InputError(
                f"`{name}` has a test function of its own. Use the v that it is given."
            )
        remedy = (
            "Multiply every term by the test function v that it is given, and use no other."
            if expected
            else "It must be a number for given x and u: use no test or trial function."
        )
        raise InputError(
            f"`{name}` returned a form of rank {len(found)}; it must have rank {len(expected)}. "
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
        kind, markers = region = region_of(integral)
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise InputError(f"{name} has an integral of type {kind}. Use dx, ds or dS.")
        if markers:
            check_tags(markers, tags_of(symbols.mesh, kind), kind, f"`{name}`")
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
