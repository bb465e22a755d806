"""Implicit Euler steps of a model on one mesh, for a given control."""

import numpy as np
from scipy import sparse

from firegoee._assembly.model import Model
from firegoee._errors import SolverError
from firegoee._grid.mesh import Mesh
from firegoee._linear.factor import Factor, Singular
from firegoee._optimisation.diagnosis import is_nearly_singular, kinks_of, singular_interval

_MAX_ITERATIONS = 100


class Stepper:
    def __init__(self, model: Model, mesh: Mesh, k: float) -> None:
        self.model, self.k = model, k
        self.space = model.space(mesh)
        self._free = self.space.free[self.space.x]
        self._factor: Factor | None = None

    def step(self, y: np.ndarray, t: float, inflow: np.ndarray) -> None:
        """Overwrite the state in `y` with the one at `t`; `inflow` is the tested old state."""
        space, x = self.space, y[self.space.x]
        x[~self._free] = space.dirichlet.values(t)[0][~self._free]
        residual = self._residual(y, t, inflow)
        for _ in range(_MAX_ITERATIONS):
            if not np.isfinite(residual).all():
                raise SolverError(f"The plant's dynamics are NaN or infinite at t = {t:g}.")
            factor = self._factorised(y, t)
            start, update = x.copy(), factor.solve(-residual)
            size = np.linalg.norm(update)
            x += update
            if self.model.dynamics.compiled.is_quadratic or size <= 1e-9 * np.linalg.norm(x):
                return
            for length in 0.5 ** np.arange(25):
                x[:] = start + length * update
                residual = self._residual(y, t, inflow)
                # Measured by the next update, progress does not depend on the equations' units.
                if np.linalg.norm(factor.solve(residual)) < (1 - length / 4) * size:
                    break
            else:
                break
        raise SolverError(
            f"The plant's Newton iteration did not converge on [{t - self.k:g}, {t:g}]. "
            f"Give the plant more substeps.{kinks_of({'dynamics': self.model.dynamics})}"
        )

    def _residual(self, y: np.ndarray, t: float, inflow: np.ndarray) -> np.ndarray:
        space = self.space
        dynamics = self.model.dynamics.gradient(space, t, y)[space.adjoint]
        return space.mass.matrix @ y[space.x] - inflow + self.k * dynamics

    def _factorised(self, y: np.ndarray, t: float) -> Factor:
        space, dynamics = self.space, self.model.dynamics
        if self._factor is None or not dynamics.compiled.has_constant_hessian:
            mass = space.mass.matrix
            jacobian: sparse.csr_array = dynamics.hessian(space, t, y)[space.adjoint, space.x]
            matrix = mass + self.k * jacobian
            try:
                if dynamics.compiled.is_quadratic and is_nearly_singular(matrix, mass, self._free):
                    raise Singular
                self._factor = Factor(matrix, np.flatnonzero(self._free))
            except Singular:
                raise SolverError(
                    f"The plant cannot step. {singular_interval(t - self.k, t)}"
                ) from None
        return self._factor
