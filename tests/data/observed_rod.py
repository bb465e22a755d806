"""A rod with an unknown loss, seen by two sensors."""

from firedrake import Constant, UnitIntervalMesh, dx

import firegoee as fg

mesh = UnitIntervalMesh(6)


def rod(loss, initial):
    return fg.Problem(
        mesh,
        lambda t, x, u, v: (0.1 * x.dx(0) * v.dx(0) + (loss * x - u) * v) * dx,
        lambda t, x, u: 0.5 * ((x - 1) ** 2 + 1e-2 * u**2) * dx,
        initial=initial,
    )


loss = Constant(1, name="loss")
problem, plant = rod(loss, 0), rod(2, 0.3)
sensors = fg.Sensors({"=end": 0.9, "mean": lambda x: x * dx}, noise=0.01)
observer = fg.Observer(problem, sensors, spread=0.5, unknown={loss: 1}, substeps=4)
horizon, tau = 2, 0.5
defaults = {"max_dofs": 200, "plant_refinements": 1, "substeps": 4}
