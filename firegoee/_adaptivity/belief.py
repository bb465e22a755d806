"""Whether an estimate has earned belief.

An estimate predicts how the goal changes under refinement. So value plus estimate should stay
put while the estimate falls, and how far it moves instead says how wrong the estimate is.
"""

from firegoee._estimator.assessment import Assessment

_FALL = 1.3  # the estimate must have been this many times larger to be put to the test
_MISS = 1.0  # times that fall, by which the prediction may miss
_RISK = 0.5  # of the estimate, beyond which a risk casts doubt on it
_LUCK = 10.0  # how far off an estimate may be that has passed only once
UNCONFIRMED = "no refinement has confirmed it"


class Belief:
    """`passes` counts the tests passed in a row, and `factor` allows for the last one's miss."""

    def __init__(self, passes: int = 0) -> None:
        self.passes, self.factor = passes, 1.0
        self._reference: int | None = None  # passing against the same grid twice counts once
        self._earlier: list[tuple[float, float]] = []

    @property
    def margin(self) -> float:
        """By how much the latest estimate may be too small."""
        return self.factor if self.passes > 1 else _LUCK

    def update(self, latest: Assessment) -> None:
        larger = [i for i, (_, error) in enumerate(self._earlier) if error > _FALL * latest.error]
        if latest.error <= latest.noise:
            # With no error to fall, the value itself must hold still under refinement.
            moves = [abs(limit - latest.limit) for limit, _ in self._earlier[-1:]]
            self.passes = 2 if latest.is_exact or (moves and moves[0] <= latest.noise) else 0
        elif larger:
            limit, error = self._earlier[larger[-1]]
            miss = abs(latest.limit - limit) / (error - latest.error)
            passes = self.passes + (larger[-1] != self._reference)
            self.passes, self.factor = (passes, 1 + miss) if miss <= _MISS else (0, 1.0)
            self._reference = larger[-1] if self.passes else None
        elif self._earlier and latest.error > _FALL * self._earlier[-1][1]:
            self.passes = 0
        self._earlier.append((latest.limit, latest.error))

    def doubt(self, latest: Assessment, tolerance: float) -> str | None:
        """Why the latest estimate is not to be believed, if it is not."""
        cause = max(latest.risks, key=latest.risks.__getitem__)
        if latest.risks[cause] > max(_RISK * latest.error, tolerance, latest.noise):
            return cause
        return None if self.passes else UNCONFIRMED
