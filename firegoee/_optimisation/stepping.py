"""Time steps of a model on one mesh, for a given control."""

import numpy as np

from firegoee._assembly.algebraic import check_balance
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._errors import SolverError
from firegoee._factor import Factor, Singular
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep
from firegoee._lagrangian.jumps import Traces
from firegoee._optimisation.diagnosis import is_nearly_singular, kinks_of, singular_interval

_MAX_ITERATIONS = 100


class Stepper:
    def __init__(self, model: Model, slab: Slab, k: float) -> None:
        self.model, self.slab, self.k = model, slab, k
        self._factor: Factor | None = None

    def step(self, y: np.ndarray, t: float, inflow: np.ndarray) -> None:
        """Overwrite the state in `y` with the one up to `t`; `inflow` is the tested old content."""
        slab, model = self.slab, self.model
        step = TimeStep(model, IntervalFunctional(slab, t, self.k, [], []), inflow)
        slab.impose_dirichlet(y, step.times)
        self._solve(step, y)
        check_balance(model, slab.space, t, y[slab.stages[0]])

    def linearised(self, y: np.ndarray, t: float, inflows: np.ndarray) -> np.ndarray:
        """How the state at `t` changes with each column of changes of the inflow, around `y`."""
        step = TimeStep(self.model, IntervalFunctional(self.slab, t, self.k, [], []), None)
        factor, start = self._factorised(step, Traces(y, None)), self.slab.scheme.start
        return np.column_stack(
            [factor.solve(np.outer(start, inflow).ravel())[self.slab.end] for inflow in inflows.T]
        )

    def _solve(self, step: TimeStep, y: np.ndarray) -> None:
        slab, x, t, point = self.slab, y[self.slab.x], step.t, Traces(y, None)
        residual = step.gradients(point)[0][slab.adjoint]
        for _ in range(_MAX_ITERATIONS):
            if not np.isfinite(residual).all():
                raise SolverError(f"The plant's dynamics are NaN or infinite at t = {t:g}.")
            factor = self._factorised(step, point)
            start, update = x.copy(), factor.solve(-residual)
            size = np.linalg.norm(update)
            x += update
            if self.model.is_linear or size <= 1e-9 * np.linalg.norm(x):
                return
            for length in 0.5 ** np.arange(25):
                x[:] = start + length * update
                residual = step.gradients(point)[0][slab.adjoint]
                # Measured by the next update, progress does not depend on the equations' units.
                if np.linalg.norm(factor.solve(residual)) < (1 - length / 4) * size:
                    break
            else:
                break
        raise SolverError(
            f"The plant's Newton iteration did not converge on [{t - self.k:g}, {t:g}]. "
            f"Give the plant more substeps.{kinks_of(self.model, 'dynamics', 'storage')}"
        )

    def _factorised(self, step: TimeStep, point: Traces) -> Factor:
        slab, model = self.slab, self.model
        is_constant = model.is_linear and model.dynamics.compiled.has_constant_hessian
        if self._factor is None or not is_constant:
            hessian = step.hessians(point)[0]
            try:
                if model.is_linear and is_nearly_singular(slab, hessian):
                    raise Singular
                matrix = hessian.matrix[slab.adjoint, slab.x]
                self._factor = Factor(matrix, np.flatnonzero(slab.free[slab.x]))
            except Singular:
                raise SolverError(
                    f"The plant cannot step. {singular_interval(step.t - self.k, step.t)}"
                ) from None
        return self._factor
