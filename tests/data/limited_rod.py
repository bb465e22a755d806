"""A held field with a rate cost, under a limit on the state."""

from firedrake import UnitIntervalMesh, dx

import firegoee as fg

problem = fg.Problem(
    UnitIntervalMesh(6),
    lambda t, x, u, v: (0.1 * x.dx(0) * v.dx(0) - u * v) * dx,
    lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-2 * u**2) * dx,
    dirichlet={1: 0},
    control=fg.Distributed(rate_cost=1e-4, previous=0),
    constraints=[fg.Constraint(lambda t, x, u: x, upper=0.8, name="[bold]cap")],
)
horizon, tau = 2, 0.5
defaults = {"hold": 0.25, "time_degree": 1, "max_dofs": 400, "plant_refinements": 2, "substeps": 4}
