"""What stands for each component's capacity where solvers need a norm.

A storage has its mean slope. An algebraic component has none, so its unknown is measured by its
effect on the other equations, and its equation by what the other unknowns do to it.
"""

import numpy as np

from firegoee._assembly.slab import Slab
from firegoee._lagrangian.intervals import StepMatrix


def component_weights(slab: Slab, step: StepMatrix) -> np.ndarray:
    """Factors on the space's `gram`: a row for the state's components, one for the adjoint's."""
    space, component = slab.space, slab.space.layout.component
    slopes = np.bincount(component, np.abs(step.tangent.diagonal()) * space.differential)
    weights = np.array([slopes / np.bincount(component, space.gram.diagonal())] * 2)
    if weights.all():
        return weights
    states, adjoints = weights
    couplings = _strengths(slab, step) ** 2
    for _ in states:
        for unknown, known, matrix in (
            (states, adjoints, couplings.T),
            (adjoints, states, couplings),
        ):
            found = (matrix[:, known > 0] / known[known > 0]).max(axis=1, initial=0)
            unknown += (unknown == 0) * found
    return np.where(weights > 0, weights, couplings.diagonal() ** 0.5 + (couplings.diagonal() == 0))


def _strengths(slab: Slab, step: StepMatrix) -> np.ndarray:
    """How strongly each equation feels each component, per unit of size.

    Only linear functions probe that, since the matrix's entries grow as the cells shrink.
    """
    layout = slab.space.layout
    points = layout.mesh.points
    linear = np.column_stack([np.ones(len(points)), (points - points.mean(0)) / np.ptp(points, 0)])
    shapes = np.column_stack(
        [layout.interpolated(np.tile(f[:, None], layout.width), layout.mesh) for f in linear.T]
    )
    shapes[layout.component >= layout.width, 0] = 1
    count = layout.width + layout.extras
    constants = np.eye(count)[layout.component]
    probes = slab.held((constants[:, :, None] * shapes[:, None]).reshape(layout.size, -1))
    matrix = step.matrix[slab.adjoint, slab.x]
    moments = probes.T @ (matrix @ probes)
    moments *= np.abs(moments) > 1e-13 * np.abs(probes).T @ (abs(matrix) @ np.abs(probes))
    sizes = np.sqrt((constants * (slab.space.gram @ constants)).sum(axis=0))
    blocks = moments.reshape(count, shapes.shape[1], count, -1)
    return np.linalg.norm(blocks, axis=(1, 3)) / np.outer(sizes, sizes)
