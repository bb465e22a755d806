# %% [markdown]
# # A heated part
#
# A 5 mm aluminium bracket holds a steel insert that must reach 80 °C. Three heaters give between
# 0 and 60 W each. The faces lose heat to the air, and the clamp on the left draws more:
#
# $$c \dot x - \nabla \cdot (\kappa \nabla x) + \frac{2h}{d} (x - 20)
#   = \sum_i \frac{u_i}{V} \mathbb 1_{\text{pad } i}, \qquad
#   \kappa \partial_n x = -g (x - 20) \text{ at the clamp.}$$
#
# This file is a plugin (`firegoee mpc heated_part.py`) and a script (`python3 heated_part.py`).

# %%
import sys
from pathlib import Path

from firedrake import Constant, assemble, ds, dx, grad, inner
from ufl import Form
from ufl.core.expr import Expr

import firegoee as fg

mesh = fg.read_mesh(Path(__file__).with_name("heated_part.msh"))
STEEL, PADS, CLAMP = 2, (11, 12, 13), 21
ALUMINIUM = (1, *PADS)
THICKNESS, PAD_VOLUME, INSERT_AREA = 0.005, 0.02 * 0.02 * 0.005, 0.05 * 0.04

# %% [markdown]
# Everything is in SI units; the solver scales the equations itself. Model and plant share their
# form and differ in their parameters, so one function makes both.


# %%
def bracket(air_transfer: float, efficiency: float) -> fg.Problem:
    cooling, gain = Constant(2 * air_transfer / THICKNESS), Constant(efficiency / PAD_VOLUME)

    def dynamics(t: Expr, x: Expr, u: Expr, v: Expr) -> Form:
        flux = inner(grad(x), grad(v))
        conduction = 200 * flux * dx(ALUMINIUM) + 40 * flux * dx(STEEL)
        losses = cooling * (x - 20) * v * dx + 500 * (x - 20) * v * ds(CLAMP)
        return conduction + losses - sum(gain * u[i] * v * dx(pad) for i, pad in enumerate(PADS))

    def cost(t: Expr, x: Expr, u: Expr) -> Form:
        return ((x - 80) ** 2 + 2e-3 * inner(u, u)) / INSERT_AREA * dx(STEEL)

    return fg.Problem(
        mesh,
        dynamics,
        cost,
        initial=20,
        capacity={ALUMINIUM: 2.4e6, STEEL: 3.8e6},
        control=fg.Actuators(3, lower=0, upper=60),
    )


problem = bracket(air_transfer=10, efficiency=1.0)
horizon, tau = 300, 20
defaults = {"time_degree": 1, "max_dofs": 4000, "steps": 15}

# %% [markdown]
# The real part stands in a draught, and its heaters deliver less than they should.

# %%
plant = fg.Plant(
    bracket(air_transfer=14, efficiency=0.9), refinements=2, substeps=10, time_degree=1
)

# %% [markdown]
# The loop is ours to write. Feedback makes up for the mismatch: full power first, then as much as
# holds the temperature.

# %%
if __name__ == "__main__":
    from matplotlib.figure import Figure

    budget = 1000 if "--quick" in sys.argv else defaults["max_dofs"]
    controller = fg.Controller(problem, horizon, tau, time_degree=1, max_dofs=budget, sample_time=2)
    times, powers, temperatures, plans = [0.0], [], [20.0], []
    for _ in range(defaults["steps"]):
        feedback = controller.step(plant.time, plant.state)
        plant.advance(feedback)
        times.append(plant.time)
        powers.append(feedback.mean())
        temperatures.append(assemble(plant.state * dx(STEEL)) / INSERT_AREA)
        plans.append(feedback.result)

    print(f"The insert ends at {temperatures[-1]:.1f} °C, with {sum(powers[-1]):.0f} W.")
    assert list(powers[0]) == [60, 60, 60]
    assert abs(temperatures[-1] - 80) < 2

    figure = Figure(layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(times, temperatures)
    top.axhline(80, color="grey", linestyle=":")
    top.set_ylabel("insert's mean temperature, °C")
    for i, power in enumerate(zip(*powers, strict=True)):
        bottom.stairs(power, times, baseline=None, label=f"heater {i + 1}")
    bottom.set(xlabel="time, s", ylabel="power, W")
    bottom.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/heated_part.png")
    fg.plots.snapshots(plans[0], [20, 100, 300]).savefig("output/heated_part_plan.png")
