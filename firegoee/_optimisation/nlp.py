"""All that the optimiser sees: a nonlinear programme, and a solver for its KKT matrix.

    minimise f(z)  subject to  c(z) = 0,  g(z) ≤ 0,  lower ≤ z ≤ upper

It is given by its Lagrangian L = f + λ·c + μ·g, a function of one vector y that holds z, λ and μ in
any order. So the gradient of L has the constraints' values in the multipliers' places.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

# It keeps the KKT matrix regular where active constraints repeat each other.
DUAL_REGULARISATION = 1e-11

# The kinds of variables. A state is a primal one without bounds, which the equalities determine.
STATE, CONTROL, EQUALITY, INEQUALITY = range(KINDS := 4)


class Group(NamedTuple):
    """Inequalities that share one penalty parameter."""

    uses_state: bool = True  # if all cannot be met, these give way first
    is_pointwise: bool = False  # whether it has so many rows that no first guess of them is good


def _alone(value: Any) -> Any:
    return value


@dataclass
class Variables:
    """Arrays with an entry for each variable, multipliers included, and the inner product.

    Those that are not `free` keep their values. An inequality's multiplier lies between zero and
    its `upper` bound, which is its penalty, or infinite if it is hard. `unit` is a typical size.
    The vectors may be one of several pieces, over which `sum` and `max` then reduce.
    """

    kinds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray
    free: np.ndarray
    block: np.ndarray  # numbers the variables, and their rows of L', that are of one quantity
    group: np.ndarray  # of each inequality, in `groups`
    groups: list[Group] = field(default_factory=lambda: [Group()])
    sum: Callable[[Any], Any] = _alone
    max: Callable[[float], float] = _alone

    @cached_property
    def is_control(self) -> np.ndarray:
        return self.kinds == CONTROL

    @cached_property
    def is_primal(self) -> np.ndarray:
        return self.kinds <= CONTROL

    @cached_property
    def is_equality(self) -> np.ndarray:
        return (self.kinds == EQUALITY) & self.free

    @cached_property
    def is_inequality(self) -> np.ndarray:
        return (self.kinds == INEQUALITY) & self.free

    def restricted(self, restrict: Callable[[np.ndarray], np.ndarray]) -> "Variables":
        """To some of them, in one piece."""
        arrays = self.kinds, self.lower, self.upper, self.unit, self.free, self.block, self.group
        kinds, lower, upper, unit, free, block, group = map(restrict, arrays)
        return Variables(kinds, lower, upper, unit, free, block, group, self.groups)

    def any(self, flags: Any) -> bool:
        return self.sum(bool(np.any(flags))) > 0

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.sum(float(a @ b))

    def norm(self, vector: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.dot(vector, vector) ** 0.5

    def size(self, y: np.ndarray) -> float:
        """In scaled units."""
        return self.norm(y / self.unit)


class KKTSolver(Protocol):
    """Solves with the Hessian of L, on the `free` variables. The others' changes are zero."""

    free: np.ndarray  # as given to `factor`

    def factor(
        self, free: np.ndarray, diagonal: np.ndarray | None = None, lagged: bool = False
    ) -> None:
        """With a diagonal added, in scaled units, and `DUAL_REGULARISATION` taken off it.

        If `lagged`, factors from an earlier point will do.
        """

    def solve(
        self, rhs: np.ndarray, rtol: float, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        """To these tolerances on the scaled residual, or `SolverError`."""

    def approximation(self, rhs: np.ndarray, atol: float) -> np.ndarray:
        """The same, unchecked if the factors are exact but for round-off."""

    def correction(self, rhs: np.ndarray) -> np.ndarray:
        """A cheap solution by the last factors, wherever the NLP has been evaluated since."""

    def has_wrong_inertia(self) -> bool:
        """Whether the factors show, at little cost, that the model has no minimum."""

    def negative_curvature(self) -> np.ndarray | None:
        """A primal direction that keeps the free constraints, and along which L curves down."""


class Evaluation(NamedTuple):
    y: np.ndarray
    value: float  # of L
    objective: float  # f
    gradient: np.ndarray


class NLP(Protocol):
    """`hessian` and `kkt` work at the point that was evaluated last."""

    variables: Variables
    is_quadratic: bool  # whether L is
    has_linear_equalities: bool

    @property
    def kkt(self) -> KKTSolver: ...

    def evaluate(self, y: np.ndarray) -> Evaluation:
        """`y` must not be modified later."""

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The action of L''."""

    def row_sizes(self, y: np.ndarray) -> np.ndarray:
        """For each row of L', scaled: a residual that would make all of `y` wrong there."""

    def round_off(self, y: np.ndarray) -> np.ndarray:
        """For each row of L', scaled."""

    def restored(self, y: np.ndarray) -> np.ndarray:
        """A point nearby that meets the equalities, as far as one can be found."""

    def rescale(self, point: Evaluation) -> bool:
        """Change the units if they are far off at this point, and say so."""

    def is_convex(self) -> bool:
        """Whether that is known, which saves the line search and that for negative curvature."""

    def condensed(self, point: Evaluation) -> "CondensedNLP | None":
        """A smaller NLP with the same solution, if there is one."""


class CondensedNLP(NLP, Protocol):
    start: np.ndarray

    def expanded(self, y: np.ndarray) -> np.ndarray:
        """The whole NLP's point."""
