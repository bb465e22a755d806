"""A loop of a user's own, which saves at each step. Its readings are a fixed log."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from firedrake import Constant, SpatialCoordinate, UnitIntervalMesh, dx, exp

import firegoee as fg

TAU = 0.3
READINGS = np.outer(1 - 0.6 ** np.arange(9), [0.5, 0.7]) + np.array([0.01, -0.01])
READINGS[2, 0] = 85


@cache
def _mesh():
    return UnitIntervalMesh(6)


def made(start=0.0, diffusion=0.1):
    loss, (z,) = Constant(1), SpatialCoordinate(_mesh())
    heaters = exp(-20 * (z - 0.3) ** 2), exp(-20 * (z - 0.8) ** 2)
    target = fg.Series(start + np.array([0, 1, 2]), [0.7, 1, 0.8])

    def dynamics(t, x, u, v):
        heat = u[0] * heaters[0] + u[1] * heaters[1] - loss * x
        return (diffusion * x.dx(0) * v.dx(0) - heat * v) * dx(degree=4)

    problem = fg.Problem(
        _mesh(),
        dynamics,
        lambda t, x, u: ((x - target(t)) ** 2 + 1e-2 * (u[0] ** 2 + u[1] ** 2)) * dx,
        control=fg.Actuators(2, lower=0, max_rate=4, previous=0),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=0.9)],
    )
    sensors = fg.Sensors({"left": 0.1, "right": 0.9}, noise=0.05)
    return SimpleNamespace(
        controller=fg.Controller(problem, 4 * TAU, TAU, hold=TAU),
        observer=fg.Observer(
            problem, sensors, spread=0.1, unknown={loss: 0.2}, start=start, substeps=4
        ),
    )


def continued(folder, steps, start=0.0):
    """The inputs of the steps that it takes, by number."""
    found, inputs = made(start), {}
    controller, observer, first = found.controller, found.observer, 0
    if (folder / "observer.h5").exists():
        observer.restore(folder / "observer.h5")
        controller.restore(folder / "controller.h5")
        first = int((folder / "steps").read_text())
    for step in range(first, steps):
        t = start + step * TAU
        if t > observer.time + TAU / 2:
            observer.update(t, READINGS[step], [1.2, 1.2])
        observer.save(folder / "observer.h5")
        inputs[step] = controller.step(t, observer.state).mean()
        controller.save(folder / "controller.h5")
        (folder / "steps").write_text(str(step + 1))
    return inputs
