"""What a step says of its reduced basis."""

from typing import NamedTuple


class Reduction(NamedTuple):
    """How a step of a controller with `reduced=True` was solved.

    Attributes
    ----------
    modes, elements : int
        The size of the basis, and the cells and facets that its forms are evaluated on. Both are
        zero if the step was solved in full.
    enrichments : int
        How often this step enriched the basis.
    checked_until : float or None
        The time up to which the full model's residual was evaluated. None if the step was solved
        in full, or if the deadline came before the check was passed.
    limit_errors : dict
        By constraint, how much further than the plan the full model goes beyond the limit within
        the step, at any node.
    reason : str or None
        Why the step was solved in full.
    """

    modes: int
    elements: int
    enrichments: int
    checked_until: float | None
    limit_errors: dict[str, float]
    reason: str | None = None

    @property
    def is_unchecked(self) -> bool:
        """Whether a deadline left the plan on a basis that has not passed its check."""
        return self.modes > 0 and self.checked_until is None
