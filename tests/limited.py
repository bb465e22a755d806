"""A rod with two heaters, in SI units. Its optimal costs under many limits are Ipopt's."""

from functools import cache

import numpy as np
from firedrake import And, Constant, IntervalMesh, SpatialCoordinate, conditional, dx, inner

import firegoee as fg

SET_POINT = fg.Series([0, 300, 700, 1200], [20, 200, 200, 150])
RATES = {"max_rate": 2, "rate_cost": 50, "previous": 0}


@cache
def mesh(cells):
    return IntervalMesh(cells, 0.3)


def rod(*constraints, radiation=0, target=lambda t: 200, cells=30, changes=(), **control):
    (z,) = SpatialCoordinate(mesh(cells))
    pads = [conditional(And(z > a, z < b), 1, 0) for a, b in ((0.03, 0.07), (0.2, 0.24))]

    def dynamics(t, x, u, v):
        heat = 1e4 * (u[0] * pads[0] + u[1] * pads[1]) - 2e3 * (x - 20)
        if radiation:
            heat -= Constant(radiation) * ((x + 273) ** 4 - 293**4)
        return (40 * x.dx(0) * v.dx(0) - heat * v) * dx

    return fg.Problem(
        mesh(cells),
        dynamics,
        lambda t, x, u: ((x - target(t)) ** 2 + 1e-3 * inner(u, u)) / 0.3 * dx,
        control=fg.Actuators(2, **({"lower": 0, "upper": 400} | control)),
        constraints=constraints,
        **({"initial": 20, "capacity": 3.8e6} | dict(changes)),
    )


def hot_spot(upper=205, **options):
    return fg.Constraint(lambda t, x, u: x, upper=upper, **({"name": "hot spot"} | options))


def supply(upper, **options):
    return fg.Constraint(lambda t, x, u: u[0] + u[1], upper=upper, name="supply", **options)


def grid(problem, steps=40, **options):
    return fg.Grid(problem.mesh, np.linspace(0, 1200, steps + 1), **options)


# The problem, the control's times, and the cost on 40 steps.
TABLE = {
    "plain": (rod, None, 7972151.53),
    "radiation": (lambda: rod(radiation=1e-5), None, 8997132.79),
    "hard": (lambda: rod(hot_spot()), None, 8015034.12),
    "soft": (lambda: rod(hot_spot(penalty=100)), None, 7991361.97),
    "supply": (lambda: rod(supply(500)), None, 12997384.3),
    "holds": (rod, [0, 60, 120, 240, 480, 1200], 8224797.67),
    "rates": (lambda: rod(**RATES), None, 10682078.7),
    "set point": (lambda: rod(target=SET_POINT), None, 3327463.19),
    "everything": (
        lambda: rod(hot_spot(170), supply(700), radiation=1e-5, target=SET_POINT, **RATES),
        range(0, 1201, 60),
        6461008.35,
    ),
}
