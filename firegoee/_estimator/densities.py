"""The residuals within one interval, per unit of time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from firegoee._assembly.forms import FrozenForm
from firegoee._lagrangian.intervals import IntervalFunctional, TimeStep


class Densities:
    """L' and L''χ + I' without the time derivative. Times are fractions of the interval.

    `at_nodes` has both for each of the scheme's nodes. Unless they `vary`, those values tell all.
    """

    def __init__(
        self, interval: TimeStep, goal: IntervalFunctional, y: np.ndarray, chi: np.ndarray
    ) -> None:
        self.interval, self.goal, self.y, self.chi = interval, goal, y, chi
        self._scheme = interval.slab.scheme
        self._known: dict[tuple[Any, ...], Any] = {}
        self._forms = dict.fromkeys([*interval.running, *goal.running])
        self.vary = any(
            form.depends_on_time or (self._scheme.degree and not form.compiled.is_quadratic)
            for form in self._forms
        )
        self.at_nodes = np.array([self.at(fraction) for fraction in self._scheme.nodes])

    def _evaluated(self, method: str, form: FrozenForm, fraction: float) -> Any:
        interval = self.interval
        key = method, form, fraction * (form.depends_on_time or self._scheme.degree > 0)
        if key not in self._known:
            point = interval.slab.at(self.y, fraction)
            self._known[key] = getattr(form, method)(
                interval.space, interval.time_at(fraction), point
            )
        return self._known[key]

    def hessians(self, fraction: float) -> list[sparse.csr_array]:
        """The parts of L''."""
        return [self._evaluated("hessian", f, fraction) for f in self.interval.running]

    def at(self, fraction: float) -> np.ndarray:
        gradients = {f: self._evaluated("gradient", f, fraction) for f in self._forms}
        chi = self.interval.slab.at(self.chi, fraction)
        first = sum(gradients[form] for form in self.interval.running)
        second = sum(hessian @ chi for hessian in self.hessians(fraction))
        return np.array([first, second + sum(gradients[form] for form in self.goal.running)])

    @cached_property
    def sampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Gauss rule's points and weights, and both densities there."""
        scheme = self._scheme
        points = scheme.gauss_points
        if self.vary:
            return points, scheme.gauss_weights, np.array(list(map(self.at, points)))
        return points, scheme.gauss_weights, np.tensordot(scheme.basis(points), self.at_nodes, 1)

    @cached_property
    def on_control(self) -> np.ndarray:
        """Their integrals' rows for the control, which only its bounds and ties balance."""
        interval = self.interval
        return interval.k * np.tensordot(
            self._scheme.weights, self.at_nodes[..., interval.space.u], 1
        )

    def exterior(self, fraction: float, *forms: Sequence[FrozenForm]) -> float:
        """The density of I + L'χ; or its part from some forms of L, and of I."""
        of_lagrangian, of_goal = forms or (self.interval.running, self.goal.running)
        chi = self.interval.slab.at(self.chi, fraction)
        values = (self._evaluated("value", form, fraction) for form in of_goal)
        slopes = (self._evaluated("gradient", form, fraction) @ chi for form in of_lagrangian)
        return float(sum(values) + sum(slopes))

    def bend(self, fraction: float, direction: np.ndarray) -> float:
        """The second derivative of `exterior` along a change of the unknowns."""
        interval, step = self.interval, 1e-2
        space, t = interval.space, interval.time_at(fraction)
        y, chi = (interval.slab.at(vector, fraction) for vector in (self.y, self.chi))
        ends, total = (y + step * direction, y - step * direction), 0.0
        for form in self.goal.running:
            if form.compiled.is_quadratic:
                total += direction @ (self._evaluated("hessian", form, fraction) @ direction)
            else:
                middle = self._evaluated("value", form, fraction)
                total += sum(form.value(space, t, end) - middle for end in ends) / step**2
        for form in interval.running:
            if not form.compiled.is_quadratic:
                middle = self._evaluated("gradient", form, fraction)
                total += (
                    sum(chi @ (form.gradient(space, t, end) - middle) for end in ends) / step**2
                )
        return total
