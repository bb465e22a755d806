"""Enrichment: a new basis, from a trajectory of the full model and what the old basis had seen.

Old snapshots are kept only as a small factor of their correlation matrix, in the old coordinates,
as in the incremental singular value decomposition (Brand, Linear Algebra Appl. 415, 2006).
"""

import numpy as np

from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.slab import Slab
from firegoee._subspace.basis import decomposition
from firegoee._subspace.projection import Snapshots, Training

_FORGETTING = 0.7  # the factor on old snapshots, so that modes which are not used again fade out
_OF_ADJOINTS = 0.1  # their weight beside states: they enter the control only, and not the goal too
_OF_RESPONSES = 0.1  # that of the controls' pulses, which a plan uses only for corrections
_STILL = 1e-4  # of a component's norm: the least that it counts as varying by
_TRAINING = 24, 16  # points from the new trajectory, and from earlier ones


def norms(space: ModelSpace, vectors: np.ndarray) -> np.ndarray:
    """For each row and component, with the lumped mass."""
    return np.sqrt(vectors**2 @ _masses(space))


def _masses(space: ModelSpace) -> np.ndarray:
    return space.gram.diagonal()[:, None] * np.eye(space.layout.width)[space.layout.component]


def variation(space: ModelSpace, states: np.ndarray) -> np.ndarray:
    """For each component, the largest norm of a state less the mean over space and time."""
    masses = _masses(space)
    means = states.mean(axis=0) @ masses / masses.sum(axis=0)
    sizes = norms(space, states - means[space.layout.component]), _STILL * norms(space, states)
    return np.max(sizes, axis=(0, 1))


def relative(sizes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return sizes / np.where(scales > 0, scales, np.inf)


def fields(slab: Slab, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the adjoints, with a row for each stage and interval."""
    return np.concatenate(slab.states(y)), np.concatenate(slab.adjoints(y))


def enriched(
    old: Snapshots | None,
    slab: Slab,
    times: np.ndarray,
    y: np.ndarray,
    tolerance: float,
    responses: np.ndarray | None = None,
) -> Snapshots:
    """`y` has a row for each interval between the `times`. The `tolerance` is a relative one."""
    space, (states, multipliers) = slab.space, fields(slab, y)
    component, adjoints = space.layout.component, multipliers * ~space.dirichlet.imposed
    rows = [relative(states, variation(space, states)[component])]
    rows.append(_OF_ADJOINTS * relative(adjoints, norms(space, adjoints)[:, component]))
    if responses is not None:
        responses = responses.reshape(-1, len(component))
        rows.append(_OF_RESPONSES * relative(responses, norms(space, responses)[:, component]))
    if old:
        rows.append(_FORGETTING * old.correlation @ old.basis.modes)
    snapshots = np.vstack(rows)
    basis = decomposition(space, snapshots, tolerance)

    moments = (times[:-1] + np.outer(slab.scheme.nodes, np.diff(times))).ravel()
    controls = np.tile(y[:, slab.u], (slab.scheme.stages, 1))
    new = Training(moments, basis.coordinates(states), controls, basis.coordinates(multipliers))
    # Forms are linear in the adjoint, so only its shape tells anything.
    sizes = np.linalg.norm(new.adjoints, axis=1, keepdims=True)
    pieces = [_thinned(new._replace(adjoints=relative(new.adjoints, sizes)), _TRAINING[0])]
    if old:
        change, (t, states, controls, adjoints) = basis.coordinates(old.basis.modes), old.training
        earlier = Training(t, states @ change, controls, adjoints @ change)
        pieces.append(_thinned(earlier, _TRAINING[1]))
    training = Training(*map(np.concatenate, zip(*pieces, strict=True)))
    return Snapshots(basis, np.linalg.qr(basis.coordinates(snapshots))[1], training)


def _thinned(training: Training, count: int) -> Training:
    chosen = np.unique(np.linspace(0, len(training.t) - 1, count).round().astype(int))
    return Training(*(each[chosen] for each in training))
