"""Seeded rods that differ from their model as real ones do, with sensors that fail as real ones do.

The truth is a P1 rod in plain NumPy, exact in time.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from firedrake import Constant, IntervalMesh, ds, dx
from scipy.linalg import eigh

import firegoee as fg

CELLS, LENGTH, AIR, PARTS = 12, 0.2, 20, 8
NODES, NAMES = np.linspace(0, LENGTH, CELLS + 1), "abcd"
FAULTS = "spikes", "stuck", "loose", "dropout", "step", "drift"


class Log(NamedTuple):
    """`truth` has the conductivity and the loss at each reading, and `guess` the first ones."""

    times: np.ndarray
    inputs: np.ndarray
    states: np.ndarray
    readings: np.ndarray
    truth: np.ndarray
    guess: np.ndarray
    capacity: float
    power: float
    places: np.ndarray
    noise: float


@cache
def _modes():
    beside, h = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1), LENGTH / CELLS
    own = np.diag(beside.sum(axis=1))
    mass = h / 6 * (2 * own + beside)
    rates, modes = eigh((own - beside) / h, mass)
    return rates, modes, modes.T @ mass


def drawn(seed, count=150, is_exact=False, jump=(1, 1)):
    """Each imperfection is there in three of five. The parameters `jump` after two thirds."""
    random, (rates, modes, inverse) = np.random.default_rng(seed), _modes()
    between = random.uniform

    def sometimes(low, high):
        return between(low, high) * (random.random() < 0.6) * (not is_exact)

    true, capacity = np.array([between(40, 200), between(1500, 5000)]), between(2.4e6, 3.8e6)
    interval, noise = capacity * LENGTH**2 / true[0] / between(30, 120), between(0.05, 0.3)
    places = (np.arange(4) + between(0.15, 0.85, 4)) / 4 * LENGTH
    power = between(20, 50) * true[1] * LENGTH / (1 + 0.15 * true[1] * LENGTH**2 / true[0])
    offsets, quantum = sometimes(1, 3) * noise * random.normal(size=4), sometimes(1, 3) * noise
    lags, earliness = [sometimes(0.3, 2), sometimes(0.3, 1.5)], sometimes(-0.5, 0.5)
    draught = sometimes(0.03, 0.15) * np.sin(between(0, 6) + np.arange(count) / between(5, 16))
    levels = np.where(np.arange(count) % 2, between(0, 0.4, count), between(0.6, 1, count))
    inputs = levels.repeat(random.integers(12, 40))[:count]
    truth = true * np.where(np.arange(count)[:, None] < 2 * count // 3, 1, jump)
    truth[:, 1] *= 1 + draught

    x, heater, states, readings = np.full(CELLS + 1, random.normal()), 0.0, [], []
    sensed, shares = np.interp(places, NODES, x), 1 - np.exp(-1 / (PARTS * np.add(lags, 1e-9)))
    for i, (k, h) in enumerate(truth):
        for moment in i + earliness + (np.arange(PARTS) + 0.5) / PARTS:
            heater += shares[0] * (inputs[int(np.clip(moment, 0, count - 1))] - heater)
            steady = modes[0] * power * heater / (k * rates + h)
            decay = np.exp(-(k * rates + h) * interval / PARTS / capacity)
            x = modes @ (steady + decay * (inverse @ x - steady))
            sensed += shares[1] * (np.interp(places, NODES, x) - sensed)
        reading = AIR + sensed + offsets + random.normal(0, noise * (0.6 if quantum else 1), 4)
        states.append(AIR + x)
        readings.append(np.round(reading / quantum) * quantum if quantum else reading)
    times, guess = interval * np.arange(1, count + 1), true * between(0.7, 1.4, 2)
    arrays = inputs, np.array(states), np.array(readings), truth, guess
    return Log(times, *arrays, capacity, power, places, noise)


def spoilt(log, seed):
    """The readings with one sensor's fault, that sensor, and the fault's first row."""
    random, readings = np.random.default_rng([seed, 1]), log.readings.copy()
    sensor, first, sign = random.integers(4), random.integers(30, 100), random.choice([-1, 1])
    column, rows = readings[first:, sensor], np.arange(len(readings) - first)
    match FAULTS[seed % len(FAULTS)]:
        case "spikes":
            column[[0, *random.choice(rows, 5)]] += sign * random.uniform(5, 60, 6)
        case "stuck":
            column[:] = readings[first - 1, sensor]
        case "loose":
            lost = random.uniform(0.4, 1) * (1 - np.exp(-(rows + 1) / random.uniform(2, 15)))
            column -= lost * (column - AIR)
        case "dropout":
            column[:30] = random.choice([0, -127, 85])
        case "step":
            column[:30] += sign * random.uniform(4, 10)
        case "drift":
            column += sign * rows * log.noise * random.uniform(0.5, 1)
    return readings, sensor, first


class Watched(NamedTuple):
    """With a row for each update. `errors` is the root mean square of the state's."""

    errors: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    rejected: np.ndarray


@cache
def _mesh():
    return IntervalMesh(CELLS, LENGTH)


def observer_for(log, zero=0.0, unit=1.0, **settings):
    """With its unknowns. It takes temperatures x as `zero + unit * x`."""
    k, h = map(Constant, log.guess)
    air, power = Constant(zero + unit * AIR), Constant(unit * log.power)
    problem = fg.Problem(
        _mesh(),
        lambda t, x, u, v: (
            (k * x.dx(0) * v.dx(0) + h * (x - air) * v) * dx - power * u[0] * v * ds(1)
        ),
        lambda t, x, u: ((x - air - 10) ** 2 + u[0] ** 2) * dx,
        capacity=Constant(log.capacity),
        initial=air,
        control=fg.Actuators(1, lower=0, upper=1),
    )
    sensors = fg.Sensors(dict(zip(NAMES, log.places, strict=True)), noise=unit * log.noise)
    settings = {"spread": 2 * unit, "substeps": 2, "time_degree": 1} | settings
    unknown = {k: 0.35 * log.guess[0], h: 0.35 * log.guess[1]}
    return fg.Observer(problem, sensors, unknown=unknown, **settings), unknown


def watched(log, readings, zero=0.0, unit=1.0, start=0.0):
    (observer, unknown), rows = observer_for(log, zero, unit, start=start), []
    order = np.argsort(observer.mesh.coordinates.dat.data_ro.ravel())
    for t, u, true, row in zip(log.times, log.inputs, log.states, readings, strict=True):
        state = observer.update(start + t, zero + unit * row, [u]).dat.data_ro[order]
        rows.append(
            (
                np.sqrt(np.mean(((state - zero) / unit - true) ** 2)),
                list(map(float, unknown)),
                list(observer.deviations.values()),
                [name in observer.rejected for name in NAMES],
            )
        )
    return Watched(*map(np.array, zip(*rows, strict=True)))
