"""Three steel parts, meshed from their drawings, each as a model and as a plant that differs.

All have a horizon of 600 s, and steps and holds of 30 s.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gmsh
from firedrake import (
    Constant,
    SpatialCoordinate,
    as_vector,
    assemble,
    ds,
    dx,
    exp,
    grad,
    inner,
)

import firegoee as fg

HERE = Path(__file__).parent
DRAWINGS = {  # with the cell sizes of a mesh, and of one with ten times the vertices
    "mould": (HERE.parent / "demos/mould.geo", 0.011, 0.0047),
    "hotplate": (HERE / "geometries/hotplate.geo", 0.0072, 0.0028),
    "barrel": (HERE / "geometries/barrel.geo", 0.0098, 0.0038),
}
HOT_SPOT, TOLERANCE = 290, 0.5  # °C, anywhere in the hotplate


def meshed(name: str, is_fine: bool) -> Any:
    drawing, *sizes = DRAWINGS[name]
    with TemporaryDirectory() as folder:
        gmsh.initialize(["gmsh", "-setnumber", "size", str(sizes[is_fine]), "-v", "1"])
        gmsh.open(str(drawing))
        gmsh.model.mesh.generate(3)
        gmsh.write(f"{folder}/part.msh")
        gmsh.finalize()
        return fg.read_mesh(f"{folder}/part.msh")


def _to_air(x: Any) -> Any:
    return 10 * (x - 20) + 0.8 * 5.67e-8 * ((x + 273) ** 4 - 293**4)


class Part:
    """`shift` is added to the set point. `draught` switches on a cold spot that only the plant has,
    whose steel also conducts a tenth less."""

    def __init__(self, name: str, mesh: Any) -> None:
        self._mesh, self.shift, self.draught = mesh, Constant(0), Constant(0)
        make = getattr(self, f"_{name}")
        self.model, self.plant = make(1, Constant(0)), make(0.9, self.draught)

    def _mean(self, integrand: Any, measure: Any) -> Any:
        return integrand / assemble(1 * measure(domain=self._mesh)) * measure

    def _heating(self, u: Any, v: Any, measure: Any) -> Any:
        return sum(self._mean(power * v, measure(11 + i)) for i, power in enumerate(u))

    def _spot(self, *place: float) -> Any:
        offset = SpatialCoordinate(self._mesh) - as_vector(place)
        return 400 * exp(-inner(offset, offset) / 0.02**2)

    def _cost(self, times: list[float], values: list[float]) -> Any:
        programme = fg.Series(times, values)
        return lambda t, x, u: self._mean(
            (x - programme(t) - self.shift) ** 2 + 1e-5 * inner(u, u), ds(21)
        )

    def _mould(self, quality: float, draught: Any) -> fg.Problem:
        def dynamics(t: Any, x: Any, u: Any, v: Any) -> Any:
            return (
                quality * (30 - 0.025 * (x - 20)) * inner(grad(x), grad(v)) * dx
                + _to_air(x) * v * ds((21, 22))
                + 80 * (x - 20) * v * ds(23)
                + draught * self._spot(0.13, 0.07, 0.048) * (x - 20) * v * ds(21, degree=2)
                - self._heating(u, v, dx)
            )

        cost, control = self._cost([0, 600], [20, 180]), fg.Actuators(4, lower=0, upper=800)
        return fg.Problem(self._mesh, dynamics, cost, capacity=3.7e6, initial=20, control=control)

    def _hotplate(self, quality: float, draught: Any) -> fg.Problem:
        """Its face is to get hot sooner than the limit over the pads allows. The plant's steel is
        the model's here, since no controller could keep a limit on other steel."""

        def dynamics(t: Any, x: Any, u: Any, v: Any) -> Any:
            return (
                (45 - 0.03 * (x - 20)) * inner(grad(x), grad(v)) * dx
                + _to_air(x) * v * ds
                + 500 * (x - 20) * v * ds(23)
                + draught * self._spot(0.13, 0.09, 0.02) * (x - 20) * v * ds(21, degree=2)
                - self._heating(u, v, ds)
            )

        limit = fg.Constraint(
            lambda t, x, u: x, upper=HOT_SPOT, tolerance=TOLERANCE, name="hot spot"
        )
        return fg.Problem(
            self._mesh,
            dynamics,
            self._cost([0, 240], [20, 230]),
            capacity=3.7e6,
            initial=20,
            control=fg.Actuators(3, lower=0, upper=900),
            constraints=[limit],
        )

    def _barrel(self, quality: float, draught: Any) -> fg.Problem:
        """Its flange is cooled by water that warms up, and its heat capacity rises when hot."""

        def dynamics(t: Any, x: Any, u: Any, v: Any) -> Any:
            return (
                quality * (40 - 0.02 * (x - 20)) * inner(grad(x), grad(v)) * dx
                + _to_air(x) * v * ds((11, 12, 13))
                + draught * self._spot(0.2, 0, 0.016) * (x - 20) * v * ds(21, degree=2)
                - self._heating(u, v, ds)
            )

        water = fg.Series([0, 900], [20, 60])
        return fg.Problem(
            self._mesh,
            dynamics,
            self._cost([0, 450], [20, 190]),
            capacity=3.6e6,
            storage=lambda x: x + 4e-4 * x**2,
            initial=20,
            dirichlet={23: water},
            control=fg.Actuators(3, lower=0, upper=1200, max_rate=15, previous=0),
        )
