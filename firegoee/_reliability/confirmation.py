"""The test of an estimate against refinement: a check of its effectivity without the true error.

An estimate η predicts how the goal I changes under refinement. So I + η should stay put while η
falls. Between two grids, the effectivity index is off from one by

    miss = |Δ(I + η)| / |Δη|,

and the estimate is confirmed if that is small. The safety factor 1 + miss allows for the rest.
"""

from typing import NamedTuple

from firegoee._reliability.assessment import Assessment

_FALL = 1.3  # the estimate must have been this many times larger to be put to the test
_MISS = 1.0  # the most that passes: the effectivity index has the right sign and size
_SLIGHT = 0.5  # of the tolerance: a smaller change in η is no yardstick
_RISK = 0.5  # of the estimate, beyond which a risk casts doubt on it
_CHANCE = 10.0  # the safety factor of an estimate that has passed only once, perhaps by chance

UNCONFIRMED = "no refinement has confirmed it"


class _Record(NamedTuple):
    value: float  # I
    extrapolated: float  # I + η
    error: float  # the size of η


class Confirmation(NamedTuple):
    """`passes` counts the tests passed in a row, and `factor` allows for the last one's miss."""

    passes: int = 0
    factor: float = 1.0
    reference: int | None = None  # passing against the same grid twice counts once
    earlier: tuple[_Record, ...] = ()

    @property
    def safety_factor(self) -> float:
        """By how much the latest estimate may be too small."""
        return self.factor if self.passes > 1 else _CHANCE

    def after(self, latest: Assessment, tolerance: float) -> "Confirmation":
        value = latest.estimate.value + latest.of_backoff + latest.estimate.reduction_error
        record = _Record(value, latest.extrapolated, latest.error)
        extended, slight = self._replace(earlier=(*self.earlier, record)), _SLIGHT * tolerance
        larger = [i for i, each in enumerate(self.earlier) if each.error > _FALL * latest.error]
        if latest.error <= latest.noise:
            # With no error to fall, the value itself must hold still under refinement.
            drifts = [abs(each.extrapolated - latest.extrapolated) for each in self.earlier]
            is_still = drifts[-1] <= latest.noise if drifts else self.passes > 1
            return extended._replace(passes=2 * (latest.is_exact or is_still))
        if larger:
            miss = _miss(self.earlier[larger[-1]], record, slight)
            if miss > _MISS:
                return Confirmation(earlier=extended.earlier)
            passes = self.passes + (larger[-1] != self.reference)
            return Confirmation(passes, 1 + miss, larger[-1] if passes else None, extended.earlier)
        has_grown = self.earlier and latest.error > max(_FALL * self.earlier[-1].error, slight)
        return extended._replace(passes=0) if has_grown else extended

    def objection(self, latest: Assessment, tolerance: float) -> str | None:
        """Why the latest estimate is not to be trusted, if it is not."""
        cause = max(latest.risks, key=latest.risks.__getitem__)
        if latest.risks[cause] > max(_RISK * latest.error, tolerance, latest.noise):
            return cause
        return None if self.passes else UNCONFIRMED


def _miss(before: _Record, after: _Record, slight: float) -> float:
    """An estimate that was far too large is no yardstick, if the value has hardly moved."""
    miss = abs(after.extrapolated - before.extrapolated) / max(before.error - after.error, slight)
    return min(miss, (abs(after.value - before.value) + after.error) / slight) if slight else miss
