"""Newton's method on L' = 0, globalised by a line search on the augmented Lagrangian."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from firegoee import _clock, _parallel
from firegoee._errors import SolverError
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._linear.krylov import LinearSolver
from firegoee._linear.options import Options
from firegoee._linear.scaling import Scaling
from firegoee._optimisation import diagnosis
from firegoee._optimisation.bounds import Bounds
from firegoee._optimisation.curvature import negative_curvature
from firegoee._optimisation.lateness import Patience
from firegoee._optimisation.steps import BoundedStep

_SHORTEST_STEP = 1e-6
_LARGEST_SHIFT = 1e8
_LEAST_DAMPING = 0.12
_WITH_MULTIPLIERS = 1e-9  # the finest relative residual
_FACTOR = 3  # by which the damping rises after a failed step and falls after a full one


class Iteration(NamedTuple):
    """The state before a Newton step, and how the previous step got there."""

    residual: float  # relative, in scaled units
    step_length: float
    damping: float  # the share of the dynamics' curvature that was dropped
    shift: float  # the cost that was put on changing the control
    linear_iterations: int


class Newton:
    """Moves the Lagrangian's tape to a local minimiser."""

    def __init__(self, lagrangian: TapedFunctional, options: Options, is_warm: bool) -> None:
        self.lagrangian, self.options = lagrangian, options
        self.y, self.gradient = lagrangian.point, lagrangian.derivative()
        self._value = lagrangian.value
        diagnosis.check_start(lagrangian)
        self.scaling = Scaling(lagrangian)
        self.linear = LinearSolver(lagrangian, self.scaling, options)
        self.bounds = Bounds(self.linear)
        self.history: list[Iteration] = []
        discretisation = lagrangian.discretisation
        self._is_quadratic = discretisation.model.is_quadratic
        self._is_linear = discretisation.model.is_linear
        self._primal = self.linear.primal
        self._inequalities = np.flatnonzero(self.linear.inequalities)
        self._equations = discretisation.free & ~self._primal & ~self.linear.inequalities
        self._prices = np.zeros(len(self._inequalities))  # of their violation, in the line search
        # Beside an active set that is nearly degenerate, little more can be had.
        self._rtol = max(options.rtol, _WITH_MULTIPLIERS * self.bounds.has_multipliers)
        if self.bounds.has_multipliers:
            self._drop_inflated_adjoint()
        self._first_residual = self.bounds.residual(self.y, self.gradient)
        self._damping = 0.0 if is_warm or self._is_quadratic else 1.0
        self._shift = 0.0
        self._penalty = 0.0
        self.has_converged = False

    def _drop_inflated_adjoint(self) -> None:
        """That of a guess which paid hard penalties would swamp everything else."""
        if self.scaling.size(self.y) > 1e3 * self.scaling.size(self.y * self._primal):
            self._accept(self._evaluate(self.y * self._primal))

    @property
    def cost(self) -> float:
        self._move_tape(self.y)
        return _parallel.total(sum(block.cost for block in self.lagrangian.blocks))

    def run(self, patience: Patience | None = None) -> None:
        """With `patience`, it may end before it `has_converged`."""
        options, taken = self.options, (0.0, 0.0, 0.0)
        while True:
            size = self._size()
            residual = self.bounds.residual(self.y, self.gradient)
            relative = residual / (size or residual or 1.0)
            self.history.append(Iteration(relative, *taken, self.linear.iterations))
            if options.monitor and _parallel.is_root():
                print(f"  {len(self.history) - 1:3d} Newton: {self.history[-1]}")
            tolerance = max(self._rtol * size, options.atol)
            if residual > tolerance and len(self.history) > options.max_it:
                raise SolverError(
                    f"Newton's method did not converge in {options.max_it} iterations; the "
                    f"relative residual is {relative:.1e}. Raise snes_max_it, or use shorter "
                    "time steps."
                )
            point = len(self.history) - 1, self.linear, self.y, self.gradient
            may_stop = patience is not None and patience.allows(*point)
            try:
                with _clock.bound_by(patience.clock) if patience and may_stop else nullcontext():
                    if residual > tolerance:
                        taken = self._step(residual, relative, tolerance)
                    elif self._leave_saddle():
                        taken = (1.0, 0.0, 0.0)
                    else:
                        self.has_converged = True
                        return
            except _clock.Late:
                if not may_stop:
                    raise
                self.linear.is_prepared = False
                return

    def _size(self) -> float:
        """The solution's. A penalty that is paid inflates the adjoint, which must count little."""
        size = self.scaling.size(self.y)
        if not self.bounds.has_multipliers:
            return size
        if not self._is_quadratic:
            self._move_tape(self.y)
            self.scaling.measure_multipliers(self.lagrangian)
        primal = self.scaling.size(self.y * self._primal)
        self.bounds.price_hard_constraints(primal or self._first_residual or 1.0)
        return min(size, max(10 * primal, 1e-3 * size))

    def _models(self) -> Iterator[tuple[float, float]]:
        """Ever more cautious quadratic models, as (damping, shift)."""
        damping, shift = self._damping, self._shift
        while damping < 1 and not self._is_quadratic:
            yield damping, shift
            damping = min(max(_FACTOR * damping, _LEAST_DAMPING, self._is_linear), 1.0)
        while shift <= _LARGEST_SHIFT:
            yield damping, shift
            shift = max(10 * shift, 1e-2)

    def _step(
        self, residual: float, relative: float, tolerance: float
    ) -> tuple[float, float, float]:
        failure = "no step reduces the augmented Lagrangian"
        for damping, shift in self._models():
            _clock.check()
            # L is linear in the adjoint, so scaling the adjoint scales the dynamics' curvature.
            self._move_tape(self.y * (1 - damping * self._equations) if damping else self.y)
            try:
                step = self._newton_step(damping, shift, residual, relative, tolerance)
            except SolverError as error:
                if self._is_quadratic or shift >= 1:
                    raise
                failure = str(error)
                continue
            if step is None:
                failure = "the active set does not settle"
                continue
            length = self._take(step, residual, shift, _SHORTEST_STEP if damping == 1 else 0.2)
            if length:
                self._shift = shift / 10 if shift > 1e-9 else 0.0
                self._damping = damping
                if length == 1:
                    self._damping = damping / _FACTOR if damping > _LEAST_DAMPING else 0.0
                return length, damping, shift
        raise SolverError(
            f"Newton's method stalled at a relative residual of {relative:.1e}: {failure}."
        )

    def _newton_step(
        self, damping: float, shift: float, residual: float, relative: float, tolerance: float
    ) -> np.ndarray | None:
        rtol = min(1e-3, relative)
        if self._is_quadratic:  # one step can finish; at zero there is no size for a tolerance yet
            rtol = 0.0 if tolerance else 0.1 * self._rtol
        elif self.bounds.has_multipliers:  # the adjoint's residual may dwarf all that matters
            rtol *= min(1e-2 / relative, 1.0)
        accuracy = max(rtol * residual, 0.5 * tolerance)
        if self.bounds.exist:
            size = self.scaling.size(self.y * self._primal)
            model = BoundedStep(self.bounds, self.y, self.gradient, shift, accuracy, size)
            return model.solve(is_convex=self._is_quadratic or damping == 1)
        self.linear.prepare(self.lagrangian.discretisation.free, shift)
        return self.linear.solve(-self.gradient, rtol, accuracy)

    def _move_tape(self, y: np.ndarray) -> None:
        if self.lagrangian.point is not y:
            self.lagrangian.move_to(y)

    def _evaluate(self, y: np.ndarray) -> np.ndarray:
        self.lagrangian.move_to(self.bounds.clip(y))
        return self.lagrangian.derivative()

    def _accept(self, gradient: np.ndarray) -> None:
        self.y, self._value, self.gradient = self.lagrangian.point, self.lagrangian.value, gradient

    def _infeasibility(self, gradient: np.ndarray) -> float:
        """The squared size of the change that would restore the dynamics.

        A norm of the residual itself would be ruled by the mesh's stiffest modes, and would
        allow only tiny steps on fine meshes.
        """
        restoration = self.linear.restoration(-gradient * self._equations)
        return _parallel.dot(restoration**2, self.scaling.price)

    def _violation(self, y: np.ndarray, gradient: np.ndarray) -> float:
        """What puts the price of the inequalities' violation in place of their terms in L."""
        excess = gradient[self._inequalities]
        return _parallel.total(
            float(self._prices @ np.maximum(excess, 0) - y[self._inequalities] @ excess)
        )

    def _reprice(self, step: np.ndarray, image: np.ndarray) -> float:
        """Make the prices exceed the new multipliers. Returns the slope of `_violation`."""
        own, bounds = self._inequalities, self.bounds
        multipliers, excess, change = self.y[own], self.gradient[own], image[own]
        needed, is_hard = 2 * (multipliers + step[own]), bounds.is_hard[~bounds.is_control]
        most = bounds.upper[~bounds.is_control]
        self._prices = np.where(
            is_hard, np.clip(self._prices / 4, needed, None).clip(0, most), most
        )
        gain = self._prices @ (np.maximum(excess + change, 0) - np.maximum(excess, 0))
        return _parallel.total(float(gain - step[own] @ excess - multipliers @ change))

    def _merit(self, gradient: np.ndarray, penalty: float) -> float:
        """At the tape's point."""
        violation = self._violation(self.lagrangian.point, gradient)
        return self.lagrangian.value + violation + penalty * self._infeasibility(gradient) / 2

    def _is_nearer(self, gradient: np.ndarray, residual: float, is_level: bool) -> bool:
        """Near a solution the merit drowns in round-off, or rises with a constraint's curvature."""
        share = 1.0 if is_level else 0.3 * self.bounds.has_multipliers
        with np.errstate(over="ignore", invalid="ignore"):
            return (
                bool(share)
                and self.bounds.residual(self.lagrangian.point, gradient) < share * residual
            )

    def _take(self, step: np.ndarray, residual: float, shift: float, shortest: float) -> float:
        """Move along the step; return the length taken, or zero if it is no good."""
        if self._is_quadratic:
            self._accept(self._evaluate(self.y + step))
            return 1.0
        primal = step * self._primal
        image = self.linear.apply(primal, shift)
        curvature = _parallel.dot(primal, image)
        if curvature < 0:
            return 0.0
        if self.bounds.has_multipliers:  # active constraints could make any restoration huge
            self.linear.prepare(self.linear.free & ~self.linear.inequalities)
        infeasibility = self._infeasibility(self.gradient)
        slope = _parallel.dot(self.gradient, step) + self._reprice(step, image)
        needed = 2 * (slope + curvature / 2) / infeasibility if infeasibility else 0.0
        penalty = max(needed, self._penalty / 4, 1.0)
        merit = self._value + self._violation(self.y, self.gradient) + penalty * infeasibility / 2
        slope -= penalty * infeasibility
        noise = 1e-13 * (abs(merit) + self.scaling.size(self.y) ** 2)
        length = 1.0
        while length >= shortest:
            _clock.check()
            with np.errstate(over="ignore", invalid="ignore"):
                gradient = self._evaluate(self.y + length * step)
                change = self._merit(gradient, penalty) - merit
            if change <= 1e-4 * length * slope or self._is_nearer(
                gradient, residual, change <= noise
            ):
                self._accept(gradient)
                self._penalty = penalty
                return length
            length /= 2
        return 0.0

    def ready_linear_solver(self) -> LinearSolver:
        """The solver for L'' at the solution, with the last step's factors if they still fit."""
        self._move_tape(self.y)
        free, linear = self.bounds.free(self.bounds.sides(self.y, self.gradient)), self.linear
        fits = linear.is_prepared and not np.any(linear.shift) and np.array_equal(free, linear.free)
        if _parallel.total(not fits) or self.history[-1].damping:
            linear.prepare(free)
        return linear

    def _leave_saddle(self) -> bool:
        """At a stationary point, move downhill if it is not a minimiser."""
        if self._is_quadratic and diagnosis.has_convex_cost(self.lagrangian):
            return False
        direction = negative_curvature(self.ready_linear_solver())
        if direction is None:
            return False
        if self._is_quadratic and not self.bounds.exist:
            raise SolverError("The cost is not convex and has no minimum. Check its signs.")
        direction *= (self.scaling.size(self.y) or 1.0) / self.scaling.size(direction)
        noise = 1e-12 * abs(self._value)
        for length in (sign * 0.5**n for n in range(30) for sign in (1, -1)):
            with np.errstate(over="ignore", invalid="ignore"):
                gradient = self._evaluate(self.y + length * direction)
                merit = self._merit(gradient, max(self._penalty, 1.0))
            if merit < self._value + self._violation(self.y, self.gradient) - noise:
                self._accept(gradient)
                self._damping = 0.0 if self._is_quadratic else 1.0
                return True
        self._move_tape(self.y)
        return False
