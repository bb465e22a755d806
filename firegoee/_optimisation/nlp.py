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
STATE, CONTROL, EQUALITY, INEQUALITY = range(4)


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
        arrays = self.kinds, self.lower, self.upper, self.unit, self.free, self.group
        kinds, lower, upper, unit, free, group = map(restrict, arrays)
        return Variables(kinds, lower, upper, unit, free, group, self.groups)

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


class CurvatureSolver(KKTSolver, Protocol):
    """What a nonconvex problem needs besides. Both use the last factors."""

    free: np.ndarray  # as given to `factor`

    def restoration(self, defect: np.ndarray) -> np.ndarray:
        """A cheap change of the variables that makes up for a defect in the equalities."""

    def negative_curvature(self) -> np.ndarray | None:
        """A primal direction that keeps the free constraints, and along which L curves down."""


class QuadraticModel(Protocol):
    """What a QP subproblem needs besides its gradient."""

    @property
    def variables(self) -> Variables: ...

    @property
    def kkt(self) -> KKTSolver: ...

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The action of L''."""

    def residual_norm(self, scaled: np.ndarray, y: np.ndarray) -> float:
        """Of a scaled residual at the point `y`, without its round-off."""


class CondensedQP(QuadraticModel, Protocol):
    """A smaller QP with the same solution."""

    gradient: np.ndarray

    def restricted(self, vector: np.ndarray) -> np.ndarray: ...

    def expanded(self, step: np.ndarray) -> np.ndarray: ...


class Evaluation(NamedTuple):
    y: np.ndarray
    value: float  # of L
    objective: float  # f
    gradient: np.ndarray


class NLP(QuadraticModel, Protocol):
    """`hessian` and `kkt` work at the point that was evaluated last."""

    is_quadratic: bool  # whether L is
    has_linear_equalities: bool
    metric: np.ndarray  # the diagonal of a norm on the primal variables that is like f's

    @property
    def kkt(self) -> CurvatureSolver: ...

    def evaluate(self, y: np.ndarray) -> Evaluation:
        """`y` must not be modified later."""

    def rescale(self) -> None:
        """Measure the inequalities' units again."""

    def is_convex(self) -> bool:
        """Whether that is known, which saves a search for negative curvature."""

    def condensed(self, gradient: np.ndarray) -> CondensedQP | None: ...
