"""The space error: the six residuals, tested with quadratic edge functions.

An edge's residual is summed over the cells around it, so it includes the flux jumps without
any integration by parts.
"""

from typing import NamedTuple

import numpy as np

from firegoee import _parallel
from firegoee._estimator.recovery import recoveries
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import LagrangianShare, Share
from firegoee._lagrangian.jumps import Coupling
from firegoee._lagrangian.model import ModelSpace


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


def cell_indicators(
    discretisation: Discretisation,
    goal: list[Share],
    y: np.ndarray,
    chi: np.ndarray,
    free: np.ndarray,
) -> dict[int, np.ndarray]:
    """Each cell's signed part of the space error, for this rank's intervals."""
    primal, secondary = (_with_neighbours(discretisation, vector) for vector in (y, chi))
    meshes, indicators = discretisation.grid._meshes, {}
    with _parallel.failing_together():
        for i, (index, is_free) in enumerate(
            zip(discretisation.indices, discretisation.split(free), strict=True)
        ):
            interval, mesh = discretisation.intervals[i], meshes[index]
            ahead = None
            if primal[i].next_adjoint is not None:
                ahead = discretisation.coupling(mesh, meshes[index + 1])
            residual, secondary_residual = _residuals(
                interval, goal[i], ahead, primal[i], secondary[i]
            )
            if index == 0:
                residual[interval.space.edges.adjoint] -= discretisation.initial.tested(mesh)[1]
            weights = _weights(interval, primal[i].own, secondary[i].own, is_free)
            terms = (residual * weights[1] + secondary_residual * weights[0]) / 2
            indicators[index] = _per_cell(interval.space, terms)
    return indicators


def _residuals(
    interval: LagrangianShare, goal: Share, ahead: Coupling | None, y: _Local, chi: _Local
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


def _jumps(interval: LagrangianShare, ahead: Coupling | None, local: _Local) -> np.ndarray:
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
    interval: LagrangianShare, y: np.ndarray, chi: np.ndarray, free: np.ndarray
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
