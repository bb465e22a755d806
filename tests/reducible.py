"""Problems on meshes that are fine enough for a reduced basis, one for each feature."""

from functools import cache

import numpy as np
from firedrake import (
    Constant,
    FacetNormal,
    FiniteElement,
    MixedElement,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    as_vector,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    jump,
    sin,
)

import firegoee as fg

HORIZON, TAU = 2.0, 0.2


@cache
def square():
    return UnitSquareMesh(24, 24)


def bump(x, y, width=0.15):
    offset = SpatialCoordinate(square()) - as_vector([x, y])
    return exp(-inner(offset, offset) / width**2)


def heating(u, v):
    return 10 * (u[0] * bump(0.3, 0.3) + u[1] * bump(0.7, 0.6)) * v * dx(degree=2)


class Plate:
    """Its conductivity rises when hot, and it radiates. Its Constants may change as it runs."""

    def __init__(self):
        self.shift, self.loss, self.draught = Constant(0), Constant(0.3), Constant(0)
        self._programme = fg.Series([0, 1.5], [0, 1])

    def dynamics(self, t, x, u, v):
        return (
            0.1 * (1 + 0.3 * x) * inner(grad(x), grad(v)) * dx
            + (self.loss * x + 0.02 * x**4) * v * ds
            + self.draught * bump(0.8, 0.2, 0.08) * x * v * dx(degree=2)
            - heating(u, v)
        )

    def cost(self, t, x, u):
        return ((x - self._programme(t) - self.shift) ** 2 + 0.01 * inner(u, u)) * dx

    def problem(self, **changes):
        settings = {"dynamics": self.dynamics, "cost": self.cost}
        settings["control"] = fg.Actuators(2, lower=0, upper=3)
        return fg.Problem(square(), **settings | changes)


def plate(**changes):
    return Plate().problem(**changes)


def hot_spot(**changes):
    return fg.Constraint(lambda t, x, u: x, **{"upper": 1.3, "name": "hot spot"} | changes)


def limited(*constraints):
    return lambda: plate(constraints=[each() for each in constraints])


def linear():
    return plate(
        dynamics=lambda t, x, u, v: 0.1 * inner(grad(x), grad(v)) * dx + x * v * ds - heating(u, v)
    )


def moving_wall():
    _, y = SpatialCoordinate(square())
    return plate(dirichlet={1: lambda t: 0.5 * sin(2 * t + 3 * y), 2: 0.4})


def controlled_wall():
    _, y = SpatialCoordinate(square())
    return plate(dirichlet={2: 0.2, 1: lambda t, u: u[1] * (0.5 + y) + 0.1 * u[0] ** 2})


def reacting():
    """A heat of reaction, with two components in units that are far apart."""

    def dynamics(t, x, u, v):
        rate = 1e-3 * x[1] * exp(x[0])
        return (
            (0.1 * inner(grad(x), grad(v)) + rate * (500 * v[1] - 0.2 * v[0])) * dx(degree=2)
            + 0.3 * x[0] * v[0] * ds
            - heating(u, v[0])
        )

    return plate(
        dynamics=dynamics,
        cost=lambda t, x, u: ((x[0] - 1) ** 2 + 1e-6 * x[1] ** 2 + 0.01 * inner(u, u)) * dx,
        element=VectorElement("CG", "triangle", 1, dim=2),
        initial=[0, 1000],
    )


def with_lumped_and_algebraic():
    """A heater with a mass of its own, and a potential whose gradient heats."""

    def dynamics(t, x, u, v):
        joule = (1 + 0.2 * x[0]) * inner(grad(x[1]), grad(x[1]))
        return (
            (0.1 * inner(grad(x[0]), grad(v[0])) - 20 * joule * v[0]) * dx
            + ((1 + 0.2 * x[0]) * inner(grad(x[1]), grad(v[1])) + x[1] * v[1]) * dx
            - heating([u[0], 0], v[1])
            + (x[0] - x[2]) * (v[0] - v[2]) * ds(2)
            - u[1] * v[2] * dx
        )

    p1, real = FiniteElement("CG", "triangle", 1), FiniteElement("Real", "triangle", 0)
    return plate(
        dynamics=dynamics,
        cost=lambda t, x, u: ((x[0] - 1) ** 2 + 0.05 * inner(u, u)) * dx,
        element=MixedElement([p1, p1, real]),
        capacity=[1, 0, 0.5],
        control=fg.Actuators(2, lower=0.2, upper=3),
    )


def stabilised():
    """A flow, with a nonlinear term on the inner facets."""
    normal, base = FacetNormal(square()), Plate()

    def dynamics(t, x, u, v):
        penalty = 1e-3 * (1 + x("+") * x("-")) * jump(grad(x), normal) * jump(grad(v), normal)
        return base.dynamics(t, x, u, v) + 0.5 * x.dx(0) * v * dx + penalty * dS

    return base.problem(dynamics=dynamics)


def forecast():
    """A source that a table switches on beyond the first horizon."""
    base, power = Plate(), fg.Series([0, 2.3, 2.5], [0, 0, 30])
    return base.problem(
        dynamics=lambda t, x, u, v: (
            base.dynamics(t, x, u, v) - power(t) * bump(0.1, 0.9, 0.1) * v * dx(degree=2)
        )
    )


def front():
    """A bistable front, which a flow carries along a rod."""
    mesh = UnitIntervalMesh(500)
    (place,) = SpatialCoordinate(mesh)

    def dynamics(t, x, u, v):
        reaction = 12 * x * (1 - x) * (x - 0.5 + 0.1 * u[0])
        return (1e-4 * x.dx(0) * v.dx(0) + (0.08 * x.dx(0) - reaction) * v) * dx

    return fg.Problem(
        mesh,
        dynamics,
        lambda t, x, u: ((x - 0.4) ** 2 + 0.01 * u[0] ** 2) * dx,
        initial=1 / (1 + exp(150 * (place - 0.05))),
        dirichlet={1: 1},
        control=fg.Actuators(1, lower=-1, upper=1),
    )


FEATURES = {
    "plate": plate,
    "linear": linear,
    "hot spot": limited(hot_spot),
    "soft limit": limited(lambda: hot_spot(penalty=20)),
    "moving limit": limited(lambda: hot_spot(upper=fg.Series([0, 1], [1.6, 1.2]), lower=-1)),
    "limit at an instant": limited(lambda: hot_spot(upper=1.1, at=1.0)),
    "limit on a gradient": limited(
        lambda: fg.Constraint(lambda t, x, u: inner(grad(x), grad(x)), upper=16)
    ),
    "limit on an integral": limited(lambda: fg.Constraint(lambda t, x, u: x**3 * dx, upper=0.4)),
    "shared supply": limited(lambda: fg.Constraint(lambda t, x, u: u[0] + u[1], upper=1.5)),
    "rates": lambda: plate(
        control=fg.Actuators(2, upper=3, max_rate=1, rate_cost=0.01, previous=0)
    ),
    "terminal cost": lambda: plate(terminal_cost=lambda x: (x - 1) ** 4 * dx),
    "storage": lambda: plate(storage=lambda x: x + 0.3 * x**3),
    "P2": lambda: plate(element=FiniteElement("CG", "triangle", 2)),
    "moving wall": moving_wall,
    "controlled wall": controlled_wall,
    "reacting": reacting,
    "lumped and algebraic": with_lumped_and_algebraic,
    "inner facets": stabilised,
    "forecast": forecast,
}


def controller(problem, intervals=10, **settings):
    """On a fixed grid, unless the `settings` say otherwise."""
    grid = fg.Grid(problem.mesh, np.linspace(0, HORIZON, intervals + 1))
    return fg.Controller(problem, HORIZON, TAU, **{"refine": "none", "grid": grid} | settings)
