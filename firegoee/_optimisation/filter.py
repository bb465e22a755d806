"""The filter of Wächter and Biegler (Math. Program. 106, 2006, section 2.3).

A trial point must lower the infeasibility θ or the cost φ, against the present point and against
earlier ones. Where θ is small and the step promises descent, it must lower φ by Armijo's rule.
θ is in scaled units, in which its product with a size is a cost.
"""

from typing import NamedTuple

_MARGIN = 1e-5  # by which θ or φ must fall, of θ or of its square
_ARMIJO = 1e-4  # of the predicted decrease, which a step must achieve
_NEARLY_FEASIBLE = 1e-4  # of the size: below this θ, the cost must fall
_NEGLIGIBLE = 1e-8  # of the size: so small a θ may be all that a linear solve leaves
_NOISE = 1e-13  # of the cost's terms


class Merit(NamedTuple):
    infeasibility: float
    cost: float
    sensitivity: float  # of the cost to the infeasibility: the multipliers' size


class Filter:
    """For a solution that lies about `size` from the start. No larger θ is allowed."""

    def __init__(self, size: float) -> None:
        self._size, self._entries = size, list[Merit]()

    def is_nearly_feasible(self, merit: Merit) -> bool:
        return merit.infeasibility <= _NEARLY_FEASIBLE * self._size

    def accepts(self, present: Merit, trial: Merit, predicted: float = 0.0) -> bool:
        """`predicted` is the cost's change to first order. What is not finite fails."""
        theta, noise = present.infeasibility, _NOISE * (abs(present.cost) + self._size**2)
        if max(theta, trial.infeasibility) <= _NEGLIGIBLE * self._size:
            noise += trial.sensitivity * (theta + trial.infeasibility)

        def improves(other: Merit) -> bool:
            return (
                trial.infeasibility < (1 - _MARGIN) * other.infeasibility
                or trial.cost <= other.cost - _MARGIN * other.infeasibility**2 + noise
            )

        is_sane = trial.infeasibility <= max(self._size, theta) and trial.cost < float("inf")
        if not (is_sane and all(map(improves, self._entries))):
            return False
        if self.is_nearly_feasible(present) and -predicted > max(theta * self._size, noise):
            return trial.cost <= present.cost + _ARMIJO * predicted + noise
        if is_better := improves(present):
            self._entries.append(present)
        return is_better
