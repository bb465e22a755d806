"""One interval's part of a functional: of a goal, or of the Lagrangian."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._grid.mesh import Mesh
from firegoee._lagrangian.jumps import Outflow, Traces, jumps_for


class StepMatrix:
    """An interval's diagonal block of the Hessian, with what solvers have derived from it.

    `tangent` is the derivative of what the state stores at the right end.
    """

    def __init__(self, matrix: sparse.csr_array, tangent: sparse.csr_array | None = None) -> None:
        self.matrix = matrix
        self.tangent: sparse.csr_array = tangent
        self.summaries: dict[Any, Any] = {}
        self.factors: WeakValueDictionary[Any, Any] = WeakValueDictionary()


class Sample(NamedTuple):
    """A term of the quadrature in time."""

    weight: float
    form: FrozenForm
    stage: int


class IntervalFunctional:
    """The integral of the `running` forms over `k` up to `t`, plus the `instant` ones at `t`."""

    ahead = 0  # the size of the next interval's adjoint, if this one depends on it

    def __init__(
        self,
        slab: Slab,
        t: float,
        k: float,
        running: Sequence[FrozenForm],
        instant: Sequence[FrozenForm],
    ) -> None:
        self.slab, self.space, self.t, self.k = slab, slab.space, t, k
        self.running, self.instant = running, instant
        self.times = self.time_at(slab.scheme.nodes)
        self.samples = [
            Sample(k * weight, form, stage)
            for stage, weight in enumerate(slab.scheme.weights.tolist())
            for form in running
        ] + [Sample(1.0, form, 0) for form in instant]

    def time_at(self, fractions: Any) -> Any:
        return self.t + (fractions - 1) * self.k

    def _arguments(self, y: np.ndarray, stage: int) -> tuple[Any, ...]:
        return self.space, self.times[stage], y[self.slab.stages[stage]]

    def gradients(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        """With respect to the interval's unknowns, and to the next one's adjoint."""
        total = np.zeros(self.slab.size)
        for weight, form, stage in self.samples:
            total[self.slab.stages[stage]] += weight * form.gradient(*self._arguments(y.own, stage))
        return total, None

    def cost(self, y: np.ndarray) -> float:
        """The value at a zero adjoint."""
        return sum(w * form.value(*self._arguments(y, stage)) for w, form, stage in self.samples)

    def hessians(self, y: Traces) -> tuple[StepMatrix, Outflow | None]:
        nothing = sparse.csr_array((self.slab.size,) * 2)
        return StepMatrix(self._sum_of_hessians(y.own, nothing)), None

    def _sum_of_hessians(self, y: np.ndarray, total: sparse.csr_array) -> sparse.csr_array:
        for weight, form, stage in self.samples:
            total = total + weight * self.slab.lifted(
                form.hessian(*self._arguments(y, stage)), stage
            )
        return total


class TimeStep(IntervalFunctional):
    """The forms, plus the time derivative tested with the adjoint.

    `inflow` is what the state stores at the start, tested. Where an interval comes before, that
    one has this term instead. `following` is the mesh of the one that comes after.
    """

    def __init__(
        self,
        model: Model,
        part: IntervalFunctional,
        inflow: np.ndarray | None,
        following: Mesh | None = None,
    ) -> None:
        super().__init__(part.slab, part.t, part.k, (*part.running, model.dynamics), part.instant)
        self.objective, self.jumps = part, jumps_for(model, part.slab, following)
        if self.jumps.onward:
            self.ahead = part.slab.scheme.stages * self.jumps.onward.matrix.shape[0]
        self._model, self.inflow = model, inflow
        self._kept: StepMatrix | None = None

    def gradients(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        own, ahead = self.jumps.gradient(y)
        own += super().gradients(y)[0]
        if self.inflow is not None:
            self.slab.adjoints(own)[:] -= self.slab.scheme.start[:, None] * self.inflow
        return own, ahead

    def cost(self, y: np.ndarray) -> float:
        return self.objective.cost(y)

    def hessians(self, y: Traces) -> tuple[StepMatrix, Outflow | None]:
        jumps, tangent, outflow = self.jumps.hessian(y)

        def assemble() -> StepMatrix:
            return StepMatrix(self._sum_of_hessians(y.own, jumps), tangent)

        if not self._model.is_quadratic:
            return assemble(), outflow
        if self._kept is None:
            forms = tuple(sample.form for sample in self.samples)
            is_constant = all(form.compiled.has_constant_hessian for form in forms)
            key = self.space.mesh.fingerprint, self.k, forms, is_constant or (self.t,)
            self._kept = self._model.shared(("step", *key), assemble)
        return self._kept, outflow
