"""Factors of an interval's KKT block where holds or rate costs tie its control to the others.

The matrices have the rows of state and adjoint swapped, and `units` has those of rows and columns.
"""

import numpy as np
from scipy import sparse

from firegoee._assembly.space import Sections
from firegoee._factor import Compressed, Factor, factorised
from firegoee._kkt.cost_to_go import CostToGo
from firegoee._lagrangian.functional import KKTBlocks
from firegoee._lagrangian.scaling import diagonals


class _Rearranged(Factor):
    """Of a system that has the given rows in this order, and then `extra` homogeneous ones."""

    def __init__(self, factor: Factor, rows: np.ndarray, extra: int = 0) -> None:
        self._factor, self._rows, self._zeros = factor, rows, np.zeros(extra)

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._factor.solve(np.concatenate([rhs[self._rows], self._zeros]))[: len(rhs)]


def held(sections: Sections, matrix: Compressed, units: np.ndarray) -> Factor:
    """The hold's equations make the pivots for the control, so they swap rows too."""
    rows, u = np.arange(sections.size), sections.u
    holds = slice(sections.adjoint.start - (u.stop - u.start), sections.adjoint.start)
    rows[u], rows[holds] = rows[holds].copy(), rows[u].copy()
    units = np.array([units[0, rows], units[1]])
    return _Rearranged(factorised(Compressed.of(matrix.as_sparse()[rows]), units), rows)


def looking_ahead(
    blocks: KKTBlocks, copy: int, part: int, matrix: Compressed, units: np.ndarray, ahead: CostToGo
) -> Factor:
    """With the state after the cost to go's long step, and its adjoint, as further unknowns."""
    slab, space, sections, own = (
        blocks.slab,
        blocks.slab.space,
        blocks.slab.sections[part],
        matrix.as_sparse(),
    )
    nodes = np.flatnonzero(space.layout.parts.index == part)
    component, free, size = space.layout.component[nodes], slab.free[nodes], len(nodes)
    weights = diagonals(blocks).weights
    weights = weights[copy % len(weights)].reshape(slab.parts.count, -1)[part, component]
    mass = (
        sparse.diags_array(weights * space.differential[nodes] * free) @ space.gram[nodes][:, nodes]
    )
    mass = mass @ sparse.diags_array(1.0 * free)
    # For what is constant in time, the stages' equations add up to an implicit Euler step.
    stages = sparse.hstack([sparse.eye_array(size)] * slab.scheme.stages)
    equations = ahead.steps * stages @ own[sections.x]
    step = equations[:, sections.x] @ stages.T + ahead.masses * mass
    rest = sparse.csr_array((size, sections.size - sections.u.stop))
    padding = sparse.csr_array((size, sections.x.stop - size))
    inputs = sparse.hstack([-mass, padding, equations[:, sections.u], rest], "csr")
    order = np.r_[sections.adjoint, sections.condensed, sections.x]
    cost = sparse.diags_array(ahead.w[component]) @ mass
    whole = sparse.block_array(
        [[own, None, inputs[:, order].T], [inputs, step, None], [None, cost, step.T]], format="csr"
    )
    units = np.hstack([units, units[:, :size], units[::-1, :size]])
    return _Rearranged(factorised(Compressed.of(whole), units), np.arange(sections.size), 2 * size)
