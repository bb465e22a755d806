"""The errors of a solution on a reduced basis that take the whole mesh to find.

The reduction's error in the goal is a dual-weighted residual. With the reduced solution Pŷ, its
correction δ, and the reduced secondary solution Pχ̂,

    I(y) - I(Pŷ) ≈ I(Pŷ + δ) - I(Pŷ) + L'(Pŷ + δ) Pχ̂.

δ leads to the full model's state under the planned control, and so carries what lies outside the
basis. Over a whole horizon it has the adjoint too. Then it leaves residuals only in the rows of the
control and the limits, which are not reduced.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from firegoee._caching import per_owner
from firegoee._estimator import space
from firegoee._estimator.views import View
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import Functional
from firegoee._lagrangian.terms import Integral, PathConstraints, Term
from firegoee._solving.correction import Correction
from firegoee._subspace.model import unreduced
from firegoee._subspace.space import Lifting

_DECAYED = 0.05  # of the weights' sum over the intervals: a rest that needs no space estimate


def _on_mesh(term: Term) -> Term:
    if isinstance(term, Integral):
        return Integral(unreduced(term.form), term.running, term.instant)
    return term


def goal_errors(correction: Correction, goal: Functional, chi: np.ndarray) -> np.ndarray:
    """For each interval. The goal must end within the correction."""
    weights, slab = chi.reshape(correction.defect.shape).copy(), correction.on_basis.slab
    errors = np.zeros(len(weights))
    for term in goal.terms:
        if isinstance(term, PathConstraints):  # soft ones, whose penalties are part of the cost
            for _, span in map(slab.constraints.__getitem__, term.numbers):
                weights[:, span] += correction.reduced[:, span]
        for index in range(correction.count) if isinstance(term, Integral) else ():
            full = _on_mesh(term).objective(
                correction.on_mesh.batch(index), correction.corrected[index]
            )
            reduced = term.objective(correction.on_basis.batch(index), correction.reduced[index])
            errors[index] += np.sum(full - reduced)
    return errors + (weights * correction.defect).sum(axis=1)


@per_owner
def _unreduced(reduced: Discretisation) -> Discretisation:
    model, initial, moved = unreduced(reduced.model), unreduced(reduced.initial), reduced.moved
    return Discretisation(model, reduced.grid, initial, backoff=moved.backoff if moved else None)


def space_errors(
    reduced: Discretisation,
    view: Callable[..., View],
    goal: Functional,
    vectors: tuple[np.ndarray, ...],
    scaled_weights: np.ndarray,
) -> list[np.ndarray]:
    """Each cell's, for the solution, the weights and the free unknowns that the `vectors` lift to.

    They are left at zero where the weights have decayed.
    """
    full, count = _unreduced(reduced), len(reduced.indices)
    sums = np.linalg.norm(scaled_weights.reshape(count, -1), axis=1).cumsum()
    last = np.searchsorted(sums, (1 - _DECAYED) * sums[-1])
    batches = [each for each in full.batches if each.intervals.start <= last]
    slab, stop = batches[0].slab, batches[-1].intervals.stop
    lifting = Lifting(reduced.batches[0].slab, slab)
    y, chi, free = (each.reshape(count, -1)[: stop + 1] for each in vectors)
    y, chi = lifting.lifted(y).ravel(), lifting.lifted(chi).ravel()
    is_free = np.tile(slab.free, (len(free), 1))
    is_free[:, slab.condensed] = False
    is_free[:, lifting.kept] = free[:, reduced.batches[0].slab.condensed]
    functionals = full.lagrangian, Functional(full.batches, list(map(_on_mesh, goal.terms)))
    views = [
        view(
            each,
            partial(full.lagrangian.blocks, each, y),
            functionals,
            (y, chi, is_free.ravel()),
            moved=full.moved,
        )
        for each in batches
    ]
    cells = np.zeros((count, len(slab.space.mesh.cells)))
    cells[:stop] = np.vstack(
        space.space_errors(full, views, (y, chi), [np.zeros(0)] * len(views))[1]
    )
    return [cells[each.intervals.start : each.intervals.stop] for each in reduced.batches]
