"""Problems whose solutions are known."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dx,
    grad,
    inner,
    pi,
    sin,
)
from scipy.integrate import quad
from ufl.algorithms import expand_derivatives

import firegoee as fg


class Eigenmode:
    """The heat problem on the unit square whose solution is a multiple of sin(πx) sin(πy)."""

    horizon, alpha, a = 0.1, pi**-4, -(5**0.5)
    at_end = np.exp(a * pi**2 * horizon)

    def growth(self, t, exp=np.exp):
        return exp(self.a * pi**2 * t)

    def state(self, t):
        return -(pi**2) * self.growth(t) / (2 + self.a)

    def control(self, t):
        return -(pi**4) * (self.growth(t) - self.at_end)

    target = 2 * pi**2 * at_end  # a² = 5 removes its part that varies in time
    source = -(pi**4) * at_end

    @cache  # noqa: B019
    def problem(self, n):
        mesh = UnitSquareMesh(n, n)
        X = SpatialCoordinate(mesh)
        mode = sin(pi * X[0]) * sin(pi * X[1])
        return fg.Problem(
            mesh,
            lambda t, x, u, v: (
                (inner(grad(x), grad(v)) - (u + self.source * mode) * v) * dx(degree=4)
            ),
            lambda t, x, u: (
                0.5 * ((x - self.target * mode) ** 2 + self.alpha * u**2) * dx(degree=4)
            ),
            initial=self.state(0) * mode,
            dirichlet={"on_boundary": 0},
        )

    def grid(self, n, steps):
        return fg.Grid(self.problem(n).mesh, np.linspace(0, self.horizon, steps + 1))

    def running_cost(self, x, u):
        return ((x - self.target) ** 2 + self.alpha * u**2) / 8

    def value(self, end):
        return quad(lambda t: self.running_cost(self.state(t), self.control(t)), 0, end)[0]

    def semidiscrete_value(self, times, end):
        """With implicit Euler in time and no error in space: a small least squares problem."""
        k = np.diff(times)
        step = np.diag(1 + 2 * pi**2 * k) - np.eye(len(k), k=-1)
        response = np.linalg.solve(step, np.diag(k))
        drift = np.linalg.solve(step, k * self.source + self.state(0) * (np.arange(len(k)) == 0))
        normal = response.T @ (k[:, None] * response) + self.alpha * np.diag(k)
        u = np.linalg.solve(normal, response.T @ (k * (self.target - drift)))
        return (k * self.running_cost(response @ u + drift, u))[times[1:] <= end + 1e-12].sum()


@dataclass
class Manufactured:
    """Sources in `operator` and `cost` make `state`, `control` and `adjoint` optimal on [0, 1].

    The three are functions of (t, X). Without a terminal cost, the adjoint must vanish at t = 1.
    `unconstrained` is the control before bounds clip it.
    """

    mesh: object
    operator: object
    cost: object
    state: object
    control: object
    adjoint: object
    options: dict = field(default_factory=dict)
    dirichlet: object = None
    terminal: bool = False
    unconstrained: object = None
    capacity: object = 1
    storage: object = None
    degree: int = 4  # of the quadrature

    def __post_init__(self):
        self.X = SpatialCoordinate(self.mesh)
        options = dict(self.options, capacity=self.capacity, storage=self.storage)
        if self.dirichlet:
            options["dirichlet"] = self.dirichlet(lambda t: self.state(t, self.X))
        if self.terminal:
            options["terminal_cost"] = self.terminal_cost
        self.problem = fg.Problem(
            self.mesh, self.dynamics, self.running_cost, initial=self.state(0.0, self.X), **options
        )

    def weighted(self, a, b):
        weights = (
            self.capacity if isinstance(self.capacity, dict) else {"everywhere": self.capacity}
        )
        return sum(
            inner(ufl.elem_mult(c, a) if ufl.as_ufl(c).ufl_shape else c * a, b)
            * dx(tag, domain=self.mesh)
            for tag, c in weights.items()
        )

    def stored(self, t, X):
        return self.storage(self.state(t, X)) if self.storage else self.state(t, X)

    def stored_change(self, t, x):
        if not self.storage:
            return x
        exact = ufl.variable(self.state(t, self.X))
        slope = ufl.diff(self.storage(exact), exact)
        return ufl.dot(slope, x) if x.ufl_shape else slope * x

    def rate(self, function, t):
        time = ufl.variable(t)
        return ufl.diff(function(time, self.X), time)

    def dynamics(self, t, x, u, v):
        exact = self.operator(self.state(t, self.X), self.control(t, self.X), v)
        return with_degree(
            self.operator(x, u, v) - exact - self.weighted(self.rate(self.stored, t), v),
            self.degree,
        )

    def running_cost(self, t, x, u):
        y, w, dy, dw = (self.like(f) for f in (x, u, x, u))
        lagrangian = self.cost(y, w) + self.operator(y, w, self.adjoint(t, self.X))
        slope = expand_derivatives(ufl.derivative(lagrangian, (y, w), (dy, dw)))
        control = (self.unconstrained or self.control)(t, self.X)
        slope = ufl.replace(slope, {y: self.state(t, self.X), w: control, dy: x, dw: u})
        rate = self.weighted(self.rate(self.adjoint, t), self.stored_change(t, x))
        return with_degree(self.cost(x, u) - slope + rate, self.degree)

    def terminal_cost(self, x):
        offset = x - self.state(1.0, self.X)
        return with_degree(
            0.5 * inner(offset, offset) * dx - self.weighted(self.adjoint(1.0, self.X), x),
            self.degree,
        )

    def like(self, symbol):
        if symbol.ufl_shape:
            return Function(VectorFunctionSpace(self.mesh, "CG", 1, dim=symbol.ufl_shape[0]))
        return Function(FunctionSpace(self.mesh, "CG", 1))

    def exact(self, integrand, start, end):
        """The integral over time at the exact solution; for start == end, the value then."""
        t = Constant(end)
        form = with_degree(
            integrand(t, self.state(t, self.X), self.control(t, self.X)), 2 * self.degree
        )
        if start == end:
            return assemble(form)
        total = 0.0
        for point, weight in zip(*np.polynomial.legendre.leggauss(10), strict=True):
            t.assign(start + (end - start) * (point + 1) / 2)
            total += weight * (end - start) / 2 * assemble(form)
        return total

    def exact_cost(self):
        terminal = self.exact(lambda t, x, u: self.terminal_cost(x), 1, 1) if self.terminal else 0
        return self.exact(self.problem.cost, 0, 1) + terminal


def with_degree(form, degree=4):
    return ufl.Form(
        [i.reconstruct(metadata={"quadrature_degree": degree}) for i in form.integrals()]
    )
