"""The space error: the six residuals, tested with functions of one degree more.

A function's residual is summed over the cells around it, so it includes the flux jumps without
any integration by parts.
"""

import numpy as np

from firegoee import _clock, _parallel
from firegoee._assembly import masses
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.space import Support
from firegoee._estimator.consistency import cell_size_effect
from firegoee._estimator.recovery import recoveries
from firegoee._estimator.time import TimeError
from firegoee._estimator.weighted import View
from firegoee._factor import Factor
from firegoee._grid import nodes
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.blocks import IntervalBlock
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._lagrangian.jumps import Traces
from firegoee._linear.scaling import diagonals

_BLIND = 20.0  # the cruder estimate stays well within this factor of a sound one


def enriched_residuals(
    discretisation: Discretisation, views: list[View], y: np.ndarray, chi: np.ndarray
) -> list[np.ndarray]:
    """For this rank's intervals, L' and L''χ + I' at each stage, on the enriched functions."""
    intervals, goal = [view.interval for view in views], [view.goal for view in views]
    traces = discretisation.traces(y), discretisation.traces(chi)
    with _parallel.failing_together():
        parts = list(map(_residuals, intervals, goal, *traces))
    inflow = _parallel.relay(parts and parts[-1][1], discretisation.right, discretisation.left)
    for interval, (rows, outflow) in zip(intervals, parts, strict=True):
        if interval.inflow is not None:
            inflow = np.outer([1, 0], discretisation.initial.tested(interval.space.layout)[1])
        start = interval.slab.scheme.start
        rows[..., interval.space.enriched.adjoint] -= start[:, None] * inflow[:, None]
        inflow = outflow
    return [rows for rows, _ in parts]


def _residuals(
    interval: TimeStep, goal: IntervalFunctional, y: Traces, chi: Traces
) -> tuple[np.ndarray, np.ndarray | None]:
    """The paper's (ρ^λ, ρ^u, ρ^x) and (ρ^z, ρ^q, ρ^v) without the inflow, and the outflow."""
    _clock.tick()
    slab, space, jumps = interval.slab, interval.space, interval.jumps
    x, adjoint = space.enriched.x, space.enriched.adjoint
    rows = np.zeros((2, slab.scheme.stages, space.enriched.size))
    rows[..., x] = jumps.enriched(y, chi)
    contents = jumps.contents(y.own, chi.own)
    for row, content, own in zip(rows, contents, (y.own, chi.own), strict=True):
        row[:, adjoint] = slab.scheme.derivative @ (space.mass.enriched @ content.T).T
        if space.layout.extras:
            row[:, adjoint] += (space.border.enriched @ slab.states(own).T).T
            row[:, x] += (space.border.enriched @ slab.adjoints(own).T).T

    points = [
        (space, t, y.own[stage]) for t, stage in zip(interval.times, slab.stages, strict=True)
    ]
    needed = {(form, stage) for _, form, stage in interval.samples + goal.samples}
    gradients = {(form, stage): form.enriched_gradient(*points[stage]) for form, stage in needed}
    for weight, form, stage in interval.samples:
        rows[0, stage] += weight * gradients[form, stage]
        rows[1, stage] += weight * form.enriched_hessian(
            *points[stage], chi.own[slab.stages[stage]]
        )
    for weight, form, stage in goal.samples:
        rows[1, stage] += weight * gradients[form, stage]
    return rows, (jumps.onward.enriched @ contents[:, 0].T).T if jumps.onward else None


def cell_indicators(view: View, residuals: np.ndarray, time: TimeError) -> np.ndarray:
    """Each cell's signed part of the space error."""
    _clock.tick()
    interval, space = view.interval, view.interval.space
    weights = _weights(interval, view.y, view.chi, view.free)[::-1]
    terms = (residuals * weights).sum(axis=(0, 1)) / 2
    if interval.quadratics and space.control.enriched.size:
        own = space.enriched.u
        terms[own] += (_of_ties(space, time.on_control) * weights[:, 0, own]).sum(axis=0) / 2
    effect = cell_size_effect(interval, view.goal, view.y, view.chi)
    return _per_cell(space, terms) + effect + time.hot_spots.cells


def _of_ties(space: ModelSpace, forms: np.ndarray) -> np.ndarray:
    """What holds and rates add to the control's residuals: they balance its `forms` on P1."""
    mesh, control = space.mesh, space.control
    if Support not in space.kept:
        mass = masses.mass_matrix(mesh, control.simplices)
        enriched = masses.mass_matrix(mesh, control.simplices, 2)[control.enriched.groups[0].nodes]
        space.kept[Support] = Factor(mass, control.nodes), enriched
    factor, enriched = space.kept[Support]
    densities = (np.column_stack([*map(factor.solve, control.rows(row).T)]) for row in forms)
    return -np.array([(enriched @ interpolate(d, mesh, mesh, 2)).ravel() for d in densities])


def unrecovered(
    block: IntervalBlock, residuals: np.ndarray, free: np.ndarray, indicators: np.ndarray
) -> np.ndarray:
    """The cells' errors by a cruder estimate, if that finds far more than `indicators` do.

    Recovery needs curvature in the solution, which a mesh may be too coarse to hold at all. Here
    each enriched function solves its own optimality system, with entries from the vertices nearby.
    """
    slab, space, step = block.interval.slab, block.interval.space, block.step_matrix
    parts, enriched = diagonals(slab, step), space.enriched
    price = np.zeros(slab.size)
    np.divide(free[slab.u], parts.control_cost, out=price[slab.u], where=parts.control_cost > 0)
    sizes = np.sqrt(np.bincount(slab.component, parts.mass) / np.bincount(slab.component))
    stiffness = parts.row_sums[slab.adjoint, : len(sizes)] @ (0.5 / sizes) * sizes[slab.component]
    cost, operator, authority = (
        _from_vertices(space, values.reshape(slab.scheme.stages, -1))
        for values in (
            parts.state_cost,
            np.maximum(stiffness, parts.mass),
            (step.matrix.power(2) @ price)[slab.adjoint],
        )
    )
    (x, v), (adjoint, z) = residuals[..., enriched.x], residuals[..., enriched.adjoint]
    products = authority * x * v + operator * (x * z + adjoint * v) - cost * adjoint * z
    moves = _from_vertices(space, space.differential[None])[0] * ~space.enriched_dirichlet.fixed
    terms = np.zeros(enriched.size)
    terms[enriched.x] = (products / (cost * authority + operator**2)).sum(axis=0) * moves
    cells = np.abs(_per_cell(space, terms))
    return cells * (cells.sum() > _BLIND * np.abs(indicators).sum())


def _from_vertices(space: ModelSpace, states: np.ndarray) -> np.ndarray:
    """For each row, the mean over each enriched node's carriers."""
    parts = []
    for group in space.layout.enriched.groups:
        carriers = space.mesh.nodes(group.degree).carriers[group.nodes]
        positions = space.layout.at_vertices[:, group.components][carriers.T]
        parts.append(states[:, positions].mean(axis=1).reshape(len(states), -1))
    return np.hstack(parts)


def _weights(interval: TimeStep, y: np.ndarray, chi: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The interpolation defects of the solution and of the secondary variables, at each stage."""
    slab, space, enriched = interval.slab, interval.space, interval.space.enriched
    recover_state, recover_control = recoveries(space)
    fields = np.array([[slab.states(v), slab.adjoints(v)] for v in (y, chi)])
    columns = fields.reshape(-1, space.layout.size).T
    defects = [
        recover(columns[group.span].reshape(len(group.nodes), -1)).reshape(-1, columns.shape[1])
        for recover, group in zip(recover_state, space.layout.groups, strict=True)
    ]
    fixed = space.enriched_dirichlet.fixed
    both = np.vstack(defects).T.reshape(*fields.shape[:3], -1) * ~fixed
    weights = np.zeros((2, slab.scheme.stages, enriched.size))
    weights[..., enriched.x], weights[..., enriched.adjoint] = both[:, 0], both[:, 1]

    # On a Dirichlet node the state's defect is known, and no second residual shares its error.
    for row, state, t in (
        zip(weights[0], fields[0, 0], interval.times, strict=True) if fixed.any() else ()
    ):
        defect = space.enriched_dirichlet.values(t) - _on_dirichlet_nodes(space, state)
        row[enriched.x][fixed] = 2 * defect[fixed]

    if recover_control:
        (group,) = space.control.enriched.groups
        controls = np.hstack([space.control.rows(v[slab.u]) for v in (y, chi)])
        defect = recover_control(controls)[group.nodes - len(space.mesh.points)]
        if not free[slab.u].all():  # a control on its bound is exact
            ends = space.mesh.nodes(2).carriers[group.nodes]
            defect *= np.tile(space.control.rows(free[slab.u])[ends].any(axis=1), 2)
        weights[..., enriched.u] = [[half.ravel()] for half in np.hsplit(defect, 2)]
    return weights


def _on_dirichlet_nodes(space: ModelSpace, state: np.ndarray) -> np.ndarray:
    """The state's values at the enriched nodes of the cells that have Dirichlet data."""
    values, vertices = np.zeros(space.enriched.x.stop), space.mesh.dimension + 1
    cells = space.enriched_dirichlet.cells
    for own, finer in zip(space.layout.groups, space.layout.enriched.groups, strict=True):
        shares = nodes.basis(nodes.coordinates(vertices, finer.degree)[vertices:], own.degree)
        values[finer.positions(cells)[:, vertices:]] = shares @ state[own.positions(cells)]
    return values


def _per_cell(space: ModelSpace, terms: np.ndarray) -> np.ndarray:
    """Each enriched node's terms, shared among its cells."""
    enriched, total = space.enriched, np.zeros(len(space.mesh.cells))
    for layout, values in (
        (space.layout.enriched, terms[enriched.x] + terms[enriched.adjoint]),
        (space.control.enriched, terms[enriched.u]),
    ):
        for group in layout.groups if layout.size else ():
            shares = np.zeros(len(group.table))
            shares[group.nodes] = group.rows(values).sum(axis=1)
            shares /= np.bincount(group.cells.ravel())
            total += shares[group.cells] @ np.ones(group.cells.shape[1])
    return total
