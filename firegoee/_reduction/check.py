"""The check of a reduced solution against the full model: are its errors small enough?"""

import numpy as np

from firegoee._estimator.secondary import Secondary
from firegoee._reduction.limits import NodalLimits
from firegoee._reduction.snapshots import fields, norms, relative, variation
from firegoee._solving.correction import Correction

SHARE = 0.1  # of the goal's tolerance, that the reduction may take
_OF_LIMITS = 0.25  # and of a limit's
# Errors that the goal may not feel now, but later steps' goals would:
_OF_STATES = 0.005  # of the state's variation
_OF_ADJOINTS = 0.1  # of the adjoint's norm


class Check:
    """Up to the correction's end. `excess` is the largest error, in units of what is allowed.

    `error` is the goal's, and `limit_errors` has how much further than the plan the full model
    passes each limit.
    """

    def __init__(
        self, secondary: Secondary, correction: Correction, known: np.ndarray | None
    ) -> None:
        """The state's variation over the horizon must be `known` if the correction ends sooner."""
        self.correction = secondary.optimum.correction = correction
        self.error, self.excess = float(secondary.reduction_errors().sum()), 0.0
        slab, space = correction.on_mesh.slab, correction.on_mesh.slab.space
        states, adjoints = fields(slab, correction.corrected)
        changes = fields(slab, correction.corrected - correction.lifted)
        self.variation = variation(space, states) if known is None else known
        self.of_states(changes[0])
        if known is None:
            errors, sizes = (norms(space, space.tests(each)) for each in (changes[1], adjoints))
            self._allow(relative(errors, sizes.max(axis=0)), _OF_ADJOINTS)

    def _allow(self, errors: np.ndarray, most: float) -> None:
        share = np.max(errors) / max(most, np.finfo(float).tiny ** 0.5)
        self.excess = max(self.excess, float(np.nan_to_num(share, nan=np.inf)))

    def of_states(self, errors: np.ndarray) -> None:
        sizes = norms(self.correction.on_mesh.slab.space, errors)
        self._allow(relative(sizes, self.variation), _OF_STATES)

    def of_goal(self, tolerance: float, unseen: float) -> None:
        """It leaves room for the error that a check of the window alone does not see."""
        self._allow(np.array(abs(self.error) + unseen), SHARE * tolerance)

    def of_limits(self, planned: NodalLimits, tolerances: np.ndarray, applied: int) -> None:
        """They are assured on the first `applied` intervals. Later steps correct the others."""
        correction = self.correction
        self.limits = planned.at(correction.on_mesh.slab.stage(correction.corrected, 0))
        self.limit_errors = []
        for found, plan, tolerance in zip(
            self.limits.excess, planned.excess, tolerances, strict=True
        ):
            passed = (found.max(axis=1) - plan[: len(found)].max(axis=1).clip(0)).clip(0)
            self.limit_errors.append(float(passed[:applied].max()))
            self._allow(passed[:applied], _OF_LIMITS * tolerance)
            self._allow(passed, tolerance)
