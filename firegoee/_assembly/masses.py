"""Plain L2 products of fields on cells or facets."""

from math import factorial

import numpy as np
from scipy import sparse

from firegoee._grid import nodes
from firegoee._grid.mesh import Mesh


def sizes(mesh: Mesh, simplices: np.ndarray) -> np.ndarray:
    """Of cells or facets, given by their vertices."""
    spans = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1))) / factorial(spans.shape[1])


def mass_matrix(mesh: Mesh, simplices: np.ndarray, degree: int = 1) -> sparse.csr_array:
    """Over all of the mesh's nodes of this degree."""
    lagrange = mesh.nodes(degree)
    numbers, local = lagrange.of(simplices), nodes.mass_matrix(simplices.shape[1], degree)
    positions = tuple(map(np.ravel, np.broadcast_arrays(numbers[:, None], numbers[..., None])))
    values = np.multiply.outer(sizes(mesh, simplices), local).ravel()
    return sparse.csr_array((values, positions), shape=(lagrange.count,) * 2)
