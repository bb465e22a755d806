"""Closed loops from sensors, and their records."""

import csv
import json
import runpy
import shutil
import signal
from itertools import product

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import Constant, SpatialCoordinate, dx, ln, norm, pi, sin
from observed import PLACES, SENSORS, rod
from test_results import BREAK

import firegoee as fg
from firegoee.models import unstable

PLUGIN = CHECKOUT / "tests/data/observed_rod.py"


def loop(steps, seed=0, **options):
    found = runpy.run_path(PLUGIN)
    controller = fg.Controller(found["problem"], 2, 0.5, max_dofs=200)
    plant = fg.Plant(found["plant"], refinements=1, substeps=4, sensors=found["sensors"], seed=seed)
    return fg.closed_loop(controller, plant, steps, observer=found["observer"], **options)


def test_a_wrong_model_leaves_no_offset():
    last = loop(12).steps[-1]
    # The steady optimum of (x - 1)² + 0.01 u² under u = 2x.
    assert last.readings["mean"].true == pytest.approx(1 / 1.04, abs=0.015)
    assert last.parameters["loss"].estimated == pytest.approx(2, rel=0.02)


def test_the_plant_keeps_a_constant_that_the_observer_assigns():
    def run(shared):
        loss = Constant(3e3)
        model = rod(loss)
        plant = fg.Plant(rod(loss if shared else 3e3, initial=60), sensors=SENSORS, substeps=3)
        observer = fg.Observer(model, SENSORS, spread=50, unknown={loss: 1e3}, substeps=3)
        controller = fg.Controller(model, 300, 30, refine="none")
        found = fg.closed_loop(controller, plant, 4, observer=observer)
        assert abs(float(loss) - 3e3) > 1
        return found

    shared = run(True)
    assert shared.cost == pytest.approx(run(False).cost, rel=1e-10)
    assert shared.steps[-1].parameters["parameter 0"].true == 3e3


def test_the_unstable_problem_stays_bounded_from_a_wrong_guess():
    X = SpatialCoordinate(unstable.mesh)
    start = sin(pi * X[1]) * (3 * sin(pi * X[0] / 3) - 2 * sin(pi * X[0]))
    real = fg.Problem(
        unstable.mesh, unstable.dynamics, unstable.cost, dirichlet={"on_boundary": 0}, initial=start
    )
    places = product(np.linspace(0.2, 2.8, 8), (0.3, 0.7))
    sensors = fg.Sensors({f"{x:.1f}, {y}": (x, y) for x, y in places}, noise=0.1)
    observer = fg.Observer(unstable.problem, sensors, spread=2, refinements=3, substeps=10)
    plant = fg.Plant(real, refinements=4, substeps=10, sensors=sensors)
    controller = fg.Controller(unstable.problem, 3, 0.25, time_degree=1, max_dofs=3000)
    run = fg.closed_loop(controller, plant, 16, observer=observer)
    # Left alone, the state would grow by exp(2.9 * 4) = 1e5. The target's norm is 2.8.
    assert max(norm(step.state) for step in run.steps[4:]) < 2.8
    assert run.steps[-1].state_error < 0.18  # a tenth of the first guess's


def test_the_records_read_back_and_are_plotted(tmp_path):
    run = loop(3, output=tmp_path)
    saved = fg.load(tmp_path)
    assert saved.steps == run.steps
    assert norm(saved.steps[-1].estimate) == norm(run.steps[-1].estimate) > 0.9
    with (tmp_path / "summary.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert all(name[0].isalpha() for name in rows[0])
    measured = [step.readings["=end"].measured for step in run.steps]
    assert [float(row["measured: =end"]) for row in rows] == measured
    assert fg.plots.observer(saved).axes[0].lines[1].get_ydata().tolist() == measured
    assert (tmp_path / "plots/observer.png").exists()


def test_resuming_needs_the_same_noise(tmp_path):
    first = loop(1, output=tmp_path, plots=False)
    assert loop(1, seed=1).cost != first.cost
    with pytest.raises(fg.StorageError, match="seed"):
        loop(2, seed=1, output=tmp_path, resume=True)


def test_a_killed_run_resumes_to_the_unbroken_cost(run_process, cli, tmp_path):
    command = ("mpc", PLUGIN, "--steps", 6, "--json", "--no-plots")
    unbroken = json.loads(cli(*command).stdout)
    command += ("--output", "run", "--resume")
    assert run_process("-c", BREAK, "SIGKILL", 30, *command).returncode == -signal.SIGKILL
    assert 0 < len(fg.load(tmp_path / "run").steps) < 6
    resumed = json.loads(cli(*command).stdout)
    assert resumed["closed_loop_cost"] == pytest.approx(unbroken["closed_loop_cost"], rel=1e-10)
    estimates = [run["steps"][-1]["parameters"]["loss"] for run in (resumed, unbroken)]
    for part in ("estimated", "deviation"):
        assert estimates[0][part] == pytest.approx(estimates[1][part], rel=1e-8)


def test_a_run_in_format_2_resumes_with_its_observer(tmp_path):
    folder = shutil.copytree(CHECKOUT / "tests/data/format-2-observed", tmp_path / "old")
    run, old = (
        loop(12, output=folder, resume=True, plots=False),
        fg.load(CHECKOUT / "tests/data/format-2-observed"),
    )
    assert run.steps[:2] == old.steps and norm(old.steps[1].estimate) > 0.5
    assert run.steps[2].parameters["loss"].deviation < 0.1  # a tenth of the first
    assert run.steps[-1].parameters["loss"].estimated == pytest.approx(2, rel=0.03)


def test_names_do_not_collide_and_json_has_no_nan(tmp_path):
    loss = Constant(3e3, name="left")
    problem, lost = rod(loss), {"lost": lambda x: ln(-x) * dx}
    sensors = fg.Sensors(PLACES | lost, noise=0.5)
    observer = fg.Observer(problem, sensors, spread=1, unknown={loss: 1e3}, substeps=2)
    controller, plant = (
        fg.Controller(problem, 300, 30, max_dofs=400),
        fg.Plant(problem, sensors=sensors, substeps=2),
    )
    (step,) = fg.closed_loop(
        controller, plant, 1, observer=observer, output=tmp_path, plots=False
    ).steps
    with (tmp_path / "summary.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["true: left"]) == step.readings["left"].true
    assert float(row["true: left (parameter)"]) == 3e3 and row["rejected: left"] == "False"
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["steps"][0]["readings"]["lost"]["true"] is None
    assert np.isnan(fg.load(tmp_path).steps[0].readings["lost"].true)


def test_the_plant_needs_the_observers_sensors():
    problem = rod(2e3)
    observer = fg.Observer(problem, SENSORS, spread=1)
    with pytest.raises(fg.InputError, match="left, middle, right"):
        fg.closed_loop(fg.Controller(problem, 300, 30), fg.Plant(problem), 1, observer=observer)
