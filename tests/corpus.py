"""Seeded problems, mild and stiff, with every kind of control and limit, and in any units.

Each is drawn without dimensions. Its laws take UFL or CasADi as `m`, so that Ipopt can be given the
same discrete problem (benchmarks/judge.py).
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant, IntervalMesh, SquareMesh, VectorElement, ds, dx

import firegoee as fg

DEGREE = 4  # of the quadrature


class Family(NamedTuple):
    """(storage' + flow ∂x - source, v) + (conductivity (∇x - gravity), ∇v) + <loss, v> = control"""

    ranges: dict  # from which parameters are drawn, in place of the `RANGES`
    source: Callable = lambda m, p, x: [-p.decay * x[0]]
    conductivity: Callable = lambda m, p, x: p.diffusion
    loss: Callable = lambda m, p, x: p.transfer * x
    gain: Callable = lambda m, p, x: p.gain
    storage: Callable | None = None
    inflow: tuple = (0,)
    needs_limits: bool = False  # without which it runs away, or leaves its laws' domain


def reaction(m, p, x):
    rate = p.rate * x[1] * m.exp(p.activation * x[0] / (1 + 0.2 * x[0]))
    return [p.heat * rate - p.decay * x[0], -rate]


def saturation(p, x):
    """Van Genuchten's, for a head of -3 m at zero and -0.4 m at one."""
    return (1 + (3.6 * (3 - 2.6 * x)) ** p.pores) ** (1 / p.pores - 1)


def permeability(m, p, x):
    s, power = saturation(p, x), 1 - 1 / p.pores
    return p.diffusion * m.sqrt(s) * (1 - (1 - s ** (1 / power)) ** power) ** 2


RANGES = {
    "diffusion": (0.02, 1),
    "decay": (0.1, 1),
    "transfer": (0.05, 1),
    "gain": (1.5, 6),
    "flow": 0,
    "gravity": 0,
    "robin": 0,
    "horizon": (1, 3),
    "alpha": (1e-4, 1e-1),
    "price": (0.1, 1),
    "wave": (1, 6),
    "pace": (0.5, 4),
    "ceiling": (0.5, 0.9),
    "floor": (0.08, 0.3),
    "penalty": (0.05, 5),
    "supply": (0.2, 1),
    "rate_cost": (1e-4, 1e-1),
    "max_rate": (0.5, 4),
}
FAMILIES = {
    "conduction": Family({}),
    "robin": Family({"robin": (1e4, 1e8), "gain": (1, 2)}),
    "flow": Family({"diffusion": (0.01, 0.05), "flow": (0.5, 3), "decay": (-0.3, -1.6)}),
    "bistable": Family(
        {"rate": (1, 20)},
        source=lambda m, p, x: [p.rate * x[0] * (1 - x[0]) * (x[0] - 0.3)],
        conductivity=lambda m, p, x: p.diffusion * (1 + x**2),
    ),
    "bilinear": Family({}, gain=lambda m, p, x: p.gain * (1.5 - x)),
    "ignition": Family(
        {"rate": (0.01, 0.05), "activation": (4, 8), "decay": (1, 3), "flow": (0.3, 1)},
        source=lambda m, p, x: [
            p.rate * (m.exp(p.activation * x[0] / (1 + 0.3 * x[0])) - 1) - p.decay * x[0]
        ],
        needs_limits=True,
    ),
    "reactor": Family(
        {"rate": (0.1, 0.6), "activation": (2, 5), "heat": (0.5, 2), "decay": (1, 3)}
        | {"flow": (0.7, 1.5), "diffusion": (0.02, 0.2)},
        source=reaction,
        inflow=(0, 1),
        needs_limits=True,
    ),
    "radiation": Family(
        {"transfer": (0.5, 50)}, loss=lambda m, p, x: p.transfer * ((x + 0.3) ** 4 - 0.3**4)
    ),
    "melting": Family(
        {"latent": (1, 6), "width": (0.03, 0.15), "gain": (3, 12)},
        storage=lambda m, p, x: x + p.latent * (1 + m.tanh((x - 0.3) / p.width)) / 2,
    ),
    "soil": Family(
        {"pores": (1.3, 2), "diffusion": (3, 20), "gravity": 0.2, "gain": (0.1, 0.4)}
        | {"transfer": 0, "decay": (0.005, 0.02)},
        source=lambda m, p, x: [-p.decay],
        conductivity=permeability,
        storage=lambda m, p, x: 0.352 * saturation(p, x),
        needs_limits=True,
    ),
}


class Draw(NamedTuple):
    """`limit` is a path constraint, `timing` what ties the control's values to each other."""

    family: str
    dimension: int
    cells: int
    steps: int
    time_degree: int
    control: str
    bounds: tuple
    limit: str
    timing: str
    is_economic: bool  # whether the cost is linear in the control, and all there is
    parameters: dict
    units: dict

    @property
    def hold(self):
        """In steps."""
        return 3 if "holds" in self.timing else 1

    def __str__(self):
        cost = ", linear cost" * self.is_economic
        return (
            f"{self.family}, {self.dimension}D, {self.cells} cells, {self.steps} steps of "
            f"dG({self.time_degree}), {self.control}, {self.limit}, {self.timing}{cost}"
        )


def draw(seed):
    random, name = np.random.RandomState(seed), list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]

    def one_of(*items):
        return items[random.randint(len(items))]

    def between(low, high):
        return low * (high / low) ** random.rand()

    ranges = RANGES | family.ranges
    parameters = {key: between(*each) if np.ndim(each) else each for key, each in ranges.items()}
    dimension, is_economic = one_of(1, 1, 2), random.rand() < 0.15
    cells, steps = (between(8, 48), between(9, 42)) if dimension == 1 else (between(3, 9), 12)
    control = "boundary" if name == "robin" else one_of("distributed", "boundary", "actuators")
    has_actuators = control == "actuators"
    limits = ["ceiling", "band"]
    if not family.needs_limits:
        limits += ["no limit", "no limit", "wall", "soft", "floor", *["supply"] * has_actuators]
    timing = one_of(*["free"] * 3, "holds", "rates", "holds and rates")
    timing += " with a limit" * (has_actuators and "rates" in timing)
    bounds = one_of((None, None), (0, None), (0, 1), (0, 1))
    spread = one_of(0, 6)
    units = {
        key: 10 ** (spread * random.uniform(-1, 1))
        for key in ("state", "second", "control", "time", "cost", "capacity")
    }
    units |= {"length": 10 ** (spread * random.uniform(-0.5, 0.3)), "zero": one_of(0, 10)}
    return Draw(
        name,
        dimension,
        int(cells),
        int(steps),
        one_of(0, 0, 1),
        control,
        (0, 1) if is_economic or family.needs_limits else bounds,
        one_of("floor", "band") if is_economic else one_of(*limits),
        timing,
        is_economic,
        parameters,
        units,
    )


def target(m, p, z, t):
    return 0.7 + 0.4 * m.sin(p.wave * z) * m.cos(p.pace * t)


def floor(m, p, t):
    """Of the mean state. A "band" has it and the ceiling."""
    return p.floor * (1 - m.exp(-t)) ** 2


def heaters(m, z):
    return [2 * m.exp(-30 * (z - centre) ** 2) for centre in (0.2, 0.7)]


def mesh_of(drawn, length=1.0):
    cells = drawn.cells
    return IntervalMesh(cells, length) if drawn.dimension == 1 else SquareMesh(cells, cells, length)


def problem_and_grid(drawn, tolerance=None):
    """In the drawn units. Its cost is `units["cost"]` times that without dimensions."""
    family, units = FAMILIES[drawn.family], SimpleNamespace(**drawn.units)
    p = SimpleNamespace(**{key: Constant(value) for key, value in drawn.parameters.items()})
    mesh, width = mesh_of(drawn, units.length), len(family.inflow)
    length, period, zero, power = map(
        Constant, (units.length, units.time, units.zero, units.control)
    )
    scales = [Constant(units.state), Constant(units.second)][:width]
    volume, z = units.length**drawn.dimension, ufl.SpatialCoordinate(mesh)[0] / length
    inside, rim, wall = dx(degree=DEGREE), ds(degree=DEGREE), ds(1, degree=DEGREE)

    def plain(x):
        parts = x if width > 1 else [x]
        return [parts[0] / scales[0] - zero, *(parts[i] / scales[i] for i in range(1, width))]

    def integral(density, w):
        """Over where the control acts."""
        return length * density(w) * wall if drawn.control == "boundary" else density(w) * inside

    def dynamics(t, x, u, v):
        x, w, rate = plain(x), u / power, Constant(units.capacity / units.time)
        v = [
            rate * scale * part for scale, part in zip(scales, v if width > 1 else [v], strict=True)
        ]
        if drawn.control == "actuators":
            w = ufl.inner(w, ufl.as_vector(heaters(ufl, z)))
        gain = family.gain(ufl, p, x[0]) * (1 + p.robin)
        form = integral(lambda w: -gain * w * v[0], w)
        form += length * family.loss(ufl, p, x[0]) * v[0] * rim
        for i, source in enumerate(family.source(ufl, p, x)):
            flux = length * ufl.inner(ufl.grad(x[i]), ufl.grad(v[i])) - p.gravity * v[i].dx(0)
            form += length * family.conductivity(ufl, p, x[0]) * flux * inside
            form += (length * p.flow * x[i].dx(0) - source) * v[i] * inside
            form += length * (p.flow + p.robin) * (x[i] - family.inflow[i]) * v[i] * wall
        return form

    def cost(t, x, u):
        scale, w = Constant(units.cost / units.time / volume), u / power
        if drawn.is_economic:
            return integral(lambda w: scale * p.price * (sum(w) if w.ufl_shape else w), w)
        error = plain(x)[0] - target(ufl, p, z, t / period)
        return scale * error**2 * inside + integral(lambda w: scale * p.alpha * ufl.inner(w, w), w)

    def storage(x):
        return scales[0] * family.storage(ufl, p, plain(x)[0])

    problem = fg.Problem(
        mesh,
        dynamics,
        cost,
        initial=(units.zero * units.state, 0) if width > 1 else units.zero * units.state,
        element=VectorElement("CG", mesh.ufl_cell(), 1, dim=2) if width > 1 else None,
        capacity=Constant(units.capacity),
        storage=storage if family.storage else None,
        control=_control(drawn),
        constraints=_constraints(drawn, p, tolerance and tolerance * units.state),
    )
    times = np.linspace(0, drawn.parameters["horizon"] * units.time, drawn.steps + 1)
    control_times = times[:: drawn.hold] if drawn.hold > 1 else None
    return problem, fg.Grid(mesh, times, time_degree=drawn.time_degree, control_times=control_times)


def _control(drawn):
    units, p = SimpleNamespace(**drawn.units), SimpleNamespace(**drawn.parameters)
    lower, upper = (
        None if each is None else Constant(each * units.control) for each in drawn.bounds
    )
    settings = {"lower": lower, "upper": upper}
    if "rates" in drawn.timing:
        dimension = {"distributed": drawn.dimension, "boundary": drawn.dimension - 1}
        size = units.control**2 * units.length ** dimension.get(drawn.control, 0)
        settings |= {"rate_cost": p.rate_cost * units.cost * units.time / size, "previous": 0}
    if "limit" in drawn.timing:
        settings["max_rate"] = p.max_rate * units.control / units.time
    if drawn.control == "actuators":
        return fg.Actuators(2, **settings)
    return fg.Boundary(1, **settings) if drawn.control == "boundary" else fg.Distributed(**settings)


def _constraints(drawn, p, tolerance):
    units = SimpleNamespace(**drawn.units)
    scale, zero, period = map(Constant, (units.state, units.zero, units.time))
    volume = units.length**drawn.dimension
    penalty = drawn.parameters["penalty"] * units.cost / (units.time * units.state * volume)

    def first(t, x, u):
        return x[0] if x.ufl_shape else x

    def ceiling(**settings):
        return fg.Constraint(first, upper=scale * (zero + p.ceiling), name="ceiling", **settings)

    mean = fg.Constraint(
        lambda t, x, u: first(t, x, u) / Constant(volume) * dx,
        lower=lambda t: scale * (zero + floor(ufl, p, t / period)),
        tolerance=tolerance,
        name="floor",
    )
    supply = fg.Constraint(lambda t, x, u: u[0] + u[1], upper=p.supply * Constant(units.control))
    return {
        "no limit": [],
        "ceiling": [ceiling(tolerance=tolerance)],
        "wall": [ceiling(subdomain=ds(1), tolerance=tolerance)],
        "soft": [ceiling(penalty=penalty)],
        "floor": [mean],
        "band": [mean, ceiling(tolerance=tolerance)],
        "supply": [supply],
    }[drawn.limit]
