"""The part of the time error that lies in boundary layers shorter than the interval.

Under cheap control, state and adjoint settle within a time 1/μ. On an interval with s = kμ > 1
implicit Euler's reconstruction misses most of the error, and refinement would never find the layer.
The factor (1 + r²) / (r (1 + r)), with r = 2 / (√(s² + 4) + s), makes the estimate exact for one
mode without diffusion. It tends to one as s vanishes, so the estimator's limit is unchanged.
The factor is derived here, and is not in the paper.
"""

import numpy as np

from firegoee._estimator.views import View
from firegoee._lagrangian.scaling import diagonals


def layer_term(view: View, jumps: np.ndarray) -> np.ndarray:
    """`jumps` holds the change over the interval of the solution, and of the secondary."""
    slab, space, blocks, total = view.slab, view.space, view.blocks, view.space.layout.parts.sum
    curvature = diagonals(blocks).lumped_control_cost
    reach = view.free[:, slab.u] / np.where(curvature > 0, curvature, np.inf)
    states, adjoints = jumps[..., space.x], jumps[::-1, :, space.adjoint]
    probes = np.zeros((4, *view.y.shape))
    probes[:2, :, slab.x], probes[2:, :, slab.adjoint] = states, adjoints
    images, stored = blocks.diagonal.dot(probes), blocks.tangent.dot(adjoints)
    size = total(states * blocks.tangent.dot(states)) * total(adjoints * stored)
    # Rayleigh quotients of the state's cost and the control's authority give μ².
    cost = total(states * images[:2, :, slab.x])
    authority = space.control.layout.parts.sum(reach * images[2:, :, slab.u] ** 2)
    s = np.sqrt(np.maximum(cost * authority / np.where(size > 0, size, np.inf), 0))
    r = 2 / (np.sqrt(s**2 + 4) + s)
    return -(((1 + r**2) / (r * (1 + r)) - 1) * total(states * stored)).sum(axis=0) / 2
