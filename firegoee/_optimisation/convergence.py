"""The convergence test: the KKT conditions must hold as a whole, and each block in its own scale.

A block has the rows of one quantity: a component's state equation or its adjoint equation, a
component of the control, or a constraint. So a large block cannot hide a small one's residual.
"""

from typing import NamedTuple

import numpy as np

from firegoee._optimisation.box import Box
from firegoee._optimisation.nlp import Evaluation

FORCING = 1e-3  # the relative residual of an inexact Newton step, at most
INFLATED = 1e3  # times the primal size: multipliers of a point that pays hard penalties
_WITH_MULTIPLIERS = 1e-9  # the finest relative residual that a nearly degenerate active set allows
_OF_BLOCKS = 100, 1e-6  # a block's tolerance: times the whole's, and once steps gain nothing
_NOISE = 1e-15, 1e-12  # of the terms' size: all that can be asked of a block that is zero, likewise


class Interior(NamedTuple):
    """What an interior point has besides. Once its duality `gap` is small, no bound need be met
    exactly, which would take as many steps again where strict complementarity fails."""

    gap: float
    residuals: np.ndarray  # of all conditions but complementarity


class Convergence:
    """Of the point that was judged last.

    `residual` is its KKT conditions' scaled norm, and `relative` that over the point's size. Linear
    solves need not go below `tolerance`, nor its duality `gap` below `small_gap`.
    """

    def __init__(self, box: Box, rtol: float, atol: float) -> None:
        self._box, self._variables, self._atol = box, box.variables, atol
        self.rtol = max(rtol, _WITH_MULTIPLIERS * box.has_multipliers)
        self._count = int(box.variables.max(box.variables.block.max(initial=0))) + 1
        self._is_constraint = self._by_block(1.0 - box.variables.is_primal) > 0
        self.residual = np.inf

    def judge(self, point: Evaluation, interior: Interior | None = None) -> None:
        variables, box, before = self._variables, self._box, self.residual
        size, self.primal_size = map(variables.size, (point.y, point.y * variables.is_primal))
        if box.has_multipliers:
            size = min(size, max(10 * self.primal_size, size / INFLATED))
        self.gap = interior.gap if interior else np.inf
        self.small_gap = self.rtol * min(abs(point.objective), self.primal_size * size)
        if interior and self.gap <= self.small_gap:
            residuals = box.beyond_round_off(variables.unit * interior.residuals, point.y)
        else:
            residuals = box.residuals(point.y, point.gradient)
        self.residual = residual = variables.norm(residuals)
        self.relative = residual / (size or residual or 1.0)
        self.tolerance = max(self.rtol * size, self._atol)
        self.is_stationary = residual <= self.tolerance
        if self.is_stationary and residual > self._atol:
            is_stalled = bool(residual >= before / 2)
            rtol = 1.0 if is_stalled else _OF_BLOCKS[0] * self.rtol
            rtol = max(self.rtol, min(rtol, _OF_BLOCKS[1]))
            errors, sizes = map(self._by_block, (residuals, box.nlp.row_sizes(point.y)))
            noise = _NOISE[is_stalled] * np.where(self._is_constraint, self.primal_size, size)
            if not (errors <= np.maximum(rtol * sizes, noise)).all():
                self.is_stationary, self.tolerance = False, FORCING * residual

    def _by_block(self, rows: np.ndarray) -> np.ndarray:
        return self._variables.sum(np.bincount(self._variables.block, rows**2, self._count)) ** 0.5
