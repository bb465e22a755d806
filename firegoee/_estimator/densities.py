"""The residuals within the intervals, per unit of time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from firegoee._assembly.forms import FrozenForm
from firegoee._estimator.views import Running, View
from firegoee._lagrangian.time_derivative import by_stage
from firegoee._sparse import times

_STEP = 1e-2  # of a difference quotient for the third derivative, along a change of the grid's size


class Densities:
    """L' and L''χ + I' without the time derivative. Times are fractions of the interval.

    `at_nodes` has both for each of the scheme's nodes. Unless they `vary`, those values tell all.
    """

    def __init__(self, view: View) -> None:
        self.view, self._scheme = view, view.batch.scheme
        self._known: dict[tuple[str, FrozenForm, float], Any] = {}
        self.vary = np.zeros(view.batch.t.shape, dtype=bool)
        for form, mask in (*view.lagrangian.running.items(), *view.goal.running.items()):
            if form.depends_on_time or (self._scheme.degree and not form.compiled.is_quadratic):
                self.vary |= mask
        self.at_nodes = np.array([self.at(fraction) for fraction in self._scheme.nodes])

    def _point(self, fraction: float) -> tuple[Any, ...]:
        view = self.view
        return view.space, view.batch.time_at(fraction), view.slab.at(view.y, fraction)

    def _evaluated(self, method: str, form: FrozenForm, fraction: float) -> Any:
        key = method, form, fraction * (form.depends_on_time or self._scheme.degree > 0)
        if key not in self._known:
            self._known[key] = getattr(form, method)(*self._point(fraction))
        return self._known[key]

    def _gradient(self, forms: Running, fraction: float) -> Any:
        spread = self.view.space.parts.spread
        return sum(
            times(spread(mask), self._evaluated("gradient", f, fraction))
            for f, mask in forms.items()
        )

    def hessian(self, fraction: float, direction: np.ndarray) -> np.ndarray:
        """The action of L''."""
        actions: list[Callable[[np.ndarray], np.ndarray]]
        actions = [
            self._evaluated("hessian_action", f, fraction) for f in self.view.lagrangian.running
        ]
        return sum((action(direction) for action in actions[1:]), actions[0](direction))

    def at(self, fraction: float) -> np.ndarray:
        view = self.view
        second = self.hessian(fraction, view.slab.at(view.chi, fraction))
        first, of_goal = (self._gradient(f.running, fraction) for f in (view.lagrangian, view.goal))
        return np.array([first, second + of_goal])

    @cached_property
    def sampled(self) -> np.ndarray:
        """Both densities at the points of the scheme's Gauss rule."""
        points = self._scheme.gauss_points
        if self.vary.any():
            return np.array(list(map(self.at, points)))
        return by_stage(self._scheme.basis(points), self.at_nodes)

    @cached_property
    def on_control(self) -> np.ndarray:
        """Their integrals' rows for the control, which only its bounds and moves balance."""
        space = self.view.space
        lengths = space.control.layout.parts.spread(self.view.batch.k)
        return lengths * by_stage(self._scheme.weights, self.at_nodes[..., space.u])

    def exterior(self, fraction: float, *forms: Running) -> np.ndarray:
        """The density of the exterior Lagrangian I + L'χ, or of some forms of L and of I."""
        view = self.view
        of_lagrangian, of_goal = forms or (view.lagrangian.running, view.goal.running)
        slopes = self._gradient(of_lagrangian, fraction) * view.slab.at(view.chi, fraction)
        values = (times(mask, self._evaluated("value", f, fraction)) for f, mask in of_goal.items())
        return sum(values, view.space.parts.sum(slopes))

    def curvature(self, fraction: float, direction: np.ndarray) -> np.ndarray:
        """The second derivative of `exterior` along a change of the unknowns."""
        view, (space, t, y) = self.view, self._point(fraction)
        ends, total = (y + _STEP * direction, y - _STEP * direction), np.zeros(view.batch.t.shape)
        for form, mask in view.goal.running.items():
            if form.compiled.is_quadratic:
                image = self._evaluated("hessian_action", form, fraction)(direction)
                total += times(mask, space.parts.sum(direction * image))
            else:
                middle = self._evaluated("value", form, fraction)
                total += (
                    times(mask, sum(form.value(space, t, end) - middle for end in ends)) / _STEP**2
                )
        for form in view.lagrangian.running:
            if not form.compiled.is_quadratic:
                middle = self._evaluated("gradient", form, fraction)
                change = sum(form.gradient(space, t, end) - middle for end in ends)
                total += space.parts.sum(view.slab.at(view.chi, fraction) * change) / _STEP**2
        return total
