"""The observer on plants that differ from its model, with real sensors and real clocks."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    FiniteElement,
    Function,
    FunctionSpace,
    IntervalMesh,
    MixedElement,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    as_vector,
    div,
    ds,
    dx,
    grad,
    inner,
    split,
)
from real_rods import drawn, spoilt, watched

import firegoee as fg

EPOCH = 1.8e9
lenient = pytest.mark.filterwarnings("ignore:The readings keep contradicting")


def seeds(quick, count):
    return [s if s in quick else pytest.param(s, marks=pytest.mark.slow) for s in range(count)]


def size(errors):
    return np.sqrt(np.mean(np.square(errors)))


@lenient
@pytest.mark.parametrize("seed", seeds((1, 2), 18))
def test_a_faulty_sensor_is_named_and_does_little_harm(seed):
    log = drawn(seed)
    readings, sensor, first = spoilt(log, seed)
    faulty, without = (
        watched(log, each)
        for each in (readings, np.where(np.arange(4) == sensor, np.nan, readings))
    )
    assert size(faulty.errors[first:]) < 2 * size(without.errors[first:])
    assert faulty.rejected[first:, sensor].any()
    assert without.rejected.sum() < 0.01 * 3 * len(readings)
    if (readings[-15:] == log.readings[-15:]).all():
        assert not faulty.rejected[-1].any()


@pytest.mark.slow
def test_healthy_sensors_are_kept_and_deviations_cover_the_errors():
    logs = [drawn(seed) for seed in range(100, 120)]
    runs = [watched(log, log.readings) for log in logs]
    errors = np.array([run.values - log.truth for run, log in zip(runs, logs, strict=True)])[:, 50:]
    assert np.mean([run.rejected for run in runs]) < 0.01
    assert (np.abs(errors) < 2 * np.array([run.deviations[50:] for run in runs])).mean() > 0.85
    assert np.abs(errors[:, -1] / [log.truth[-1] for log in logs]).max() < 0.25


@pytest.mark.parametrize("jump", [(0.6, 1), (1, 1.5)])
def test_a_jump_of_a_parameter_is_followed_and_blames_no_sensor(jump):
    log = drawn(3, 90, is_exact=True, jump=jump)
    run = watched(log, log.readings)
    assert run.values[72:] == pytest.approx(log.truth[72:], rel=0.05)
    assert run.rejected.mean() < 0.01


@lenient
@pytest.mark.parametrize("seed", seeds((11,), 12))
def test_a_large_change_locks_no_healthy_sensor_out(seed):
    log = drawn(seed, 120, jump=(1, 3))
    run = watched(log, log.readings)
    assert not run.rejected[-10:].all(axis=0).any()
    assert np.median(run.errors[-20:]) < 0.1 * np.ptp(log.states)


@pytest.mark.parametrize("value", [850, 1e300])
def test_a_glitch_of_all_sensors_is_left_out(value):
    log = drawn(4, 40, is_exact=True)
    readings = log.readings.copy()
    readings[30:32] = value
    run = watched(log, readings)
    assert run.rejected[30:32].all() and not run.rejected[33:].any()
    assert run.errors[25:].max() < 2 * log.noise


@lenient
def test_units_their_zero_and_the_clocks_do_not_matter():
    log = drawn(2, 60)
    readings = log.readings.copy()
    readings[40:, 1] = readings[39, 1]
    plain = watched(log, readings)
    other = watched(log, readings, zero=-2e-4, unit=1e-5, start=EPOCH)
    assert (plain.rejected == other.rejected).all() and plain.rejected.any()
    assert other.values == pytest.approx(plain.values, rel=1e-5)
    assert other.errors == pytest.approx(plain.errors, abs=1e-4)


def tank(loss=1, air=0, **control):
    """x' = u - loss (x - air)"""
    return fg.Problem(
        UnitIntervalMesh(2),
        lambda t, x, u, v: (x.dx(0) * v.dx(0) + (loss * (x - air) - u[0]) * v) * dx,
        lambda t, x, u: ((x - 1) ** 2 + 0.01 * u[0] ** 2) * dx,
        control=fg.Actuators(1, **control),
    )


MEAN = fg.Sensors({"mean": lambda x: x * dx}, noise=0.01)


def plain_observer(problem, **settings):
    return fg.Observer(problem, MEAN, **{"spread": 1, "substeps": 4, "time_degree": 1} | settings)


def level(observer):
    return observer.state.dat.data_ro.mean()


def test_an_unknown_crosses_zero_on_a_single_sensors_word():
    air, x = Constant(10), 0.0
    observer = plain_observer(tank(air=air), unknown={air: 4})
    for i in range(1, 40):
        true = 10 if i < 20 else -5
        x = true + (x - true) * np.exp(-0.1)
        observer.update(0.1 * i, [x], [0])
    assert float(air) == pytest.approx(-5, abs=0.05) and observer.rejected == ()


@pytest.mark.parametrize("true", [0.05, 0, -0.2])
@lenient
def test_an_estimate_keeps_its_bounds(true):
    loss, x, estimates = Constant(1), 0.0, []
    observer = plain_observer(tank(loss), unknown={loss: 1}, bounds={loss: (0, None)})
    for i in range(1, 30):
        x += (1 - true * x) * (-np.expm1(-0.2 * true) / true if true else 0.2)
        observer.update(0.2 * i, [x], [1])
        estimates.append(float(loss))
    assert min(estimates) > 0 and estimates[-1] == pytest.approx(max(true, 0), abs=0.01)


def test_a_real_function_may_be_unknown():
    mesh = UnitIntervalMesh(2)
    source = Function(FunctionSpace(mesh, "R", 0), name="source")
    problem = fg.Problem(
        mesh,
        lambda t, x, u, v: (x.dx(0) * v.dx(0) - (source + u[0]) * v) * dx,
        lambda t, x, u: (x**2 + u[0] ** 2) * dx,
        control=fg.Actuators(1),
    )
    source.assign(2)
    plant, controller = fg.Plant(problem, sensors=MEAN), fg.Controller(problem, 1, 0.5, max_dofs=50)
    observer = plain_observer(problem, unknown={source: 3})
    step = fg.closed_loop(controller, plant, 4, observer=observer).steps[-1]
    estimated, deviation, true = step.parameters["source"]
    assert true == 2 and 0 < abs(estimated - 2) < 3 * deviation < 0.1 and float(source) == estimated


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((2, None), "between them"),
        ((1, 1), "lower < upper"),
        (0, "a pair"),
        ((np.nan, 3), "finite"),
    ],
)
def test_bad_bounds(bounds, message):
    loss = Constant(1, name="loss")
    with pytest.raises(fg.InputError, match=f"'loss'.*{message}"):
        plain_observer(tank(loss), unknown={loss: 1}, bounds={loss: bounds})
    with pytest.raises(fg.InputError, match="not in `unknown`"):
        plain_observer(tank(loss), bounds={loss: (0, 2)})


def test_an_input_beyond_its_bounds_is_believed():
    observer = plain_observer(tank(lower=5, upper=6))
    observer.update(0.5, [None], [1])
    assert level(observer) == pytest.approx(1 - np.exp(-0.5), rel=1e-4)


def test_rates_count_from_the_input_that_was_really_applied():
    controller = fg.Controller(tank(max_rate=1, previous=0), 2, 0.25, hold=0.25, max_dofs=100)
    assert controller.step(0, 0).mean() == pytest.approx([0.25])
    assert controller.step(0.25, 0, previous=[0]).mean() == pytest.approx([0.25])
    assert controller.step(0.5, 0).mean() == pytest.approx([0.5])
    with pytest.raises(fg.InputError, match="previous"):
        controller.step(0.75, 0, previous=[np.nan])
    assert controller.step(0.75, 0).mean() == pytest.approx([0.75])


def test_a_previous_input_may_leave_a_single_feasible_one():
    """It is one whole rate step below the bound, and the wall is too hot."""
    problem = fg.Problem(
        IntervalMesh(10, 0.1),
        lambda t, x, u, v: (
            2 * x.dx(0) * v.dx(0) * dx
            - 1e3 * u[0] * v * ds(1)
            + (15 * (x - 300) + 4.5e-8 * (x**4 - 300**4)) * v * ds(2)
        ),
        lambda t, x, u: ((x - 600) ** 2 + u[0] ** 2) * dx,
        capacity=1e6,
        control=fg.Actuators(1, lower=0, upper=15, max_rate=0.05),
    )
    feedback = fg.Controller(problem, 1800, 60, hold=60).step(0, 900, previous=[-3])
    assert feedback.mean() == pytest.approx([0], abs=1e-8)


def test_inputs_are_held_for_late_readings_and_late_steps():
    problem = tank(loss=0, lower=0, upper=0.5)
    controller, observer = fg.Controller(problem, 1, 0.1, max_dofs=60), plain_observer(problem)
    observer.update(0.13, [None], controller.step(0, -9))
    assert level(observer) == pytest.approx(0.5 * 0.13)
    observer.update(0.25, [None], controller.step(0.15, 9))
    assert level(observer) == pytest.approx(0.5 * 0.15)
    with pytest.raises(fg.InputError, match="observer's `start`"):
        plain_observer(problem).update(EPOCH + 0.1, [0], controller.step(EPOCH, 0))


def test_a_long_gap_is_as_accurate_as_the_usual_interval():
    observer = plain_observer(tank(), start=EPOCH, time_degree=0)
    for t in (0.01, 0.02, 0.03, 1):
        observer.update(EPOCH + t, [None], [1])
    assert level(observer) == pytest.approx(1 - np.exp(-1), rel=1e-3)
    observer.reset()
    assert observer.time == EPOCH


@lenient
def test_a_camera_names_its_dead_pixels_and_follows_a_jump():
    source, random = Constant(0), np.random.default_rng(0)
    problem = fg.Problem(
        UnitSquareMesh(4, 4),
        lambda t, x, u, v: (0.1 * inner(grad(x), grad(v)) + (x - source - u[0]) * v) * dx,
        lambda t, x, u: (x**2 + u[0] ** 2) * dx,
        control=fg.Actuators(1),
    )
    pixels = fg.Sensors({f"{i}": random.random(2) for i in range(300)}, noise=0.01)
    observer = fg.Observer(problem, pixels, spread=0.1, unknown={source: 1}, time_degree=1)
    x, dead = 0, range(0, 300, 15)
    for i, true in enumerate([0.5] * 4 + [1.5] * 3, 1):
        x = true + (x - true) * np.exp(-0.1)
        readings = random.normal(x, 0.01, 300)
        readings[dead] = -3
        observer.update(0.1 * i, readings, [0])
    assert observer.rejected == tuple(map(str, dead))
    assert float(source) == pytest.approx(1.5, rel=0.03)


def test_an_algebraic_component_is_consistent_at_the_first_reading():
    """It is twice the other one's mean, so a reading of it says what that is."""
    problem = fg.Problem(
        UnitIntervalMesh(4),
        lambda t, x, u, v: (inner(grad(x), grad(v)) + (x[1] - 2 * x[0]) * v[1] - u[0] * v[0]) * dx,
        lambda t, x, u: (x[0] ** 2 + u[0] ** 2) * dx,
        element=VectorElement("CG", "interval", 1, dim=2),
        capacity=(1, 0),
        initial=(3, None),
        control=fg.Actuators(1),
    )
    sensors = fg.Sensors({"twice": lambda x: x[1] * dx}, noise=1e-3)
    assert fg.Plant(problem, sensors=sensors).measure() == pytest.approx([6], abs=5e-3)
    state = fg.Observer(problem, sensors, spread=1, start=EPOCH).update(EPOCH, [7])
    assert state.dat.data_ro.mean(axis=0) == pytest.approx([3.5, 7], rel=0.01)


def test_a_pressure_is_consistent_at_the_first_reading():
    """A fluid at rest carries its weight."""
    mesh = UnitSquareMesh(2, 2)

    def stokes(t, x, u, v):
        (w, p), (phi, q) = split(x), split(v)
        return (inner(grad(w), grad(phi)) - p * div(phi) + q * div(w) + (1 + u[0]) * phi[1]) * dx

    cell = mesh.ufl_cell()
    problem = fg.Problem(
        mesh,
        stokes,
        lambda t, x, u: (x[0] ** 2 + u[0] ** 2) * dx,
        element=MixedElement([VectorElement("CG", cell, 2), FiniteElement("CG", cell, 1)]),
        capacity=(1, 0),
        dirichlet={"on_boundary": (as_vector([0, 0]), None)},
        control=fg.Actuators(1),
    )
    plant = fg.Plant(problem, sensors=fg.Sensors({"bottom": ((0.5, 0), 2)}, noise=0))
    assert plant.measure() == pytest.approx([0.5])
