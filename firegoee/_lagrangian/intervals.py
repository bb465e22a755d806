"""One interval's part of a functional: of a goal, or of the Lagrangian."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.limits import Rows
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._lagrangian.jumps import Outflow, Traces, jumps_for
from firegoee._lagrangian.ties import Quadratic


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
    """The integral of the `running` forms over `k` up to `t`, plus the `instant` ones at `t`.

    It may also have `quadratics`, and `limits`: constraints times their multipliers, at `t`.
    """

    def __init__(
        self,
        slab: Slab,
        t: float,
        k: float,
        running: Sequence[FrozenForm],
        instant: Sequence[FrozenForm],
        quadratics: Sequence[Quadratic] = (),
        limits: Sequence[tuple[Rows, slice]] = (),
    ) -> None:
        self.slab, self.space, self.t, self.k = slab, slab.space, t, k
        self.running, self.instant = running, instant
        self.quadratics, self.limits = quadratics, limits
        self.times = self.time_at(slab.scheme.nodes)
        self.samples = [
            Sample(k * weight, form, stage)
            for stage, weight in enumerate(slab.scheme.weights.tolist())
            for form in running
        ] + [Sample(1.0, form, 0) for form in instant]
        self._ties = Outflow.sum(part.outflow for part in quadratics)
        # How many of the next interval's last unknowns it depends on, and how many are no controls.
        self.ahead, self.duals_ahead = self._ties.size if self._ties else 0, 0
        self.penalised: list[tuple[float, slice]] = []

    def time_at(self, fractions: Any) -> Any:
        return self.t + (fractions - 1) * self.k

    def _arguments(self, y: np.ndarray, stage: int) -> tuple[Any, ...]:
        return self.space, self.times[stage], y[self.slab.stages[stage]]

    def gradients(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        """With respect to the interval's unknowns, and to the last ones of the next."""
        total, stages = np.zeros(self.slab.size), self.slab.stages
        for weight, form, stage in self.samples:
            total[stages[stage]] += weight * form.gradient(*self._arguments(y.own, stage))
        for rows, span in self.limits:
            slopes, total[span] = rows.gradient(self.t, y.own[stages[0]], y.own[span])
            total[self.slab.at_end] += self.k * slopes
            total[span] *= self.k
        for part in self.quadratics:
            total += part.matrix @ y.own + part.offset
        return total, self._ties.gradients(y, total) if self._ties else None

    def cost(self, y: Traces) -> float:
        """The value without the terms that are linear in the adjoint or a multiplier."""
        value = sum(
            w * form.value(*self._arguments(y.own, stage)) for w, form, stage in self.samples
        )
        return value + sum(part.value(y) for part in self.quadratics)

    def hessians(self, y: Traces) -> tuple[StepMatrix, Outflow | None]:
        return StepMatrix(self._sum_of_hessians(y.own, 0.0)), self._ties

    def _sum_of_hessians(self, y: np.ndarray, bilinear: float) -> sparse.csr_array:
        """With this multiple of the slab's bilinear terms."""
        slab = self.slab
        terms = [(w, form.hessian(*self._arguments(y, i)), i) for w, form, i in self.samples]
        total = slab.summed([(bilinear, slab.bilinear, None), *terms])
        for rows, span in self.limits:
            bends, slopes = rows.hessian(self.t, y[slab.stages[0]], y[span])
            positions = span.start + slopes.row, slab.at_end[slopes.col]
            block = sparse.csr_array((slopes.data, positions), shape=total.shape)
            total = total + self.k * (slab.lifted(bends, 0) + block + block.T)
        return sum((part.matrix for part in self.quadratics), total)


class TimeStep(IntervalFunctional):
    """An objective, plus the dynamics, the constraints and the `ties`, with their multipliers.

    `inflow` is what the state stores at the start, tested. Where an interval comes before, that
    one has this term instead. `following` is the slab of the one that comes after. `identity`
    tells the ties' matrices from those of other intervals.
    """

    def __init__(
        self,
        model: Model,
        objective: IntervalFunctional,
        inflow: np.ndarray | None,
        following: Slab | None = None,
        ties: Quadratic | None = None,
        identity: Any = None,
    ) -> None:
        slab = objective.slab
        super().__init__(
            slab,
            objective.t,
            objective.k,
            (*objective.running, model.dynamics),
            objective.instant,
            [*objective.quadratics, *filter(None, [ties])],
            slab.limits,
        )
        self.objective, self.jumps = (
            objective,
            jumps_for(model, slab, following.space.mesh if following else None),
        )
        if following:
            self.ahead = max(self.ahead, following.size - following.adjoint.start)
            self.duals_ahead = min(self.ahead, following.size - following.u.stop)
        pairs = zip(model.penalties.tolist(), slab.limits, strict=False)
        self.penalised = [(penalty, span) for penalty, (_, span) in pairs if penalty < np.inf]
        self._model, self.inflow, self._identity = model, inflow, identity
        self._kept: StepMatrix | None = None

    def gradients(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        (own, ahead), (total, tied) = self.jumps.gradient(y), super().gradients(y)
        total += own
        if self.inflow is not None:
            self.slab.adjoints(total)[:] -= self.slab.scheme.start[:, None] * self.inflow
        if tied is None or ahead is None:
            return total, ahead
        tied[-len(ahead) :] += ahead
        return total, tied

    def cost(self, y: Traces) -> float:
        return self.objective.cost(y)

    @cached_property
    def _constant_outflow(self) -> Outflow | None:
        return Outflow.sum([self.jumps.outflow, self._ties])

    def hessians(self, y: Traces) -> tuple[StepMatrix, Outflow | None]:
        stored, tangent, outflow = self.jumps.hessian(y)
        outflow = (
            Outflow.sum([outflow, self._ties]) if self._model.storage else self._constant_outflow
        )

        def assemble() -> StepMatrix:
            matrix = self._sum_of_hessians(y.own, 1.0)
            return StepMatrix(matrix if stored is None else matrix + stored, tangent)

        if not self._model.is_quadratic:
            return assemble(), outflow
        if self._kept is None:
            forms = *(sample.form for sample in self.samples), *(r.form for r, _ in self.limits)
            is_constant = all(form.compiled.has_constant_hessian for form in forms)
            key = (
                self.space.mesh.fingerprint,
                self.k,
                forms,
                self._identity,
                is_constant or (self.t,),
            )
            self._kept = self._model.shared(("step", *key), assemble)
        return self._kept, outflow
