"""The space error: the six residuals, tested with quadratic edge functions.

An edge's residual is summed over the cells around it, so it includes the flux jumps without
any integration by parts.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._assembly.jumps import Coupling
from firegoee._assembly.model import ModelSpace
from firegoee._estimator.consistency import cell_size_effect
from firegoee._estimator.recovery import recoveries
from firegoee._lagrangian.blocks import IntervalBlock
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import IntervalFunctional, IntervalLagrangian
from firegoee._linear.scaling import diagonals

_BLIND = 20.0  # the cruder estimate stays well within this factor of a sound one


class _Local(NamedTuple):
    """The solution or the secondary variables on an interval, with its neighbours' traces."""

    own: np.ndarray
    previous_state: np.ndarray | None
    next_adjoint: np.ndarray | None


def _with_neighbours(discretisation: Discretisation, vector: np.ndarray) -> list[_Local]:
    parts = discretisation.split(vector)
    pairs = list(zip(discretisation.spaces, parts, strict=True))
    states = [discretisation.from_left(vector)] + [part[space.x] for space, part in pairs]
    adjoints = [part[space.adjoint] for space, part in pairs] + [discretisation.from_right(vector)]
    return [_Local(*local) for local in zip(parts, states, adjoints[1:], strict=False)]


def edge_residuals(
    discretisation: Discretisation, goal: list[IntervalFunctional], y: np.ndarray, chi: np.ndarray
) -> list[np.ndarray]:
    """For each of this rank's intervals, the rows L' and L''χ + I' tested with edge functions."""
    primal, secondary = (_with_neighbours(discretisation, vector) for vector in (y, chi))
    meshes, residuals = discretisation.grid.meshes, []
    with _parallel.failing_together():
        for i, index in enumerate(discretisation.indices):
            interval, mesh = discretisation.intervals[i], meshes[index]
            ahead = None
            if primal[i].next_adjoint is not None:
                ahead = discretisation.coupling(mesh, meshes[index + 1])
            rows = np.array(_residuals(interval, goal[i], ahead, primal[i], secondary[i]))
            if index == 0:
                rows[0, interval.space.edges.adjoint] -= discretisation.initial.tested(mesh)[1]
            residuals.append(rows)
    return residuals


def cell_indicators(
    discretisation: Discretisation,
    goal: list[IntervalFunctional],
    residuals: list[np.ndarray],
    *vectors: np.ndarray,
) -> dict[int, np.ndarray]:
    """Each cell's signed part of the space error. `vectors` are y, χ and the free unknowns."""
    indicators = {}
    with _parallel.failing_together():
        for i, (y, chi, free) in enumerate(zip(*map(discretisation.split, vectors), strict=True)):
            interval = discretisation.intervals[i]
            terms = (residuals[i] * _weights(interval, y, chi, free)[::-1]).mean(axis=0)
            cells = _per_cell(interval.space, terms) + cell_size_effect(interval, goal[i], y, chi)
            indicators[discretisation.indices[i]] = cells
    return indicators


def unrecovered(
    block: IntervalBlock, residuals: np.ndarray, free: np.ndarray, indicators: np.ndarray
) -> np.ndarray:
    """The cells' errors by a cruder estimate, if that finds far more than `indicators` do.

    Recovery needs curvature in the solution, which a mesh may be too coarse to hold at all. Here
    each edge solves its own optimality system, with entries from the vertices at its ends.
    """
    space, step = block.interval.space, block.step_matrix
    parts, edges = diagonals(space, step), space.edges
    price = np.zeros(space.size)
    np.divide(free[space.u], parts.control_cost, out=price[space.u], where=parts.control_cost > 0)
    states = np.zeros(space.size)
    states[space.x] = 0.5
    cost, operator, authority = (
        values.reshape(-1, space.components)[space.mesh.edges].mean(axis=1).ravel()
        for values in (
            parts.state_cost,
            np.maximum((abs(step.matrix) @ states)[space.adjoint], parts.mass),
            (step.matrix.power(2) @ price)[space.adjoint],
        )
    )
    (x, v), (adjoint, z) = residuals[:, edges.x], residuals[:, edges.adjoint]
    terms = np.zeros(edges.size)
    terms[edges.x] = authority * x * v + operator * (x * z + adjoint * v) - cost * adjoint * z
    terms[edges.x] *= ~space.dirichlet.edges / (cost * authority + operator**2)
    cells = np.abs(_per_cell(space, terms))
    return cells * (cells.sum() > _BLIND * np.abs(indicators).sum())


def _residuals(
    interval: IntervalLagrangian,
    goal: IntervalFunctional,
    ahead: Coupling | None,
    y: _Local,
    chi: _Local,
) -> tuple[np.ndarray, np.ndarray]:
    """L' and L''χ + I'. In the paper: (ρ^λ, ρ^u, ρ^x) and (ρ^z, ρ^q, ρ^v)."""
    space, t = interval.space, interval.t
    terms = {term for _, term in interval.weighted + goal.weighted}
    gradients = {term: term.bubble_gradient(space, t, y.own) for term in terms}
    first, second = _jumps(interval, ahead, y), _jumps(interval, ahead, chi)
    for weight, term in interval.weighted:
        first += weight * gradients[term]
        second += weight * term.bubble_hessian(space, t, y.own, chi.own)
    for weight, term in goal.weighted:
        second += weight * gradients[term]
    return first, second


def _jumps(interval: IntervalLagrangian, ahead: Coupling | None, local: _Local) -> np.ndarray:
    space = interval.space
    result = np.zeros(space.edges.size)
    result[space.edges.adjoint] = space.mass.bubbles @ local.own[space.x]
    result[space.edges.x] = space.mass.bubbles @ local.own[space.adjoint]
    if interval.coupling:
        result[space.edges.adjoint] -= interval.coupling.bubbles @ local.previous_state
    if ahead:
        result[space.edges.x] -= ahead.bubbles @ local.next_adjoint
    return result


def _weights(
    interval: IntervalLagrangian, y: np.ndarray, chi: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The interpolation defects of the solution and of the secondary variables."""
    space, edges = interval.space, interval.space.edges
    ends, n = space.mesh.edges, space.components
    recover_state, recover_control = recoveries(space)
    weights = np.zeros((2, edges.size))
    fields = [v[part].reshape(-1, n) for v in (y, chi) for part in (space.x, space.adjoint)]
    defects = recover_state(np.hstack(fields)).reshape(-1, 2, 2, n).transpose(1, 2, 0, 3)
    defects = defects.reshape(2, 2, -1) * ~space.dirichlet.edges
    weights[:, edges.x], weights[:, edges.adjoint] = defects[:, 0], defects[:, 1]

    # On a Dirichlet edge the state's defect is known, and no second residual shares its error.
    fixed = np.flatnonzero(space.dirichlet.edges)
    interpolated = fields[0][ends[fixed // n], fixed[:, None] % n].mean(axis=1)
    weights[0, fixed] = 2 * (space.dirichlet.values(interval.t)[1][fixed] - interpolated)

    if recover_control:
        controls = np.hstack([space.control_values(v) for v in (y, chi)])
        defects = recover_control(controls)[edges.control_nodes]
        if not free[space.u].all():  # a control on its bound is exact
            moving = space.control_values(free)[ends[edges.control_nodes]].any(axis=1)
            defects *= np.tile(moving, 2)
        weights[:, edges.u] = [half.ravel() for half in np.hsplit(defects, 2)]
    return weights


def _per_cell(space: ModelSpace, terms: np.ndarray) -> np.ndarray:
    edges, cell_edges = space.edges, space.mesh.cell_edges
    per_edge = (terms[edges.x] + terms[edges.adjoint]).reshape(-1, space.components).sum(axis=1)
    per_edge[edges.control_nodes] += (
        terms[edges.u].reshape(-1, space.control_components).sum(axis=1)
    )
    return (per_edge / np.bincount(cell_edges.ravel()))[cell_edges] @ np.ones(cell_edges.shape[1])
