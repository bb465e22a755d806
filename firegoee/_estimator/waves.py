"""Waves that long time steps wipe out.

A time step damps a wave that it does not resolve, and with it the weights of that interval and
of all beyond, so the indicators there say nothing. The secondary state carries the goal's
influence forwards from its window, and the secondary adjoint backwards. The share of either that
is lost in this way is the share of the goal that is at risk.
"""

import numpy as np
import scipy.linalg

from firegoee import _parallel
from firegoee._estimator.secondary import Secondary
from firegoee._lagrangian.blocks import IntervalBlock

_SKEW = 0.3  # dynamics that are this far from symmetric count as a wave in full


def overdamped(secondary: Secondary) -> np.ndarray:
    """The risk of each interval."""
    discretisation, blocks = secondary.discretisation, secondary.newton.lagrangian.blocks
    first, last = discretisation.goal_support(secondary.goal)
    rows = [
        [
            _sizes(block, stages(chi)[0], jumps[1, part])
            for stages, part in ((slab.states, slab.space.x), (slab.adjoints, slab.space.adjoint))
        ]
        for block, slab, chi, jumps in zip(
            blocks,
            discretisation.slabs,
            discretisation.split(secondary.chi),
            [each.jumps for each in secondary.weighing.time],
            strict=True,
        )
    ]
    sizes, lost = np.array(_parallel.joined(rows)).T
    shares = lost / np.maximum(sizes.max(axis=1, keepdims=True), np.finfo(float).tiny)
    shares[0, :last] = shares[1, first:] = 0
    return abs(secondary.taped_goal.value) * np.minimum(shares.sum(axis=0), 1)


def _sizes(block: IntervalBlock, field: np.ndarray, change: np.ndarray) -> tuple[float, float]:
    """The field's size, and its change's as far as that outweighs it and the dynamics are skew."""
    slab, step = block.interval.slab, block.step_matrix
    fields = np.column_stack([field * slab.space.differential, change])
    pair = np.zeros((slab.size, 2))
    pair[slab.x] = slab.held(fields)
    stored = fields.T @ (step.tangent @ fields)
    dynamics = pair[slab.x].T @ (step.matrix @ pair)[slab.adjoint] - stored
    inner, crossed = np.abs(stored), abs(dynamics[0, 1]) + abs(dynamics[1, 0])
    if crossed <= 1e-12 * (inner[0, 0] * inner[1, 1]) ** 0.5 or not inner[1, 1]:
        return inner[0, 0] ** 0.5, 0.0
    skew = min(abs(dynamics[0, 1] - dynamics[1, 0]) / crossed / _SKEW, 1)
    skew *= _oscillation(stored, dynamics)
    return inner[0, 0] ** 0.5, (skew * inner[1, 1] / inner.trace()) ** 2 * inner[1, 1] ** 0.5


def _oscillation(stored: np.ndarray, dynamics: np.ndarray) -> float:
    """Zero if both modes in the fields' plane just decay, as under nonlinear diffusion."""
    rates = scipy.linalg.eigvals(dynamics, stored)
    if not (np.isfinite(rates).all() and (rates.real > 0).all()):
        return 1.0
    return min(abs(rates[0].imag / rates[0]) / _SKEW, 1.0)
