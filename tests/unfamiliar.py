"""Problems from outside the paper, each with the true value of its goal."""

from typing import NamedTuple

import numpy as np
from firedrake import (
    COMM_WORLD,
    And,
    CellDiameter,
    IntervalMesh,
    Mesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    conditional,
    cos,
    ds,
    dx,
    exp,
    grad,
    inner,
    max_value,
    min_value,
    pi,
    sin,
    sqrt,
)
from firedrake.mesh import plex_from_cell_list

import firegoee as fg


class Case(NamedTuple):
    problem: fg.Problem
    horizon: float
    goal: object
    exact: float

    def adapt(self, share, time_degree=0, **settings):
        """To a share of the true value, from the problem's own mesh and five time points."""
        grid = fg.Grid(self.problem.mesh, np.linspace(0, self.horizon, 5), time_degree=time_degree)
        settings = {"tolerance": share * abs(self.exact), "max_dofs": 10**6} | settings
        return fg.adapt(self.problem, grid, self.goal, **settings)


def during(t, start, end):
    return conditional(And(t > start, t <= end), 1, 0)


def slab():
    """Mittelmann's example 5.2-I (Ipopt's test set). The optimal cost is 6.532e-4 by a cosine
    series; the goal's value is extrapolated from fine grids. The control's mean over the goal's
    window is 0.641, but on 16 equal steps it is still 1."""
    mesh = UnitIntervalMesh(4)
    (z,) = SpatialCoordinate(mesh)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: x.dx(0) * v.dx(0) * dx + (x - u[0]) * v * ds(2),
        lambda t, x, u: 0.5e-3 * u[0] ** 2 * dx,
        terminal_cost=lambda x: 0.5 * (x - 0.5 * (1 - z**2)) ** 2 * dx,
        control=fg.Actuators(1, lower=-1, upper=1),
    )
    return Case(problem, 1.58, fg.TruncatedCost(0.395), 8.169e-5)


def radiating_slab():
    """Mittelmann's example 5.1, whose solution is known: x = exp(-t) cos z."""
    mesh = IntervalMesh(4, pi / 4)
    (z,) = SpatialCoordinate(mesh)
    low, high = np.exp(1 / 3), np.exp(2 / 3)

    def dynamics(t, x, u, v):
        supply = exp(-4 * t) / 4 - min_value(1, max_value(0, (exp(t) - low) / (high - low)))
        return x.dx(0) * v.dx(0) * dx + (x + x * abs(x) ** 3 - supply - u) * v * ds(2)

    problem = fg.Problem(
        mesh,
        dynamics,
        lambda t, x, u: (((high - low) / 2 * u**2 + low * u) / 2**0.5 - exp(-2 * t) * x) * ds(2),
        initial=cos(z),
        terminal_cost=lambda x: 0.5 * (x - (np.e + 1 / np.e) * cos(z)) ** 2 * dx,
        control=fg.Boundary(2, lower=0, upper=1),
    )
    return Case(problem, 1, fg.TruncatedCost(0.5), -0.1442715008)


def catalytic_rod():
    """Arrhenius kinetics, after Christofides. The value is from a sine series."""
    mesh = IntervalMesh(8, pi)
    (z,) = SpatialCoordinate(mesh)

    def dynamics(t, x, u, v):
        heat = 50 * (exp(-4 / (1 + x)) - exp(-4)) + 2 * (sqrt(2 / pi) * sin(z) * u[0] - x)
        return (x.dx(0) * v.dx(0) - heat * v) * dx(degree=5)

    problem = fg.Problem(
        mesh,
        dynamics,
        lambda t, x, u: 0.5 * (x**2 + 0.01 * u[0] ** 2 / pi) * dx,
        initial=10 * sin(z),
        dirichlet={"on_boundary": 0},
        control=fg.Actuators(1, lower=-30, upper=30),
    )
    return Case(problem, 2, fg.TruncatedCost(0.2), 7.763)


def heated_end():
    """Cheap boundary control. The value is from a separate dG(1)cG(2) solver."""
    problem = fg.Problem(
        UnitIntervalMesh(10),
        lambda t, x, u, v: 0.1 * x.dx(0) * v.dx(0) * dx - u * v * ds(1),
        lambda t, x, u: 0.5 * (x - 1) ** 2 * dx + 0.5e-3 * u**2 * ds(1),
        control=fg.Boundary(1),
    )
    return Case(problem, 4, fg.TruncatedCost(0.5), 0.199814)


def scheduled_pulse():
    """A set point that is on between the first grid's points. The value is its one mode's."""
    problem = fg.Problem(
        UnitIntervalMesh(2),
        lambda t, x, u, v: (0.1 * x.dx(0) * v.dx(0) - u * v) * dx,
        lambda t, x, u: 0.5 * ((x - during(t, 0.55, 0.9)) ** 2 + 0.1 * u**2) * dx,
    )
    return Case(problem, 10, fg.TruncatedCost(0.5), 0.0128868)


def upwinded():
    """Streamline diffusion, which uses the cell size. The value is extrapolated without it."""
    mesh = UnitIntervalMesh(8)
    (z,), h = SpatialCoordinate(mesh), CellDiameter(mesh)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (0.01 * x.dx(0) * v.dx(0) + (x.dx(0) - u) * (v + h / 2 * v.dx(0))) * dx,
        lambda t, x, u: 0.5 * ((x - sin(pi * z)) ** 2 + 0.1 * u**2) * dx(degree=4),
        initial=sin(pi * z) ** 2,
        dirichlet={1: 0},
    )
    return Case(problem, 1, fg.TruncatedCost(0.5), 0.040902)


def string():
    """The wave equation, from the paper's outlook. The value is that of its one mode."""
    mesh = UnitIntervalMesh(10)
    (z,) = SpatialCoordinate(mesh)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (x[0].dx(0) * v[1].dx(0) - x[1] * v[0] - u * v[1]) * dx,
        lambda t, x, u: 0.5 * (x[0] ** 2 + 0.1 * u**2) * dx,
        initial=[sin(pi * z), 0],
        dirichlet={"on_boundary": 0},
        element=VectorElement("CG", mesh.ufl_cell(), 1, dim=2),
    )
    return Case(problem, 4, fg.TruncatedCost(0.5), 0.0979199)


def l_shape():
    """The square (-1, 1)² without its first quadrant, in twelve triangles."""
    corners = [(-1, -1), (0, -1), (1, -1), (-1, 0), (0, 0), (1, 0), (-1, 1), (0, 1)]
    points = np.array([*corners, (-0.5, -0.5), (0.5, -0.5), (-0.5, 0.5)], dtype=float)
    squares = {8: (0, 1, 4, 3), 9: (1, 2, 5, 4), 10: (3, 4, 7, 6)}
    cells = [(s[i - 1], s[i], centre) for centre, s in squares.items() for i in range(4)]
    return Mesh(plex_from_cell_list(2, np.array(cells), points, COMM_WORLD))


def corner():
    """A plate with a re-entrant corner and a cold rim. The value is from series.py."""
    problem = fg.Problem(
        l_shape(),
        lambda t, x, u, v: (inner(grad(x), grad(v)) - u * v) * dx,
        lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-3 * u**2) * dx,
        dirichlet={"on_boundary": 0},
    )
    return Case(problem, 2, fg.TruncatedCost(0.25), 0.164607)


def moving_source():
    """A torch circles over a plate that must stay cool. The value is from series.py."""
    mesh = UnitSquareMesh(4, 4)
    X = SpatialCoordinate(mesh)

    def dynamics(t, x, u, v):
        distance = (X[0] - 0.5 - cos(pi * t) / 4) ** 2 + (X[1] - 0.5 - sin(pi * t) / 4) ** 2
        return (0.05 * inner(grad(x), grad(v)) - (20 * exp(-distance / 0.1**2) + u) * v) * dx

    problem = fg.Problem(mesh, dynamics, lambda t, x, u: 0.5 * (x**2 + 0.05 * u**2) * dx)
    return Case(problem, 4, fg.TruncatedCost(0.5), 0.0205026)


def heated_cube():
    """Two bounded heaters in a cube that loses heat. The value is from series.py."""
    mesh = UnitCubeMesh(2, 2, 2)
    X = SpatialCoordinate(mesh)
    near, far = (exp(-sum((z - centre) ** 2 for z in X) / 0.4**2) for centre in (0.2, 0.9))

    def dynamics(t, x, u, v):
        heat = u[0] * near + u[1] * far - 0.5 * x
        return 0.2 * inner(grad(x), grad(v)) * dx - heat * v * dx(degree=4)

    problem = fg.Problem(
        mesh,
        dynamics,
        lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-3 * inner(u, u)) * dx,
        control=fg.Actuators(2, lower=0, upper=8),
    )
    return Case(problem, 3, fg.TruncatedCost(0.75), 0.15126)


CASES = (
    slab,
    radiating_slab,
    catalytic_rod,
    heated_end,
    scheduled_pulse,
    upwinded,
    string,
    corner,
    moving_source,
    heated_cube,
)
