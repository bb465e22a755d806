"""The paper's dual-weighted residuals in space, for I(x_k, u_k) - I(x_kh, u_kh):

    ½ [ρ^λ(w_v) + ρ^u(w_q) + ρ^x(w_z) + ρ^z(w_x) + ρ^q(w_u) + ρ^v(w_λ)]

ρ^λ, ρ^u and ρ^x are the rows of L' for the state, the control and the adjoint, and ρ^z, ρ^q and ρ^v
those of L''χ + I'. Each weight w is a sum of enriched functions, of one degree more, with recovered
coefficients. A function's residual is summed over the cells around it, so it includes the flux
jumps without any integration by parts.
"""

from functools import partial

import numpy as np
from scipy import sparse

from firegoee._assembly import masses
from firegoee._assembly.modelspace import ModelSpace
from firegoee._caching import per_owner
from firegoee._estimator.consistency import cell_size_effect, collocation_effect
from firegoee._estimator.constraints import between_nodes
from firegoee._estimator.recovery import recoveries
from firegoee._estimator.views import View
from firegoee._factor import Factor, Restricted
from firegoee._grid import nodes
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.time_derivative import adjoint_ahead, by_stage, weights
from firegoee._sparse import apply, times


def _contents(view: View) -> np.ndarray:
    """The content and its derivative along χ, by stage and copy."""
    states = view.slab.states(view.y)
    changes = view.slab.states(view.chi)
    storage = view.space.storage
    if not storage:
        return np.array([states, changes])
    pairs = zip(states, changes, strict=True)
    return np.stack([(storage.gradient(x)[1], storage.hessian(x)[1].dot(v)) for x, v in pairs], 1)


def _outflow(view: View, stored: np.ndarray) -> np.ndarray | None:
    """The last interval's contents, tested with the next one's enriched functions."""
    for transition in view.batch.transitions:
        if transition.following[0, 0] == view.batch.intervals.stop:
            junction = transition.junction
            is_first = junction.target.space.layout.enriched.parts.index == 0
            return apply(junction.forward.enriched, stored[:, 0, -1])[:, is_first]
    return None


def _residuals(
    view: View, stored: np.ndarray, inflow: np.ndarray, vectors: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """(ρ^λ, ρ^u, ρ^x) and (ρ^z, ρ^q, ρ^v) on the enriched functions, by stage and copy.

    `vectors` are the solution and χ for all batches and the ghost.
    """
    batch, slab, space, scheme = view.batch, view.slab, view.space, view.batch.scheme
    rows = np.zeros((2, scheme.stages, batch.copies, space.enriched.size))
    of_state, of_adjoint = rows[..., space.enriched.x], rows[..., space.enriched.adjoint]
    of_state[:], start = _time_derivative(view, vectors), scheme.start[:, None, None]
    of_adjoint[:] = [
        by_stage(scheme.derivative, each) for each in apply(space.mass.enriched, stored)
    ]
    of_adjoint[:, :, :1, space.layout.enriched.parts.index == 0] -= start * inflow[:, None, None]
    for transition in batch.transitions:
        if transition.following[0, 0] < batch.intervals.stop:
            flow = apply(transition.junction.forward.enriched, stored[:, :1, transition.copies])
            of_adjoint[:, :, -len(transition.following) :] -= start * flow
    if space.layout.extras:
        of_adjoint += apply(
            space.border.enriched, np.array([*map(slab.states, (view.y, view.chi))])
        )
        of_state += apply(
            space.border.enriched, np.array([*map(slab.adjoints, (view.y, view.chi))])
        )
    needed = {(form, stage) for _, form, stage in view.lagrangian.samples + view.goal.samples}
    gradients = {
        (f, stage): f.enriched_gradient(*view.at_stage(stage, view.y)) for f, stage in needed
    }
    spread = space.enriched.parts.spread
    for weight, form, stage in view.lagrangian.samples:
        action = form.enriched_hessian(*view.at_stage(stage, view.y, view.chi))
        for row, values in zip(rows[:, stage], (gradients[form, stage], action), strict=True):
            row += times(spread(weight), values)
    for weight, form, stage in view.goal.samples:
        rows[1, stage] += times(spread(weight), gradients[form, stage])
    return rows


def _time_derivative(view: View, vectors: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Its gradient in the states, and that gradient's derivative along χ."""
    batch, space = view.batch, view.space
    if space.storage:
        return np.stack(
            [space.storage.enriched(*pair) for pair in storage_points(view, vectors)], 1
        )
    gradients = []
    for y in vectors:
        tested = apply(space.mass.enriched, space.tests(view.slab.adjoints(batch.rows(y))))
        gradients.append(by_stage(batch.scheme.derivative.T, tested))
        for each in batch.transitions:
            gradients[-1][0, each.copies] -= apply(
                each.junction.backward.enriched, adjoint_ahead(each, y)
            )
    return np.array(gradients)


def storage_points(
    view: View, vectors: tuple[np.ndarray, np.ndarray]
) -> list[tuple[np.ndarray, ...]]:
    """For each stage, both as vectors of the storage's space."""
    batch, storage = view.batch, view.space.storage
    assert storage is not None
    points = (
        map(storage.point, view.slab.states(batch.rows(y)), weights(batch, y)) for y in vectors
    )
    return list(zip(*points, strict=True))


def space_errors(
    discretisation: Discretisation,
    views: list[View],
    vectors: tuple[np.ndarray, np.ndarray],
    on_control: list[np.ndarray],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For the views of the first batches: the residuals, and each cell's signed error.

    `vectors` are the solution and χ, and `on_control` has what a field control's moves balance.
    """
    stored = discretisation.map(_contents, views)
    inflows = discretisation.handed_on(
        list(map(_outflow, views, stored)),
        lambda layout: np.outer([1, 0], discretisation.initial.tested(layout)[1]),
    )
    rows = discretisation.map(partial(_residuals, vectors=vectors), views, stored, inflows)
    moves = discretisation.moves.is_held | (discretisation.moves.lengths > 0)
    in_cells = partial(_cell_indicators, moves=moves | np.append(moves[1:], False))
    return rows, discretisation.map(in_cells, views, rows, on_control)


def _cell_indicators(
    view: View, residuals: np.ndarray, on_control: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """`moves` marks intervals with holds or rates."""
    space, defects, moves = view.space, _interpolation_errors(view)[::-1], moves[view.batch.indices]
    terms = np.einsum("rscn,rscn->cn", residuals, defects) / 2
    if moves.any() and space.control.enriched.size:
        products = (_of_moves(space, on_control) * defects[:, 0, :, space.enriched.u]).sum(axis=0)
        terms[:, space.enriched.u] += space.control.enriched.parts.spread(moves) * products / 2
    consistency = cell_size_effect(view) + collocation_effect(view)
    return per_cell(space, terms) + consistency + between_nodes(view)


@per_owner
def _control_masses(space: ModelSpace) -> tuple[Factor, sparse.csr_array]:
    mesh, control = space.mesh, space.control
    enriched = masses.mass_matrix(mesh, control.simplices, 2)[control.enriched.groups[0].nodes]
    return Restricted(masses.mass_matrix(mesh, control.simplices), control.nodes), enriched


def _of_moves(space: ModelSpace, forms: np.ndarray) -> np.ndarray:
    """What holds and rates add to the control's residuals: they balance its `forms` on P1."""
    (factor, enriched), rows = _control_masses(space), np.moveaxis(space.control.rows(forms), 2, 0)
    densities = interpolate(factor.solve(rows.reshape(len(rows), -1)), space.mesh, space.mesh, 2)
    tested = (enriched @ densities).reshape(-1, *rows.shape[1:])
    return -np.moveaxis(tested, 0, 2).reshape(*forms.shape[:2], -1)


def _interpolation_errors(view: View) -> np.ndarray:
    """The weights: the interpolation errors of the solution and of χ, by stage and copy."""
    slab, space, enriched, vectors = view.slab, view.space, view.space.enriched, (view.y, view.chi)
    recover_state, recover_control = recoveries(space)
    fields = np.array([[slab.states(y), space.tests(slab.adjoints(y))] for y in vectors])
    pairs = zip(recover_state, space.layout.fields, strict=True)
    fixed = space.enriched_dirichlet.fixed
    recovered = [
        recover(group.rows(fields)).reshape(*fields.shape[:-1], -1) for recover, group in pairs
    ]
    both = np.concatenate(recovered, axis=-1) * ~fixed
    defects = np.zeros((2, *fields.shape[2:4], enriched.size))
    defects[..., enriched.x], defects[..., enriched.adjoint] = both[:, 0], both[:, 1]
    defects[..., enriched.adjoint] *= ~space.enriched_dirichlet.controlled
    # On a Dirichlet node the state's defect is known, and no second residual shares its error.
    for row, state, t in (
        zip(defects[0], fields[0, 0], view.batch.times, strict=True) if fixed.any() else ()
    ):
        defect = space.enriched_dirichlet.values(t) - _on_dirichlet_nodes(space, state)
        np.copyto(row[:, enriched.x], 2 * defect, where=fixed)
    if recover_control:
        (group,), free = space.control.enriched.groups, view.free[:, slab.u]
        controls = space.control.rows(np.array([y[:, slab.u] for y in vectors]))
        defect = recover_control(controls)[..., group.nodes - len(space.mesh.points), :]
        if not free.all():  # a control on its bound is exact
            defect *= space.control.rows(free)[:, space.mesh.nodes(2).carriers[group.nodes]].any(
                axis=2
            )
        defects[..., enriched.u] = defect.reshape(2, 1, len(free), -1)
    return defects


def _on_dirichlet_nodes(space: ModelSpace, states: np.ndarray) -> np.ndarray:
    """The state's values at the enriched nodes of the cells that have Dirichlet data."""
    values, vertices = np.zeros((len(states), space.enriched.x.stop)), space.mesh.dimension + 1
    cells = space.enriched_dirichlet.cells
    for group, finer in zip(space.layout.fields, space.layout.enriched.fields, strict=True):
        shares = nodes.basis(nodes.coordinates(vertices, finer.degree)[vertices:], group.degree)
        values[:, finer.positions(cells)[:, vertices:]] = shares @ states[:, group.positions(cells)]
    return values


def per_cell(space: ModelSpace, terms: np.ndarray) -> np.ndarray:
    """Each enriched node's terms, shared among its cells."""
    enriched, total = space.enriched, np.zeros((len(terms), len(space.mesh.cells)))
    for layout, values in (
        (space.layout.enriched, terms[:, enriched.x] + terms[:, enriched.adjoint]),
        (space.control.enriched, terms[:, enriched.u]),
    ):
        for group in layout.fields:
            shares = np.zeros((len(terms), len(group.table)))
            shares[:, group.nodes] = group.rows(values).sum(axis=2)
            shares /= np.bincount(group.cells.ravel())
            total += sum(shares.take(column, axis=1) for column in group.cells.T)
    return total
