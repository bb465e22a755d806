"""Quasilinear heat equation, boundary control, exponentially growing target."""

from firedrake import Constant, ds, dx, grad, inner
from ufl import Form
from ufl.core.expr import Expr

import firegoee as fg
from firegoee.models import paper

mesh = paper.coarse_mesh()
alpha = Constant(1e-3)


def dynamics(t: Expr, x: Expr, u: Expr, v: Expr) -> Form:
    conductivity = 0.01 * x**2 + 0.1
    return conductivity * inner(grad(x), grad(v)) * dx - u * v * ds


def cost(t: Expr, x: Expr, u: Expr) -> Form:
    target = paper.growing_target(mesh, t)
    return 0.5 * (x - target) ** 2 * dx(degree=6) + 0.5 * alpha * u**2 * ds


problem = fg.Problem(mesh, dynamics, cost, control=fg.Boundary())
horizon, tau = paper.HORIZON, 1.0
defaults = paper.experiments(tau)
