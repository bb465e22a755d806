"""Terms in the control's moves Δu_m = u_m - u_{m-1}, where a new value is held for a time h_m.

rate cost           Σ c ‖Δu_m‖² / h_m
rate constraints    μ_m · (±Δu_m - h_m max_rate)
move blocking       ν_m · Δu_m, on the intervals where the control is held
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from firegoee._assembly import masses
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab, run
from firegoee._caching import per_owner
from firegoee._grid import bisection
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolation
from firegoee._lagrangian.batch import Batch, Junction
from firegoee._lagrangian.terms import Blocks, Quadratic
from firegoee._sparse import Block, Stack

_INSIDE = 1 - 1e-10  # keeps the solver's error from carrying a rate past its limit


class Moves(NamedTuple):
    """For every interval of the grid: whether it keeps the control before it, and else how long its
    value is held, or zero if it has no rate. `before` is the control before the first."""

    is_held: np.ndarray
    lengths: np.ndarray
    before: tuple[Mesh, np.ndarray] | None


def rate_cost(model: Model, batches: list[Batch], moves: Moves) -> Quadratic:
    term, weights = Quadratic(is_objective=True), model.rate_costs
    rates = np.divide(1, moves.lengths, out=np.zeros_like(moves.lengths), where=moves.lengths > 0)
    for batch in batches:
        slab, controls = batch.slab, batch.space.control.layout.parts
        both = controls.spread(batch.select(rates + np.append(rates[1:], 0)))
        both = 2 * both * weights[batch.space.control.layout.component]
        diagonal = [Block(control_mass(slab).scaled(both), (run(slab.u),), (run(slab.u),))]
        off_diagonal = []
        for transition in batch.transitions:
            target = transition.junction.target
            factors = target.space.control.layout.parts.spread(-transition.select(rates))
            stack = _priced_coupling(transition.junction).scaled(factors)
            off_diagonal.append([Block(stack, (run(target.u),), (run(slab.u),))])
        term.blocks[batch] = Blocks(diagonal, off_diagonal)
        term.offsets[batch] = offset = np.zeros((batch.copies, slab.size))
        if moves.before and not batch.intervals.start:
            mesh, rows = moves.before
            across, square = _products(model, mesh, batch.meshes[0])
            slopes = (-2 * weights * rates[0] * (across @ rows)).ravel()
            offset[0, slab.u][: len(slopes)] = slopes
            term.constants[batch] = float((weights * rates[0] * rows * (square @ rows)).sum())
    return term


def _products(model: Model, first: Mesh, second: Mesh) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Of a control at all vertices of `first`: with a control on `second`, and with itself."""
    support = model.space(second).control
    if support.has_actuators:
        return (sparse.eye_array(1, format="csr"),) * 2
    common = bisection.refine_to(second, first.keys, first.depths)
    mass = masses.mass_matrix(common, model.space(common).control.simplices)
    old, new = interpolation(first, common), interpolation(second, common)[:, support.nodes]
    return (new.T @ mass @ old).tocsr(), old.T @ mass @ old


@per_owner
def control_mass(slab: Slab) -> Stack:
    support, nodes = slab.space.control, slab.space.control.nodes
    if support.has_actuators:
        return Stack.of(sparse.eye_array(support.layout.size))
    mass = masses.mass_matrix(slab.space.mesh, support.simplices)[nodes][:, nodes]
    return Stack.of(sparse.kron(mass, sparse.eye_array(support.layout.width)))


@per_owner
def _priced_coupling(junction: Junction) -> Stack:
    model, ends = junction.model, (junction.source.space, junction.target.space)
    blocks = []
    for pair in junction.pairs:
        first, second = (space.mesh.members[i] for space, i in zip(ends, pair, strict=True))
        blocks.append(_products(model, first, second)[0][:, model.space(first).control.nodes])
    across = _across(junction, blocks, model.problem.control.components)
    return Stack.of(sparse.kron(across, sparse.diags_array(2 * model.rate_costs)))


def _across(junction: Junction, blocks: list[sparse.sparray], width: int) -> sparse.csr_array:
    """From the source's controls to the target's, in rows of this `width`, by a block per pair."""
    rows, columns = (
        slab.space.control.layout.parts.starts // width
        for slab in (junction.target, junction.source)
    )
    (source, target), joined = junction.pairs[0], sparse.block_diag(blocks, format="coo")
    positions = joined.row + rows[target], joined.col + columns[source]
    return sparse.csr_array((joined.data, positions), shape=(rows[-1], columns[-1]))


def move_constraints(model: Model, batches: list[Batch], moves: Moves) -> Quadratic:
    term, limits = Quadratic(is_objective=False), np.tile(model.max_rates[model.rated], 2)
    for batch in batches:
        slab, rows = batch.slab, _rows(batch.slab)
        stack = rows.scaled(in_use(slab, moves, batch.indices))
        off_diagonal = []
        for transition in batch.transitions:
            target = transition.junction.target
            before = _rows_before(transition.junction)
            before = before.scaled(in_use(target, moves, transition.following))
            off_diagonal.append([Block(before, (_multipliers(target),), (run(slab.u),))])
        diagonal = Block(stack, (_multipliers(slab),), (run(slab.u),), mirrored=True)
        term.blocks[batch] = Blocks([diagonal], off_diagonal)
        term.offsets[batch] = offset = np.zeros((batch.copies, slab.size))
        room = _INSIDE * moves.lengths[batch.indices, None] * limits
        offset[:, slab.rates] = -room.reshape(batch.copies, -1)
        if moves.before and len(limits) and not batch.intervals.start:
            applied = moves.before[1].ravel()[model.rated]
            offset[0, slab.rates][: len(limits)] -= np.append(-applied, applied)
    return term


def in_use(slab: Slab, moves: Moves, indices: np.ndarray) -> np.ndarray:
    """All intervals have both kinds of multipliers, to be alike. These ones count."""
    flags = (moves.lengths > 0, slab.rates), (moves.is_held, slab.holds)
    return np.hstack([each[indices][:, slab.parts.index[span]] for each, span in flags]) * 1.0


def _multipliers(slab: Slab) -> range:
    return range(slab.rates.start, slab.holds.stop)


@per_owner
def _rows(slab: Slab) -> Stack:
    """What the multipliers multiply, of a move."""
    model, count = slab.space.model, slab.parts.count
    identity = sparse.eye_array(slab.u.stop - slab.u.start, format="csr")
    rated = model.problem.control.components * np.arange(count)[:, None] + np.tile(model.rated, 2)
    signs = np.tile(np.repeat([-1.0, 1.0], len(model.rated)), count)
    rates = sparse.diags_array(signs) @ identity[rated.ravel()] if len(signs) else identity[:0]
    return Stack.of(sparse.vstack([rates, identity[: slab.holds.stop - slab.holds.start]]))


@per_owner
def _rows_before(junction: Junction) -> Stack:
    """The same of the control before. A field is held on one mesh only, so others do not matter."""
    source, target = junction.source.sections, junction.target.sections
    shapes = ([len(run(each.u)) for each in (target[j], source[i])] for i, j in junction.pairs)
    shift = _across(junction, [sparse.eye_array(*shape) for shape in shapes], 1)
    return Stack.of(-_rows(junction.target).matrix @ shift)
