# %% [markdown]
# # The secondary variables decay
#
# The error in a goal $I$ is a sum of residuals weighted by the solution $\chi = (v, q, z)$ of
# $L''\chi = -I'$. For the cost over $[0, \tau]$, $\chi$ decays exponentially after $\tau$, so what
# the grid does there hardly matters. This is the paper's first figure: the heat equation
#
# $$\dot x = 0.1 \Delta x + u, \qquad
#   J = \tfrac12 \int_0^{10} \|x - x_d\|^2 + \alpha \|u\|^2 \, dt$$
#
# on 417 vertices and 40 steps, with the paper's quadrature rule on the tracking term.

# %%
import numpy as np
from firedrake import Constant, MeshHierarchy, dx
from setting import PAPER_STYLE, PUBLISHED, save

import firegoee as fg
from firegoee.models import heat, paper

alpha, target = Constant(1.0), paper.static_target(heat.mesh)
problem = fg.Problem(
    heat.mesh,
    heat.dynamics,
    lambda t, x, u: 0.5 * (x - target) ** 2 * dx(degree=2) + 0.5 * alpha * u**2 * dx,
    dirichlet={"on_boundary": 0},
)
grid = fg.Grid(MeshHierarchy(heat.mesh, 3)[-1], np.linspace(0, 10, 41))

# %% [markdown]
# A `Constant` can change between solves, and nothing is compiled again. The tight tolerance lets
# us follow the decay over twelve decades.

# %%
estimates = {}
for value in PUBLISHED["secondary"]:
    alpha.assign(float(value))
    solution = fg.solve(problem, grid, solver_parameters={"snes_rtol": 1e-13})
    estimates[value] = fg.estimate(solution, fg.TruncatedCost(0.5))

# %% [markdown]
# The paper plots $\sqrt\alpha \|q\|$. Its curves level off at its linear solver's tolerance.

# %%
figure = fg.plots.secondary({f"α = {value}": result for value, result in estimates.items()})
for i, (value, curves) in enumerate(PUBLISHED["secondary"].items()):
    times, scaled = curves["q"]
    figure.axes[0].plot(*curves["v"], color=f"C{i}", label="paper", **PAPER_STYLE)
    figure.axes[1].plot(times, np.divide(scaled, float(value) ** 0.5), color=f"C{i}", **PAPER_STYLE)
for axes in figure.axes:
    axes.set_ylim(1e-14, 10)
save(figure, "secondary_variables", "heat: secondary variables for the cost over [0, 0.5]")
