"""Where Firedrake's elements have their nodes."""

from functools import cache
from typing import Any

import numpy as np
from finat.element_factory import create_element

from firegoee._grid import nodes
from firegoee._problem.elements import lagrange


def nodes_of(element: Any) -> np.ndarray:
    """Barycentric coordinates of a FInAT element's nodes."""
    scalar = getattr(element, "base_element", element)
    functionals = scalar.fiat_equivalent.dual_basis()
    points = np.array([next(iter(f.get_point_dict())) for f in functionals])
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def kernel_order(dimension: int, degree: int) -> np.ndarray:
    """For each of Firedrake's basis functions on a cell, the place of its node among ours."""
    if not degree:
        return np.zeros(1, dtype=int)
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    theirs = nodes_of(create_element(lagrange(cell, (), degree)))
    ours = nodes.coordinates(dimension + 1, degree)
    return np.abs(theirs[:, None] - ours).sum(axis=2).argmin(axis=1)
