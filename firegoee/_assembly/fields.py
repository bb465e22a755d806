"""Fields on a mesh as plain arrays, and as Firedrake Functions."""

from typing import NamedTuple

import firedrake
import numpy as np

from firegoee._grid.link import Link, export
from firegoee._grid.mesh import Mesh
from firegoee._grid.scheme import scheme_of
from firegoee._problem.symbols import Symbols


class Fields(NamedTuple):
    """A row per node, at an interval's right end. Actuators have a single row.

    A plant's adjoint is empty. `inner` has the states and the adjoints at the scheme's other nodes.
    """

    mesh: Mesh
    state: np.ndarray
    control: np.ndarray
    control_cells: np.ndarray  # the vertices of the cells or facets that carry the control
    adjoint: np.ndarray = np.zeros(0)
    inner: np.ndarray | None = None

    def at(self, fraction: float) -> np.ndarray:
        """State and adjoint at this fraction of the interval."""
        ends = np.array([self.state, self.adjoint])
        if self.inner is None:
            return ends
        shares = scheme_of(self.inner.shape[1]).basis(fraction)
        return shares[0] * ends + np.tensordot(shares[1:], self.inner, (0, 1))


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
    element = firedrake.FiniteElement("CG", link.source.ufl_cell(), mesh.nodes_for(values).degree)
    if values.shape[1] > 1:
        element = firedrake.VectorElement(element, dim=values.shape[1])
    return link.function(element, values, name)
