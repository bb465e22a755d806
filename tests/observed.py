"""The rod of limited.py with an unknown loss, and a plant for it in plain Firedrake."""

import numpy as np
from firedrake import (
    And,
    Constant,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    conditional,
    dx,
    errornorm,
    inner,
)
from limited import mesh

import firegoee as fg

PLACES = {"left": (0.01,), "middle": (0.13,), "right": (0.28,)}
SENSORS = fg.Sensors(PLACES, noise=0.5)


def dynamics(x, u, v, loss, radiation):
    (z,) = SpatialCoordinate(mesh(30))
    pads = [conditional(And(z > a, z < b), 1, 0) for a, b in ((0.03, 0.07), (0.2, 0.24))]
    heat = 1e4 * (u[0] * pads[0] + u[1] * pads[1]) - loss * (x - 20)
    if radiation:
        heat -= radiation * ((x + 273) ** 4 - 293**4)
    return (40 * x.dx(0) * v.dx(0) - heat * v) * dx


def rod(loss, initial=20, radiation=0):
    return fg.Problem(
        mesh(30),
        lambda t, x, u, v: dynamics(x, u, v, loss, radiation),
        lambda t, x, u: ((x - 200) ** 2 + 1e-3 * inner(u, u)) / 0.3 * dx,
        control=fg.Actuators(2, lower=0, upper=400),
        initial=initial,
        capacity=3.8e6,
    )


def heating(t):
    return [200 + 150 * np.sin(t / 90), 150 + 120 * np.cos(t / 140)]


class RealRod:
    """Starts at 60, and takes ten implicit Euler steps between readings."""

    def __init__(self, seed, radiation=0):
        space = FunctionSpace(mesh(30), "CG", 1)
        self.x, self.old, v = Function(space).assign(60), Function(space), TestFunction(space)
        self.loss, self.u, self.k = Constant(3e3), Constant([0, 0]), Constant(1)
        form = 3.8e6 * (self.x - self.old) / self.k * v * dx
        form += dynamics(self.x, self.u, v, self.loss, radiation)
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(form, self.x))
        self.time, self.random = 0.0, np.random.default_rng(seed)
        self.nodes = mesh(30).coordinates.dat.data_ro

    def advance(self, length):
        """The arguments of an update."""
        powers = heating(self.time)
        self.u.assign(powers), self.k.assign(length / 10)
        for _ in range(10):
            self.old.assign(self.x)
            self.solver.solve()
        self.time += length
        order = np.argsort(self.nodes)
        true = np.interp(np.ravel([*PLACES.values()]), self.nodes[order], self.x.dat.data_ro[order])
        return self.time, true + self.random.normal(0, 0.5, 3), powers

    def error(self, estimate):
        return errornorm(self.x, estimate) / 0.3**0.5
