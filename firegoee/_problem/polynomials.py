"""Which forms are polynomials, and so which derivatives are constant and which rules exact."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

# Operators that are linear in all their operands together.
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)
_FINE_DEGREES = (15, 8, 6)  # by dimension: about as many points in each


def degree_in(expression: Any, is_unknown: Callable[[Any], bool]) -> float:
    """The degree in some terminals; infinite if the expression is not a polynomial in them.

    The Hessian cannot tell: that of `abs(x)` is constant too.
    """
    degrees: dict[Any, float] = {}
    for node in unique_post_traversal(expression):
        of = [degrees[operand] for operand in node.ufl_operands]
        if not any(of):
            degrees[node] = is_unknown(node)
        elif isinstance(node, _LINEAR):
            degrees[node] = max(of)
        elif isinstance(node, classes.Product):
            degrees[node] = sum(of)
        elif isinstance(node, classes.Division) and not of[1]:
            degrees[node] = of[0]
        elif isinstance(node, classes.Conditional) and not of[0]:
            degrees[node] = max(of)
        elif isinstance(node, classes.Power) and node.ufl_operands[1] in range(2, 10):
            degrees[node] = float(node.ufl_operands[1]) * of[0]
        else:
            degrees[node] = np.inf
    return degrees[expression]


def _varies_in_a_cell(node: Any) -> bool:
    if isinstance(node, ufl.Coefficient | ufl.Argument):
        return node.ufl_element().embedded_superdegree > 0
    return isinstance(node, ufl.SpatialCoordinate)


def quadrature_error(form: ufl.Form) -> ufl.Form:
    """The integrals whose rule is not exact, under a finer rule less under their own."""
    differences = []
    for integral in form.integrals():
        integrand, metadata = expand_derivatives(integral.integrand()), integral.metadata()
        needed = estimate_total_polynomial_degree(integrand)
        degree = metadata.get("quadrature_degree", needed)
        is_polynomial = degree_in(integrand, _varies_in_a_cell) < np.inf
        if is_polynomial and degree >= needed and "quadrature_rule" not in metadata:
            continue
        finest = _FINE_DEGREES[integral.ufl_domain().topological_dimension - 1]
        finer = needed if is_polynomial else max(degree + 4, finest)
        differences += [integral.reconstruct(metadata={"quadrature_degree": finer}), -integral]
    return ufl.Form(differences)
