"""The part of the time error that lies in layers shorter than the interval.

Under cheap control, state and adjoint settle within a time 1/μ. On an interval with s = kμ > 1
implicit Euler's reconstruction misses most of the error, and refinement would never find the layer.
The factor applied here makes the estimate exact for one mode without diffusion, for every s.
It tends to one as s vanishes, so the estimator's limit is unchanged.
"""

import numpy as np

from firegoee._lagrangian.blocks import IntervalBlock
from firegoee._linear.scaling import diagonals


def layer_term(block: IntervalBlock, changes: np.ndarray, free: np.ndarray) -> float:
    """`changes` holds the change over the interval of the solution, and of the secondary."""
    slab, step = block.interval.slab, block.step_matrix
    price = diagonals(slab, step).lumped_control_cost
    reach = np.divide(free[slab.u], price, out=np.zeros_like(price), where=price > 0)
    probes = np.zeros((slab.size, 4))
    states, adjoints = changes[:, slab.x].T, changes[::-1, slab.space.adjoint].T
    probes[slab.x, :2], probes[slab.adjoint, 2:] = states, adjoints
    images = step.matrix @ probes
    products = np.hstack([states, adjoints]).T @ (step.tangent @ np.hstack([states, adjoints]))
    total = 0.0
    for i in (0, 1):
        size = products[i, i] * products[2 + i, 2 + i]
        if size > 0:
            # Rayleigh quotients of the state's cost and the control's authority give μ².
            cost, authority = states[:, i] @ images[slab.x, i], reach @ images[slab.u, 2 + i] ** 2
            s = np.sqrt(max(cost * authority / size, 0.0))
            r = 2 / (np.sqrt(s**2 + 4) + s)
            total -= ((1 + r**2) / (r * (1 + r)) - 1) * products[i, 2 + i] / 2
    return total
