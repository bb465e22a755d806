"""One interval's part of a functional: of a goal, or of the Lagrangian."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.jumps import Coupling
from firegoee._assembly.model import Model, ModelSpace


class StepMatrix:
    """An interval's diagonal block of the Hessian, with what solvers have derived from it."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.summaries: dict[Any, Any] = {}
        self.factors: WeakValueDictionary[Any, Any] = WeakValueDictionary()


class IntervalFunctional:
    """`k` times the `running` terms plus the `instant` ones, all at the right end `t`."""

    coupling: Coupling | None = None

    def __init__(
        self,
        space: ModelSpace,
        t: float,
        k: float,
        running: Sequence[FrozenForm],
        instant: Sequence[FrozenForm],
    ) -> None:
        self.space, self.t, self.k = space, t, k
        self.running, self.instant = running, instant
        self.weighted = [(k, term) for term in running] + [(1.0, term) for term in instant]

    def gradient(self, y: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
        total = np.zeros(self.space.size)
        for weight, term in self.weighted:
            total += weight * term.gradient(self.space, self.t, y)
        return total

    def cost(self, y: np.ndarray) -> float:
        """The value at a zero adjoint."""
        return sum(weight * term.value(self.space, self.t, y) for weight, term in self.weighted)

    def hessian(self, y: np.ndarray) -> StepMatrix:
        return StepMatrix(self._sum_of_hessians(y, sparse.csr_array((self.space.size,) * 2)))

    def _sum_of_hessians(self, y: np.ndarray, start: sparse.csr_array) -> sparse.csr_array:
        return sum((w * term.hessian(self.space, self.t, y) for w, term in self.weighted), start)


class IntervalLagrangian(IntervalFunctional):
    """The cost of one interval, plus its implicit Euler step tested with the adjoint.

    `inflow` couples to the previous interval's state; on the first it is the tested initial state.
    """

    def __init__(
        self,
        model: Model,
        space: ModelSpace,
        t: float,
        k: float,
        inflow: Coupling | np.ndarray,
        is_last: bool,
    ) -> None:
        terminal = model.terminal if is_last else []
        super().__init__(space, t, k, (model.cost, model.dynamics), terminal)
        self.objective = IntervalFunctional(space, t, k, (model.cost,), terminal)
        self.coupling = inflow if isinstance(inflow, Coupling) else None
        self._model, self._inflow = model, inflow
        self._kept: StepMatrix | None = None

    def inflow(self, previous: np.ndarray | None) -> Any:
        """The state at the interval's start, tested with its functions."""
        return self.coupling.matrix @ previous if self.coupling else self._inflow

    def gradient(self, y: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
        total = super().gradient(y, previous) + self.space.jump @ y
        total[self.space.adjoint] -= self.inflow(previous)
        return total

    def cost(self, y: np.ndarray) -> float:
        return self.objective.cost(y)

    def hessian(self, y: np.ndarray) -> StepMatrix:
        def assemble() -> StepMatrix:
            return StepMatrix(self._sum_of_hessians(y, self.space.jump))

        if not self._model.is_quadratic:
            return assemble()
        if self._kept is None:
            constant = all(term.compiled.has_constant_hessian for _, term in self.weighted)
            key = self.space.mesh.fingerprint, self.k, bool(self.instant), constant or (self.t,)
            self._kept = self._model.shared(("step", *key), assemble)
        return self._kept
