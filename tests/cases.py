"""Problems that several test modules share."""

from functools import cache

import numpy as np
from firedrake import Constant, MeshHierarchy, ds, dx, grad, inner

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
