"""The residuals within one interval, per unit of time."""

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
            form.compiled.depends_on_time
            or (self._scheme.degree and not form.compiled.is_quadratic)
            for form in self._forms
        )
        self.at_nodes = np.array([self.at(fraction) for fraction in self._scheme.nodes])

    def _evaluated(self, method: Any, form: FrozenForm, fraction: float) -> Any:
        interval = self.interval
        key = method, form, fraction * (form.compiled.depends_on_time or self._scheme.degree > 0)
        if key not in self._known:
            point = interval.slab.at(self.y, fraction)
            self._known[key] = method(form, interval.space, interval.time_at(fraction), point)
        return self._known[key]

    def hessians(self, fraction: float) -> list[sparse.csr_array]:
        """The parts of L''."""
        return [self._evaluated(FrozenForm.hessian, f, fraction) for f in self.interval.running]

    def at(self, fraction: float) -> np.ndarray:
        gradients = {f: self._evaluated(FrozenForm.gradient, f, fraction) for f in self._forms}
        chi = self.interval.slab.at(self.chi, fraction)
        first = sum(gradients[form] for form in self.interval.running)
        second = sum(hessian @ chi for hessian in self.hessians(fraction))
        return np.array([first, second + sum(gradients[form] for form in self.goal.running)])

    def exterior(self, fraction: float) -> float:
        """The density of I + L'χ."""
        chi = self.interval.slab.at(self.chi, fraction)
        values = (self._evaluated(FrozenForm.value, f, fraction) for f in self.goal.running)
        slopes = (self._evaluated(FrozenForm.gradient, f, fraction) for f in self.interval.running)
        return sum(values) + float(sum(slopes) @ chi)

    def bend(self, fraction: float, direction: np.ndarray) -> float:
        """The second derivative of `exterior` along a change of the unknowns."""
        interval, step = self.interval, 1e-2
        space, t = interval.space, interval.time_at(fraction)
        y, chi = (interval.slab.at(vector, fraction) for vector in (self.y, self.chi))
        ends, total = (y + step * direction, y - step * direction), 0.0
        for form in self.goal.running:
            if form.compiled.is_quadratic:
                total += direction @ (
                    self._evaluated(FrozenForm.hessian, form, fraction) @ direction
                )
            else:
                middle = self._evaluated(FrozenForm.value, form, fraction)
                total += sum(form.value(space, t, end) - middle for end in ends) / step**2
        for form in interval.running:
            if not form.compiled.is_quadratic:
                middle = self._evaluated(FrozenForm.gradient, form, fraction)
                total += (
                    sum(chi @ (form.gradient(space, t, end) - middle) for end in ends) / step**2
                )
        return total
