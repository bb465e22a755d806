"""A plugin that runs in a moment. The saved runs in format-*/ were made from it."""

from firedrake import UnitIntervalMesh, dx, grad, inner

import firegoee as fg


def dynamics(t, x, u, v):
    return (0.1 * inner(grad(x), grad(v)) - u * v) * dx


def cost(t, x, u):
    return 0.5 * ((x - 1 - t) ** 2 + 1e-2 * u**2) * dx


problem = fg.Problem(UnitIntervalMesh(8), dynamics, cost, dirichlet={"on_boundary": 0})
horizon, tau = 2, 0.5
defaults = {"max_dofs": 200, "plant_refinements": 2, "substeps": 4}
