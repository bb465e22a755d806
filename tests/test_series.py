"""Tables over time, against the same data written out in UFL."""

import numpy as np
import pytest
from cases import grid_for, rod
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    conditional,
    dx,
    max_value,
    min_value,
)

import firegoee as fg
from firegoee._assembly import kernels

MESH = UnitIntervalMesh(8)
(Z,), P2 = SpatialCoordinate(MESH), FunctionSpace(MESH, "CG", 2)


def ramp(t):
    return max_value(1, min_value(4 * t, 3))


def tracking(target):
    return rod(
        mesh=MESH,
        cost=lambda t, x, u: ((x - target(t)) ** 2 + 0.1 * (1 + target(t) ** 2) * u**2) * dx,
        dirichlet={1: target},
    )


def numbers(problem):
    estimate = fg.estimate(fg.solve(problem, grid_for(problem, 10)), fg.FullCost())
    return pytest.approx([estimate.value, estimate.time_error, estimate.space_error], rel=1e-8)


ROWS = fg.Series(np.array([0.25, 0.75]), np.array([[9, 1], [9, 3]]))
FIELDS = fg.Series([0.25, 0.75], [Function(P2).interpolate(c * Z**2) for c in (1, 3)])
LATER = fg.Series([1.25, 1.75], (1, 3))


@pytest.mark.parametrize(
    ("tabled", "written"),
    [
        (fg.Series([0.25, 0.75], [1, 3]), ramp),
        (lambda t: ROWS(t)[1], ramp),
        (lambda t: LATER(t + Constant(1)), ramp),
        (FIELDS, lambda t: ramp(t) * Z**2),
        # The grid's third point is a little above 0.3.
        (fg.Series([0, 0.3], [1, 2], hold=True), lambda t: conditional(t < 0.3001, 1, 2)),
    ],
    ids=["numbers", "rows", "shifted", "Functions", "held"],
)
def test_a_series_equals_its_formula(tabled, written):
    assert numbers(tracking(tabled)).expected == numbers(tracking(written))


def test_a_new_table_takes_effect_and_compiles_nothing(monkeypatch):
    series = fg.Series([0], [5])
    problem, expected = tracking(series), numbers(tracking(ramp))
    numbers(problem)
    monkeypatch.setattr(kernels, "_generate", None)
    times = np.linspace(0.25, 0.75, 100_000)
    series.assign(times, 4 * times)
    assert numbers(problem).expected == expected


@pytest.mark.parametrize(("hold", "values"), [(False, [1, 1, 2, 3, 3]), (True, [1, 1, 1, 1, 3])])
def test_a_series_serves_plain_code_too(hold, values):
    series = fg.Series([0, 2], [1, 3], hold=hold)
    for kind in (float, Constant):
        assert [float(series(kind(t))) for t in (-1, 0, 1, 2, 3)] == values


def test_resuming_notices_another_table(tmp_path):
    series = fg.Series([0, 1], [1, 2])
    problem = tracking(series)
    loop = fg.Controller(problem, 1, 0.5, max_dofs=80), fg.Plant(problem, substeps=2)
    fg.closed_loop(*loop, 1, output=tmp_path, plots=False)
    assert len(fg.closed_loop(*loop, 2, output=tmp_path, plots=False, resume=True).steps) == 2
    series.assign([0, 1], [1, 3])
    with pytest.raises(fg.StorageError, match="cost changed"):
        fg.closed_loop(*loop, 3, output=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "row 2 has 1 after 2"),
        ([0, 1, 1], [1, 2, 3], "row 2 has 1 after 1"),
        ([0, 1], np.array([1, np.nan]), "Row 1 .* NaN or infinite value"),
        ([np.inf, 1], [1, 2], "Row 0 .* NaN or infinite time"),
        ([0, 1], [1, "2"], "Row 1 .* '2', which is not a number"),
        (np.array(["2026-01-01"], "datetime64[s]"), [1], "Row 0 .* not a number"),
        ([0, 1], [[1, 2], [3]], "Row 1 .* another length"),
        ([0, 1, 2], [1, 2], "row 2 lacks a value"),
        ([0, 1], [Function(P2), 1], "Row 1 .* not a Function"),
        ([], [], "a row or more"),
    ],
)
def test_a_bad_table_is_refused_by_its_row(times, values, message):
    with pytest.raises(fg.InputError, match=message):
        fg.Series(times, values)


def test_a_series_is_over_time_and_keeps_its_shape():
    with pytest.raises(fg.InputError, match="takes t, or an expression of t"):
        rod(cost=lambda t, x, u: (LATER(x) + u**2) * dx)
    with pytest.raises(fg.InputError, match="keeps the shape"):
        ROWS.assign([0], [1])


def integrator(signal):
    """Its state is the integral of the signal, since the control has only a cost."""
    return fg.Problem(
        UnitIntervalMesh(2),
        lambda t, x, u, v: (x.dx(0) * v.dx(0) - (signal(t) + u[0]) * v) * dx,
        lambda t, x, u: u[0] ** 2 * dx,
        control=fg.Actuators(1),
    )


TENTHS = np.arange(21) / 10
SINGLE = TENTHS.astype(np.float32)


@pytest.mark.parametrize(
    ("of_series", "of_grid"),
    [
        (SINGLE, TENTHS),
        (list(SINGLE), TENTHS),
        (np.ma.array(SINGLE), TENTHS),
        (np.arange(21, dtype=np.float32) * np.float32(0.1), TENTHS),
        (TENTHS.astype(np.float16), TENTHS),
        (TENTHS, SINGLE),
        (SINGLE, SINGLE),
    ],
)
def test_times_in_single_precision_take_the_right_rows(of_series, of_grid):
    problem = integrator(fg.Series(of_series, np.arange(21) % 2 == 0, hold=True))
    states = fg.solve(problem, fg.Grid(problem.mesh, of_grid)).states
    assert [x.dat.data_ro[0] for x in states] == pytest.approx(TENTHS[1:11].repeat(2))


@pytest.mark.parametrize(
    ("rows", "kind", "delay", "ramp"),
    [(360, float, 0, 0), (3600, np.float32, 0, 0), (360, float, 7, 0), (90, float, 0, 1e-3)],
)
def test_a_relay_is_integrated_however_often_it_switches(rows, kind, delay, ramp):
    """It is on for a third of the time."""
    numbers = np.arange(-6, rows + 1)
    times, values = (numbers * 3.6 / rows).astype(kind), 1.0 * (numbers % 6 < 2)
    if ramp:
        times, values = np.sort([*times, *times + ramp])[1:], values.repeat(2)[:-1]
    log = fg.Series(times, values, hold=not ramp)
    problem = integrator(lambda t: log(t - Constant(delay / 1000)) / 1.2)
    grid = fg.Grid(problem.mesh, np.linspace(0, 3.6, 5))
    result = fg.adapt(problem, grid, fg.Goal(lambda t, x, u: x * dx, at=3.6))
    assert result.trusted and result.estimate.value == pytest.approx(1, rel=0.01)


def test_more_jumps_than_the_budget_has_room_for_are_not_trusted():
    numbers = np.arange(60_001)
    problem = integrator(fg.Series(numbers / 60_000, numbers % 6 == 2, hold=True))
    grid, goal = fg.Grid(problem.mesh, [0, 0.5, 1]), fg.Goal(lambda t, x, u: x * dx, at=1)
    result = fg.adapt(problem, grid, goal, rtol=0.01, max_dofs=600)
    assert not result.trusted and "data change between" in result.message
