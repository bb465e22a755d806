"""Heat equation, distributed control, exponentially growing target."""

from firedrake import Constant, dx, grad, inner
from ufl import Form
from ufl.core.expr import Expr

import firegoee as fg
from firegoee.models import paper

mesh = paper.coarse_mesh()
alpha = Constant(1e-3)


def dynamics(t: Expr, x: Expr, u: Expr, v: Expr) -> Form:
    return (0.1 * inner(grad(x), grad(v)) - u * v) * dx


def cost(t: Expr, x: Expr, u: Expr) -> Form:
    target = paper.growing_target(mesh, t)
    return 0.5 * (x - target) ** 2 * dx(degree=6) + 0.5 * alpha * u**2 * dx


problem = fg.Problem(mesh, dynamics, cost, dirichlet={"on_boundary": 0})
horizon, tau = paper.HORIZON, 0.5
defaults = paper.experiments(tau)
