"""Fields on a mesh as plain arrays, and as Firedrake Functions."""

from typing import NamedTuple

import firedrake
import numpy as np

from firegoee._grid.link import Link, export
from firegoee._grid.mesh import Mesh
from firegoee._problem.symbols import Symbols


class Fields(NamedTuple):
    """A row per vertex; actuators have a single row. A plant's adjoint is empty."""

    mesh: Mesh
    state: np.ndarray
    control: np.ndarray
    control_cells: np.ndarray  # the vertices of the cells or facets that carry the control
    adjoint: np.ndarray = np.zeros(0)


def state_function(
    symbols: Symbols, link: Link, values: np.ndarray, name: str
) -> firedrake.Function:
    return link.function(symbols.element, values, name)


def control_function(symbols: Symbols, link: Link, values: np.ndarray) -> firedrake.Function:
    if symbols.has_actuators:
        return link.cell_function(np.repeat(values, len(link.mesh.cells), axis=0), "control")
    return link.function(symbols.u.ufl_element(), values, "control")


def plain_function(mesh: Mesh, values: np.ndarray, name: str) -> firedrake.Function:
    """For values whose problem is not at hand, as in a saved run."""
    link = export(mesh)
    if len(values) == 1:
        return link.cell_function(np.repeat(values, len(mesh.cells), axis=0), name)
    element = firedrake.FiniteElement("CG", link.source.ufl_cell(), 1)
    if values.shape[1] > 1:
        element = firedrake.VectorElement(element, dim=values.shape[1])
    return link.function(element, values, name)
