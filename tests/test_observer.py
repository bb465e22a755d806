"""Sensors and the observer, against plants whose truth is known."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    as_vector,
    cos,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    pi,
)
from observed import SENSORS, RealRod, rod

import firegoee as fg


def watching(radiation=0):
    loss = Constant(2e3)
    problem = rod(loss, radiation=radiation)
    return fg.Observer(problem, SENSORS, spread=50, unknown={loss: 1e3}), loss


@pytest.mark.parametrize(
    ("seed", "radiation"),
    [(0, 0), (1, 0), (2, 0), (3, 0), pytest.param(4, 1e-5, marks=pytest.mark.slow)],
)
def test_the_rod_experiment(seed, radiation):
    (observer, loss), real = watching(radiation), RealRod(seed, radiation)
    errors = [real.error(observer.update(*real.advance(30))) for _ in range(40)]
    assert np.sqrt(np.mean(np.square(errors[20:]))) < 0.25
    assert float(loss) == pytest.approx(3e3, rel=0.01)
    assert abs(float(loss) - 3e3) / 3 < observer.deviations[loss] < 15
    real.loss.assign(4.5e3)
    for _ in range(20):
        observer.update(*real.advance(30))
    assert float(loss) == pytest.approx(4.5e3, rel=0.05)


def test_missing_readings_at_uneven_times():
    (observer, loss), real, random = watching(), RealRod(0), np.random.default_rng(1)
    for length in random.uniform(5, 60, 35):
        t, readings, powers = real.advance(length)
        readings[random.random(3) < 0.4] = np.nan
        estimate = observer.update(t, readings, powers)
    assert real.error(estimate) < 0.4
    assert float(loss) == pytest.approx(3e3, rel=0.015)


def test_readings_by_name_and_none():
    (first, _), (second, _) = watching(), watching()
    by_name = first.update(30, {"right": 50, "left": 60}, [1, 2])
    assert errornorm(by_name, second.update(30, [60, None, 50], np.array([1, 2]))) == 0


def test_a_broken_sensor_is_named_in_a_warning():
    (observer, _), real = watching(), RealRod(0)
    with pytest.warns(UserWarning, match="keep contradicting.*'middle'"):
        for i in range(25):
            t, readings, powers = real.advance(30)
            observer.update(t, np.add(readings, [0, 15 * (-1) ** i * (i > 10), 0]), powers)


def test_a_constant_and_its_deviation_are_the_textbooks():
    """With x' = source, and x(0) uncertain, the filter is a regression on a line."""
    mesh, source = UnitIntervalMesh(4), Constant(0)
    problem = fg.Problem(
        mesh, lambda t, x, u, v: (x.dx(0) * v.dx(0) - (source + u) * v) * dx, tracking
    )
    sensors = fg.Sensors({"mean": lambda x: x * dx}, noise=0.5)
    observer = fg.Observer(problem, sensors, spread=10, unknown={source: 10})
    times = np.arange(1.0, 7)
    readings = np.random.default_rng(0).normal(1 + 2 * times, 0.5)
    for t, reading in zip(times, readings, strict=True):
        observer.update(t, [reading], 0)
    (slope, _), covariance = np.polyfit(times, readings, 1, cov="unscaled")
    assert float(source) == pytest.approx(slope, rel=2e-3)
    assert observer.deviations[source] == pytest.approx(0.5 * covariance[0, 0] ** 0.5, rel=0.02)


def tracking(t, x, u):
    return (inner(x, x) + inner(u, u)) * dx


@pytest.mark.slow
def test_a_nonlinear_system_with_a_vector_of_unknowns():
    mesh = UnitSquareMesh(4, 4)
    X = SpatialCoordinate(mesh)

    def system(rates, initial):
        def dynamics(t, x, u, v):
            reaction = as_vector([rates[0] * x[0] ** 2 - u[0], rates[1] * x[1] - x[0] ** 2])
            return (0.1 * inner(grad(x), grad(v)) + inner(reaction, v)) * dx

        element = VectorElement("CG", mesh.ufl_cell(), 2, dim=2)
        control = fg.Actuators(1, lower=1, upper=1)
        return fg.Problem(
            mesh, dynamics, tracking, element=element, initial=initial, control=control
        )

    rates = Constant([1, 1])
    problem = system(rates, as_vector([0.5, 0.5]))
    sensors = fg.Sensors(
        {
            "first": (0.2, 0.3),
            "second": ((0.9, 0.6), 1),
            "outflow": lambda x: x[0] * x[1] * ds(2),
        },
        noise=0.005,
    )
    real = system([1.5, 0.6], as_vector([0.7 + 0.2 * cos(pi * X[0]), 0.2]))
    options = {"substeps": 2, "time_degree": 1}
    observer = fg.Observer(problem, sensors, spread=0.3, unknown={rates: 0.5}, **options)
    controller = fg.Controller(problem, 0.3, 0.3, refine="none", grid=fg.Grid(mesh, [0, 0.3]))
    run = fg.closed_loop(
        controller, fg.Plant(real, sensors=sensors, **options), 20, observer=observer
    )
    assert rates.values() == pytest.approx([1.5, 0.6], rel=0.02)
    assert run.steps[-1].state_error < 0.01


def test_sensors_read_the_exact_values_with_the_stated_noise():
    mesh = UnitCubeMesh(2, 2, 2)
    X = SpatialCoordinate(mesh)
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (inner(grad(x), grad(v)) - u * v) * dx,
        tracking,
        initial=X[0] + 2 * X[1] + 4 * X[2],
    )
    places = {"corner": (1, 1, 1), "inside": (0.1, 0.2, 0.3), "face": lambda x: x * ds(1)}
    plant = fg.Plant(problem, refinements=1, sensors=fg.Sensors(places, noise=[0, 0, 0.1]))
    readings = np.array([plant.measure() for _ in range(400)])
    assert readings.mean(axis=0) == pytest.approx([7, 1.7, 3], abs=0.015)
    assert readings.std(axis=0) == pytest.approx([0, 0, 0.1], rel=0.1, abs=1e-12)


@pytest.mark.parametrize(
    ("places", "noise", "message"),
    [
        ({"far": (0.31,)}, 1, "'far'.*outside the domain"),
        ({"flat": (0.1, 0.1)}, 1, "'flat' needs a point with 1 coordinate"),
        ({"other": ((0.1,), 1)}, 1, "'other'.*component below 1"),
        ({"lost": (np.nan,)}, 1, "coordinate of sensor 'lost'"),
        ({"bare": lambda x: x}, 1, "bare"),
        ({}, 1, "at least one"),
        ({"a": 0.1}, [1, 2], "2 entries for 1"),
        ({"a": 0.1}, -1, "noise of 'a'"),
        ({"a": 0.1}, 0, "positive noise"),
    ],
)
def test_bad_sensors(places, noise, message):
    with pytest.raises(fg.InputError, match=message):
        fg.Observer(rod(2e3), fg.Sensors(places, noise=noise), spread=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": 0}, "must be positive"),
        ({"spread": [1, 2]}, "2 entries"),
        ({"unknown": {Constant(1): 1}}, "no reading says anything"),
        ({"unknown": {2e3: 1}}, "a Constant"),
    ],
)
def test_bad_observers(options, message):
    with pytest.raises(fg.InputError, match=message):
        fg.Observer(rod(2e3), SENSORS, **({"spread": 1} | options))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10, [1, 2, 3], [0, 0]), "cannot go back"),
        ((60, [1, 2], [0, 0]), "2 readings for 3"),
        ((60, [1, np.inf, 3], [0, 0]), "reading of 'middle'"),
        ((60, {"top": 1}, [0, 0]), "no sensor 'top'"),
        ((60, [1, 2, 3]), "needs the control"),
        ((60, [1, 2, 3], [0, 0, 0]), "control"),
        ((60, [1, 2, 3], [0, np.nan]), "control"),
    ],
)
def test_a_bad_update_changes_nothing(arguments, message):
    observer, loss = watching()
    before, value = observer.update(30, [60, 60, 60], [0, 0]), float(loss)
    with pytest.raises(fg.InputError, match=message):
        observer.update(*arguments)
    assert (observer.time, float(loss), errornorm(before, observer.state)) == (30, value, 0)
