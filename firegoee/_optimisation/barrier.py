"""The barrier problem, and primal-dual Newton directions for it.

    minimise f + ρ·e - τ Σ log p  subject to  c = 0,  g + s - e = 0

p has the controls' distances to their bounds, and the inequalities' slacks s and excesses e. Each
has a dual d, with p d = τ: the bound's multiplier, μ, and ρ - μ. Of each pair, one is a distance to
a side of the box, and eliminating its partner adds a diagonal to L''. See Nocedal and Wright,
Numerical Optimization, chapter 19.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firegoee._optimisation.box import Box
from firegoee._optimisation.filter import Merit
from firegoee._optimisation.nlp import Evaluation

_PUSH = 0.1, 0.05  # into the box at the start: of √τ, and for a control at most of its range
_CENTRAL = 0.1, 10  # times τ: the range into which a centrality corrector pulls the products p d
_FURTHER = 1.5, 0.2  # a factor and a term: how much longer a step that corrector tries for

Solve = Callable[[np.ndarray], np.ndarray]


class Iterate(NamedTuple):
    point: Evaluation
    p: np.ndarray
    d: np.ndarray


class Direction(NamedTuple):
    y: np.ndarray
    p: np.ndarray
    d: np.ndarray


class Barrier:
    """Arrays have an entry for each finite side of the box. `tau` is the barrier parameter."""

    def __init__(self, box: Box) -> None:
        self._box, self._nlp, self._variables = box, box.nlp, box.variables
        is_pinned = box.lower == box.upper
        sides, self._rows = np.nonzero(np.isfinite([box.lower, box.upper]) & ~is_pinned)
        self._at, self._is_control = box.positions[self._rows], box.is_control[self._rows]
        self._sides, self._free = 1.0 - 2 * sides, box.free(is_pinned)
        self._signs, self._is_dual = self._sides * box.signs[self._rows], ~box.variables.is_primal
        self._penalties = np.where(self._is_control | (sides == 0), 0, box.upper[self._rows])
        self.count, self.tau = self._variables.sum(len(sides)), 0.0

    def start(self, point: Evaluation, gap: float, is_elastic: bool) -> Iterate:
        """A point nearby, with all products p d equal and this sum of them.

        Soft constraints start with g + s - e = 0, and if `is_elastic`, all do.
        """
        if not self.count:
            return Iterate(point, np.zeros(0), np.zeros(0))
        box, unit, y = self._box, self._box.unit, point.y.copy()
        self.tau = tau = gap / self.count
        values, slopes = y[box.positions], unit * point.gradient[box.positions]
        is_soft = ~box.is_control & (is_elastic | ~box.is_hard)
        is_upper = np.where(is_soft, slopes > 0, box.upper - values < values - box.lower)
        sides, bounds = np.where(is_upper, -1, 1), np.where(is_upper, box.upper, box.lower)
        width, distance = (box.upper - box.lower) / unit, np.abs(values - bounds) / unit
        with np.errstate(divide="ignore", invalid="ignore"):
            duals, half = (
                np.where(box.is_control, sides * slopes, distance),
                abs(slopes) * width / 2,
            )
            push = tau / np.maximum(duals, tau**0.5 / _PUSH[0])
            of_control = np.maximum(distance, np.minimum(push, _PUSH[1] * width))
            of_hard = np.minimum(tau / np.maximum(np.abs(slopes), push), width / 2)
            of_soft = tau * width / (half + tau + np.hypot(half, tau))
            near = unit * np.select([box.is_control, is_soft], [of_control, of_soft], of_hard)
            y[self._at], far = (bounds + sides * near)[self._rows], box.upper - box.lower - near
        distances = np.where(self._sides == sides[self._rows], near[self._rows], far[self._rows])
        return Iterate(self._nlp.evaluate(y), *self._swapped(distances, tau / distances))

    def _swapped(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From p and d to the distances and their partners, or back."""
        return np.where(self._is_control, a, b), np.where(self._is_control, b, a)

    def _on_rows(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._at, self._signs * values, len(self._free))

    def residuals(self, iterate: Iterate) -> np.ndarray:
        """Of the constraints and of stationarity."""
        partners = self._swapped(iterate.p, iterate.d)[1]
        return np.where(self._free, iterate.point.gradient - self._on_rows(partners), 0)

    def gap(self, iterate: Iterate) -> float:
        return self._variables.dot(iterate.p, iterate.d)

    def merit(self, iterate: Iterate) -> Merit:
        variables, (point, p, _) = self._variables, iterate
        theta = variables.norm(variables.unit * self.residuals(iterate) * self._is_dual)
        terms = variables.sum(float(self._penalties @ p - self.tau * np.log(p).sum()))
        return Merit(theta, point.objective + terms, variables.size(point.y * self._is_dual))

    def derivatives(self, iterate: Iterate, direction: Direction) -> np.ndarray:
        """Along a direction: the slope of φ, and the curvature of the Lagrangian."""
        (y, _, _, gradient), p, d = iterate
        image = self._nlp.hessian(step := direction.y * ~self._is_dual)
        slope = np.where(self._is_dual, -y * image, gradient * step)[self._free].sum()
        slope += (self._penalties - self.tau / p) @ direction.p
        return self._variables.sum(np.array([slope, step @ image + (d / p) @ direction.p**2]))

    def tangential_curvature(self, iterate: Iterate, solve: Solve) -> float:
        """Along the step that would be taken if the point were feasible."""
        pulls = self._on_rows(self.tau / self._swapped(iterate.p, iterate.d)[0])
        rhs = (pulls - iterate.point.gradient) * ~self._is_dual
        return self._variables.dot(rhs, solve(rhs))

    def factor(self, iterate: Iterate, regularisation: float) -> None:
        (distances, partners), variables = self._swapped(iterate.p, iterate.d), self._variables
        diagonal = self._on_rows(self._sides * partners / distances) * variables.unit**2
        self._nlp.kkt.factor(self._free, diagonal + regularisation * variables.is_control)

    def _solved(
        self, iterate: Iterate, rhs: np.ndarray | float, aims: np.ndarray | float, solve: Solve
    ) -> Direction:
        """With these right-hand sides for the rows of L'' and for the products p d."""
        distances, partners = self._swapped(iterate.p, iterate.d)
        step = solve(rhs + self._on_rows(aims / distances))
        moves = self._sides * step[self._at]
        return Direction(step, *self._swapped(moves, (aims - partners * moves) / distances))

    def direction(self, iterate: Iterate, aims: np.ndarray | float, solve: Solve) -> Direction:
        """Newton's, towards these products p d."""
        return self._solved(iterate, -self.residuals(iterate), aims - iterate.p * iterate.d, solve)

    def centred(self, iterate: Iterate, direction: Direction, solve: Solve) -> Direction:
        """Gondzio's corrector (Comput. Optim. Appl. 6, 1996), for products that block the step."""
        a, b = (min(_FURTHER[0] * each + _FURTHER[1], 1) for each in self.reach(iterate, direction))
        products = (iterate.p + a * direction.p) * (iterate.d + b * direction.d)
        low, high = (share * self.tau for share in _CENTRAL)
        change = np.maximum(products.clip(low, high) - products, -high)
        return Direction(*map(np.add, direction, self._solved(iterate, 0.0, change, solve)))

    def corrected(
        self, iterate: Iterate, direction: Direction, length: float, trial: Iterate
    ) -> Direction:
        """The second-order correction, for what the linearised constraints missed at `trial`."""
        missed = self.residuals(trial) / length - (1 / length - 1) * self.residuals(iterate)
        y, p, _ = self._solved(iterate, -missed * self._is_dual, 0.0, self._nlp.kkt.correction)
        return Direction(direction.y + y * ~self._is_dual, direction.p + p, direction.d)

    def reach(self, iterate: Iterate, direction: Direction, share: float = 1.0) -> list[float]:
        """For p and for d: the length, at most one, at which this share of an entry is used up."""
        rates = -direction.p / iterate.p, -direction.d / iterate.d
        return [share / self._variables.max(np.max(each, initial=share)) for each in rates]

    def moved(self, iterate: Iterate, direction: Direction, length: float, dual: float) -> Iterate:
        """All multipliers have the step length `dual`."""
        y = iterate.point.y + np.where(self._is_dual, dual, length) * direction.y
        point = self._nlp.evaluate(self._box.clip(y))
        return Iterate(point, iterate.p + length * direction.p, iterate.d + dual * direction.d)
