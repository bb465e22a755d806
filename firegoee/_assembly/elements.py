"""Where Firedrake's elements have their nodes."""

from functools import cache
from typing import Any

import finat.ufl
import numpy as np
from finat.element_factory import create_element

from firegoee._grid.simplices import quadratic_nodes


def nodes_of(element: Any) -> np.ndarray:
    """Barycentric coordinates of a FInAT element's nodes."""
    scalar = getattr(element, "base_element", element)
    functionals = scalar.fiat_equivalent.dual_basis()
    points = np.array([next(iter(f.get_point_dict())) for f in functionals])
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def quadratic_order(dimension: int) -> np.ndarray:
    """For each P2 basis function, its place in the list of a cell's vertices and then edges."""
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    nodes = nodes_of(create_element(finat.ufl.FiniteElement("Lagrange", cell, 2)))
    return np.abs(nodes[:, None] - quadratic_nodes(dimension + 1)).sum(axis=2).argmin(axis=1)
