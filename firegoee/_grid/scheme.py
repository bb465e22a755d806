"""The time scheme as a table: dG(r) with right Radau quadrature, which is Radau IIA."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.polynomial.legendre import leggauss

from firegoee import _checks
from firegoee._errors import InputError

_RADAU_POINTS = {0: (1.0,), 1: (1.0, 1 / 3)}


class Scheme:
    """Discontinuous Galerkin with the Radau rule. Times are fractions of the interval.

    State and adjoint have a stage at each of the `nodes`, the right end first. Tested with stage
    r, a step is `derivative[r] @ stages - start[r] * inflow + k * weights[r] * dynamics`.
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.stages = degree, degree + 1
        self.order = min(degree + 1, 2)  # of a goal's error, which a constant control limits
        self.nodes = np.array(_RADAU_POINTS[degree])
        self._coefficients = np.linalg.inv(np.vander(self.nodes, increasing=True))
        shapes = list(map(Polynomial, self._coefficients.T))
        self.weights = np.array([shape.integ()(1) for shape in shapes])
        self.start = self.basis(0.0)
        slopes = np.array([shape.deriv()(self.nodes) for shape in shapes]).T
        self.derivative = self.weights[:, None] * slopes + np.outer(self.start, self.start)
        # At the nodes: the polynomial that starts at one and is orthogonal to all of lower degree.
        self.mode = Legendre.basis(degree)(1 - 2 * self.nodes)
        points, weights = leggauss(degree + 2)
        self.gauss_points, self.gauss_weights = (points + 1) / 2, weights / 2

    def basis(self, fractions: Any) -> np.ndarray:
        """Each stage's share in the value at these times."""
        return np.power.outer(fractions, np.arange(self.stages)) @ self._coefficients

    def radau_polynomial(self, fractions: np.ndarray) -> np.ndarray:
        """The shape of the state's error: one at the start, and zero at the nodes."""
        return (1 - fractions[:, None] / self.nodes).prod(axis=1)


_shared = cache(Scheme)


def scheme_of(time_degree: Any) -> Scheme:
    degree = _checks.count(time_degree, "time_degree", least=0)
    if degree not in _RADAU_POINTS:
        raise InputError(f"time_degree is {degree}; use 0 for implicit Euler or 1 for dG(1).")
    return _shared(degree)
