"""The state under a given control: Newton's method on the time steps of a whole batch at once.

Its Jacobian is block bidiagonal in time. Progress is judged by the natural monotonicity test, which
does not depend on the equations' units (Deuflhard, Newton Methods for Nonlinear Problems, 2004). If
full steps do not contract, the batch is halved; a single time step is damped.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firegoee._assembly.algebraic import check_balance
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Multipliers
from firegoee._assembly.space import most_cells
from firegoee._errors import SolverError
from firegoee._factor import Singular
from firegoee._grid.mesh import Mesh
from firegoee._grid.scheme import Scheme
from firegoee._kkt.stagewise import StateEquation
from firegoee._lagrangian.batch import Batch, batched
from firegoee._lagrangian.functional import Functional, KKTBlocks, KKTMatrix
from firegoee._lagrangian.terms import at_stage
from firegoee._lagrangian.time_derivative import Inflow, state_equation
from firegoee._solving.diagnosis import is_nearly_singular, kinks_of, singular_interval
from firegoee._sparse import apply

_MAX_ITERATIONS = 100  # of a single time step, as on a sharp melting front
_HALVINGS = 25  # of its damping factor
_NEAR_HALVINGS = 5  # and of a run's, which can be split instead
_CONTRACTION = 0.25  # of the next update, within which Newton's method finds the nearest solution
_TOLERANCE = 1e-9  # of the last update, which leaves an error of its square
_RUN_CELLS = 4000  # a nonlinear run needs more iterations than one step, and pays up to this size


class Steps(NamedTuple):
    """A batch of time steps that is solved, with the Jacobian of Newton's last iteration."""

    batch: Batch
    y: np.ndarray
    functional: Functional
    matrix: KKTMatrix
    equation: StateEquation


class Stepper:
    """On one mesh. States and controls have a row for each time step."""

    def __init__(self, model: Model, mesh: Mesh, scheme: Scheme) -> None:
        self.model, self.slab = model, model.slab(mesh, scheme, Multipliers())
        self._is_constant = model.is_linear and all(
            form.compiled.has_constant_hessian for form in model.equations
        )
        cells = most_cells(model.problem.symbols) if self._is_constant else _RUN_CELLS
        self._longest = max(cells // model.cells(mesh), 1)
        self._checked: KKTBlocks | None = None  # keeps constant factors alive

    def _run(self, times: np.ndarray, inflow: np.ndarray | None) -> tuple[Batch, Functional]:
        """The dynamics times the adjoint, between these times."""
        slab, steps = self.slab, range(len(times) - 1)
        meshes = dict.fromkeys(steps, slab.space.mesh)
        (batch,) = batched(self.model, slab.scheme, Multipliers(), times, meshes, [steps])
        terms = state_equation(
            self.model, len(steps), None if inflow is None else Inflow(0, inflow)
        )
        keys = [(slab, k) for k in np.broadcast_to(batch.k, batch.t.shape).ravel().tolist()]
        return batch, Functional([batch], terms, keys if self._is_constant else None)

    def states(
        self,
        times: np.ndarray,
        state: np.ndarray,
        controls: np.ndarray,
        inflow: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Iterator[Steps]:
        """Batch after batch. `inflow` replaces the tested content of `state`.

        A `guess` of each step's state is used until it fails.
        """
        slab, space, start, length = self.slab, self.slab.space, 0, self._longest
        while start < len(controls):
            length = min(length, len(controls) - start)
            if inflow is None:
                inflow = apply(space.mass.matrix, space.content(state[None]))[0]
            batch, functional = self._run(times[start : start + length + 1], inflow)
            y = np.zeros((length, slab.size))
            slab.states(y)[:] = state if guess is None else guess[start : start + length]
            y[:, slab.u] = controls[start : start + length]
            slab.impose_dirichlet(y, batch.times)
            with np.errstate(over="ignore", invalid="ignore"):
                solved = self._solve(batch, functional, y.ravel(), guess is not None)
            if solved:
                check_balance(self.model, *at_stage(batch, y.ravel(), 0))
                yield Steps(batch, y, functional, *solved)
                start, state, inflow = start + length, y[-1, slab.end], None
                length = min(2 * length, self._longest)
            else:
                length, guess = length // 2, None

    def _solve(
        self, batch: Batch, functional: Functional, y: np.ndarray, is_near: bool
    ) -> tuple[KKTMatrix, StateEquation] | None:
        """Where a single time step fails, it raises. A run is damped too if it `is_near`."""
        is_single, start, end = batch.copies == 1, batch.time_at(0)[0, 0], batch.t[0, 0]

        def residual_at(point: np.ndarray) -> np.ndarray:
            gradient = np.zeros_like(point)
            functional.add_gradient(batch, point, gradient)
            return gradient

        def update_for(residual: np.ndarray) -> tuple[np.ndarray, float]:
            update = np.zeros_like(residual)
            jacobian.solve(-residual, update)
            return update, float(np.linalg.norm(update))

        residual, jacobian = residual_at(y), StateEquation([batch])
        for _ in range(_MAX_ITERATIONS):
            if not np.isfinite(batch.rows(residual)[:, batch.slab.adjoint]).all():
                if is_single:
                    raise SolverError(f"The plant's dynamics are NaN or infinite at t = {end:g}.")
                return None
            try:
                jacobian.factor(matrix := self._matrix(batch, functional, y))
            except Singular:
                if is_single:
                    message = f"The plant cannot step. {singular_interval(start, end)}"
                    raise SolverError(message) from None
                return None
            update, size = update_for(residual)
            changes, states = (
                np.linalg.norm(batch.rows(each)[:, batch.slab.x], axis=1)
                for each in (update, y + update)
            )
            if self.model.is_linear or (changes <= _TOLERANCE * states).all():
                y += update
                return matrix, jacobian
            halvings = _HALVINGS if is_single else _NEAR_HALVINGS if is_near else 1
            for length in 0.5 ** np.arange(halvings):
                residual = residual_at(y + length * update)
                contraction = 1 - length / 4 if halvings > 1 else _CONTRACTION
                if update_for(residual)[1] < contraction * size:
                    y += length * update
                    break
            else:
                break
        if not is_single:
            return None
        raise SolverError(
            f"The simulation's Newton iteration did not converge on [{start:g}, {end:g}]. "
            "Take shorter steps; for a plant, give more substeps."
            f"{kinks_of(self.model, 'dynamics', 'storage')}"
        )

    def _matrix(self, batch: Batch, functional: Functional, y: np.ndarray) -> KKTMatrix:
        blocks = functional.blocks(batch, y)
        if self.model.is_linear and blocks is not self._checked:
            if is_nearly_singular(blocks).any():
                raise Singular
            self._checked = blocks
        return KKTMatrix([batch], [blocks])

    def linearised(
        self, times: np.ndarray, states: np.ndarray, controls: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        """Carries each column of `changes` of the first of these `states` to the last."""
        slab = self.slab
        for start in range(0, len(controls), self._longest):
            steps = slice(start, start + self._longest)
            batch, functional = self._run(times[start : steps.stop + 1], None)
            y = np.zeros((batch.copies, slab.size))
            slab.states(y)[:], y[:, slab.u] = states[1:][steps], controls[steps]
            jacobian = StateEquation([batch])
            try:
                jacobian.factor(self._matrix(batch, functional, y.ravel()))
            except Singular:
                raise SolverError(singular_interval(*times[start : start + 2])) from None
            inflow = (
                slab.space.tested_rows(slab.space.tangent(states[start, None])).matrix @ changes
            )
            carry = np.kron(slab.scheme.start[:, None], inflow) * slab.free[slab.x, None]
            for factor, jump in zip(jacobian.factors, [*jacobian.jumps, None], strict=True):
                changes = factor.solve(carry)[slab.end]
                carry = jump.matrix @ changes if jump else carry
        return changes
