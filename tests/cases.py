"""Problems that several test modules share."""

from functools import cache

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    UnitIntervalMesh,
    conditional,
    ds,
    dx,
    grad,
    inner,
)

import firegoee as fg
from firegoee.models import paper

#                        growth  c     on boundary  alpha  target     tau
PAPER = {
    "heat": (0, 0, False, 1e-3, "static", 0.5),
    "unstable": (4, 0, False, 1e-1, "static", 0.5),
    "growing": (0, 0, False, 1e-3, "growing", 0.5),
    "boundary": (0, 0, True, 1e-3, "moving", 1.0),
    "quasilinear": (0, 0.1, True, 1e-2, "moving", 1.0),
    "quasilinear-growing": (0, 0.01, True, 1e-3, "growing", 1.0),
}


@cache
def paper_meshes():
    return MeshHierarchy(paper.coarse_mesh(), 5)


def paper_grid(level, steps=40):
    return fg.Grid(paper_meshes()[level], np.linspace(0, 10, steps + 1))


def paper_problem(name, alpha=None, **bounds):
    """A problem of the paper with the quadrature rule of the reference values."""
    growth, c, on_boundary, default_alpha, target, _ = PAPER[name]
    mesh = paper_meshes()[0]
    measure = ds if on_boundary else dx
    alpha, growth = Constant(alpha or default_alpha), Constant(growth)

    def dynamics(t, x, u, v):
        conductivity = Constant(c) * x**2 + 0.1 if c else 0.1
        return (conductivity * inner(grad(x), grad(v)) - growth * x * v) * dx - u * v * measure

    def cost(t, x, u):
        arguments = (mesh,) if target == "static" else (mesh, t)
        desired = getattr(paper, f"{target}_target")(*arguments)
        return 0.5 * (x - desired) ** 2 * dx(degree=2) + 0.5 * alpha * u**2 * measure

    if on_boundary:
        return fg.Problem(mesh, dynamics, cost, control=fg.Boundary(**bounds))
    return fg.Problem(
        mesh, dynamics, cost, dirichlet={"on_boundary": 0}, control=fg.Distributed(**bounds)
    )


def rod(cells=8, **changes):
    """A small heat problem in 1D, for tests that need just some problem."""
    mesh = changes.pop("mesh", None) or UnitIntervalMesh(cells)
    arguments = {
        "dynamics": lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) - u * v) * dx,
        "cost": lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-2 * u**2) * dx,
        "dirichlet": {"on_boundary": 0},
    }
    return fg.Problem(mesh, **(arguments | changes))


def grid_for(problem, steps=4, horizon=1.0):
    return fg.Grid(problem.mesh, np.linspace(0, horizon, steps + 1))


def marker(mesh, where):
    """A DG0 Function that is one where `where(X)` holds."""
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(where(SpatialCoordinate(mesh)), 1, 0)
    )


def uneven(grid):
    """The grid with its first interval refined on the left, and its second on the right."""
    meshes = grid.meshes
    return grid.refined(
        {0: marker(meshes[0], lambda X: X[0] < 0.4), 1: marker(meshes[1], lambda X: X[0] > 0.6)}
    )
