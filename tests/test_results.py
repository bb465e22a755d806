import csv
import json
import runpy
import shutil
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from cases import rod
from firedrake import Constant, UnitCubeMesh, UnitIntervalMesh, UnitSquareMesh, assemble, dx, norm
from PIL import Image
from test_cli import invoke
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firegoee as fg

DATA = Path(__file__).parent / "data"


def run_rod(steps=3, problem=None, max_dofs=200, substeps=4, **options):
    problem = problem or runpy.run_path(DATA / "rod.py")["problem"]
    controller = fg.Controller(problem, 2, 0.5, max_dofs=max_dofs)
    plant = fg.Plant(problem, refinements=1, substeps=substeps)
    return fg.closed_loop(controller, plant, steps, **{"plots": False} | options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return run_rod(output=folder, plots=True), folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "copy")


def test_a_run_reads_back(saved):
    run, loaded = saved[0], fg.load(saved[1])
    assert loaded.steps == run.steps and loaded.settings["max_dofs"] == 200
    assert (loaded.steps[1].state.dat.data_ro == run.steps[1].state.dat.data_ro).all()
    with (saved[1] / "summary.csv").open() as table:
        assert [float(row["cost"]) for row in csv.DictReader(table)] == [s.cost for s in run.steps]
    assert json.loads((saved[1] / "summary.json").read_text())["closed_loop_cost"] == run.cost
    with Image.open(saved[1] / "plots/animation.gif") as animation:
        assert animation.n_frames == 12


def assert_costs_follow_from_the_fields(run):
    def running(t, x, u):
        return assemble(0.5 * ((x - 1 - Constant(t)) ** 2 + 1e-2 * u**2) * dx)

    for i, step in enumerate(run.steps):
        assert sum(0.125 * running(*substep) for substep in run.substeps(i)) == pytest.approx(
            step.cost
        )
        plan = run.plan(i)
        applied = zip(np.diff(plan.times), plan.times[1:], plan.states, plan.controls, strict=True)
        assert sum(
            k * running(t, x, u) for k, t, x, u in applied if t <= step.end
        ) == pytest.approx(step.value)
        assert [mesh.num_vertices() for mesh in plan.meshes] == step.dofs
        assert sum(cells.dat.data_ro.sum() for cells in plan.cell_indicators) == pytest.approx(
            step.space_error
        )


def test_saved_fields_give_the_saved_costs(saved):
    assert_costs_follow_from_the_fields(fg.load(saved[1]))


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3"])
def test_a_run_in_each_format_opens(name):
    run = fg.load(DATA / name)
    assert run.cost == json.loads((DATA / name / "summary.json").read_text())["closed_loop_cost"]
    assert len(run.steps) == 2
    assert_costs_follow_from_the_fields(run)


@pytest.mark.parametrize(
    ("name", "marking"),
    [("format-1", "paper"), *((f"format-{number}", "predictive") for number in (1, 2, 3))],
)
def test_a_run_in_each_format_resumes(name, marking, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "old")
    command = "mpc", DATA / "rod.py", "--max-dofs", 100, "--marking", marking, "--no-plots"
    for steps in (3, 4):
        assert invoke(*command, "--steps", steps, "--output", folder, "--resume").exit_code == 0
    run = fg.load(folder)
    assert run.steps[:2] == fg.load(DATA / name).steps
    assert (run.steps[0].trusted is None) == (name == "format-1")
    assert_costs_follow_from_the_fields(run)
    unbroken = json.loads(invoke(*command, "--json").stdout)["closed_loop_cost"]
    assert run.cost == pytest.approx(unbroken, rel=0.01)


@pytest.mark.parametrize(
    "mesh", [UnitIntervalMesh(4), UnitSquareMesh(2, 2), UnitCubeMesh(2, 2, 2)], ids="123"
)
def test_paraview_files_load_in_vtk(mesh, tmp_path):
    run_rod(2, rod(mesh=mesh), max_dofs=12 * mesh.num_vertices(), output=tmp_path)
    run, folder = fg.load(tmp_path), tmp_path / "paraview"
    plan = run.plan(1)
    last = int(np.searchsorted(plan.times, 1.0)) - 1
    expected = {
        "plant": dict(zip(("state", "control"), run.substeps(1)[-1][1:], strict=True)),
        "controller": {
            "state": plan.states[last],
            "control": plan.controls[last],
            "space_indicator": plan.cell_indicators[last],
        },
    }
    for series, functions in expected.items():
        frames = ElementTree.parse(folder / f"{series}.pvd").findall(".//DataSet")
        times = [float(frame.get("timestep")) for frame in frames]
        assert times == sorted(set(times)) and times[-1] == 1.0
        reader, integral = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
        reader.SetFileName(str(folder / frames[-1].get("file")))
        integral.SetInputConnection(reader.GetOutputPort())
        integral.Update()
        for name, function in functions.items():
            part = "GetCellData" if "indicator" in name else "GetPointData"
            values, total = (
                vtk_to_numpy(getattr(s.GetOutput(), part)().GetArray(name))
                for s in (reader, integral)
            )
            assert (np.sort(values) == np.sort(function.dat.data_ro)).all()
            assert total[0] == pytest.approx(assemble(function * dx), rel=1e-10)


def test_a_run_is_not_overwritten_unasked(folder):
    mine = [folder / name for name in ("notes.txt", "paraview/mine.pvd", "steps/2024_notes.h5")]
    for file in mine:
        file.write_text("mine")
    with pytest.raises(fg.StorageError, match="already holds a run"):
        run_rod(output=folder)
    assert len(fg.load(folder).steps) == 3
    run_rod(1, output=folder, overwrite=True)
    assert len(fg.load(folder).steps) == len(list(folder.glob("steps/????.h5"))) == 1
    assert all(file.read_text() == "mine" for file in mine)


BREAK = """
import errno, os, runpy, signal, sys
import firegoee as fg
how, remaining, sync = sys.argv[1], int(sys.argv[2]), os.fsync

def breaking(descriptor):
    global remaining
    remaining -= 1
    if remaining == 0:
        os.ftruncate(descriptor, 10)
        if how == "ENOSPC":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        signal.raise_signal(getattr(signal, how))
    sync(descriptor)

signal.signal(signal.SIGINT, signal.default_int_handler)
os.fsync = breaking
sys.argv[1:] = sys.argv[3:]
runpy.run_module("firegoee", run_name="__main__")
"""


@pytest.mark.slow
def test_a_run_broken_again_and_again_ends_like_an_unbroken_one(run_process, cli, tmp_path):
    command = ("mpc", DATA / "rod.py", "--steps", 5, "--json", "--no-plots")
    unbroken = json.loads(cli(*command).stdout)
    command += ("--output", "run", "--resume")
    finished = []
    # The count of files written puts the breaks in a summary, a step file and a ParaView frame.
    for how, files, code in [
        ("SIGKILL", 1, -signal.SIGKILL),
        ("SIGKILL", 3, -signal.SIGKILL),
        ("SIGKILL", 14, -signal.SIGKILL),
        ("ENOSPC", 22, 2),
        ("SIGINT", 19, 130),
    ]:
        assert run_process("-c", BREAK, how, files, *command).returncode == code
        finished.append(len(fg.load(tmp_path / "run").steps) if files > 1 else 0)
    assert 0 < finished[-1] < 5 and len(set(finished)) > 2
    resumed = json.loads(cli(*command).stdout)
    assert resumed["closed_loop_cost"] == pytest.approx(unbroken["closed_loop_cost"], rel=1e-10)
    assert [step["dofs"] for step in resumed["steps"]] == [
        step["dofs"] for step in unbroken["steps"]
    ]


def test_resuming_extends_a_run(folder):
    assert run_rod(5, output=folder, resume=True).cost == pytest.approx(run_rod(5).cost, rel=1e-10)


def test_resuming_keeps_what_the_risks_have_refined(tmp_path):
    problem = rod(control=fg.Distributed(upper=2))
    run_rod(1, problem, output=tmp_path)
    resumed, unbroken = run_rod(3, problem, output=tmp_path, resume=True), run_rod(3, problem)
    assert [step.dofs for step in resumed.steps] == [step.dofs for step in unbroken.steps]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_dofs": 300}, "max_dofs was 200, not 300"),
        ({"substeps": 5}, "plant substeps was 4, not 5"),
        ({"problem": rod()}, "the problem's cost changed"),
        ({"steps": 2}, "already has 3 steps"),
    ],
)
def test_resuming_refuses_other_settings(folder, changes, message):
    with pytest.raises(fg.StorageError, match=message):
        run_rod(output=folder, resume=True, **changes)


def test_resuming_notices_a_changed_constant(tmp_path):
    level = Constant(0)
    problem = rod(dirichlet={1: level})
    run_rod(1, problem, output=tmp_path)
    level.assign(1)
    with pytest.raises(fg.StorageError, match="Dirichlet data changed"):
        run_rod(2, problem, output=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("steps/0001.h5", lambda data: data[:-100], "0001.h5 is damaged"),
        (
            "steps/0002.h5",
            lambda data: data[:3000] + bytes([data[3000] ^ 1]) + data[3001:],
            "0002.h5 is damaged",
        ),
        ("summary.json", lambda data: data[:50], "summary.json is damaged"),
        (
            "summary.json",
            lambda data: data.replace(b'"format": 3', b'"format": 4'),
            "newer .* Upgrade",
        ),
    ],
)
def test_damage_is_reported(folder, file, change, message):
    (folder / file).write_bytes(change((folder / file).read_bytes()))
    with pytest.raises(fg.StorageError, match=message):
        fg.load(folder)
    with pytest.raises(fg.StorageError, match=message):
        run_rod(output=folder, resume=True)


def test_plots_show_the_results_numbers(saved):
    problem = rod(mesh=UnitSquareMesh(3, 3))
    result = fg.adapt(
        problem, fg.Grid(problem.mesh, [0, 1, 2]), fg.TruncatedCost(0.5), max_dofs=300
    )
    solution, estimate = result.solution, result.estimate

    def drawn(figure, panel=0):
        axes = figure.axes[panel]
        return axes.patches[0].get_data().values if axes.patches else axes.lines[0].get_ydata()

    assert drawn(fg.plots.norms(result), 1) == pytest.approx([norm(u) for u in solution.controls])
    assert drawn(fg.plots.secondary(estimate)) == pytest.approx(
        [norm(v) for v in estimate.secondary.states]
    )
    assert drawn(fg.plots.indicators(estimate), 1) == pytest.approx(abs(estimate.space_indicators))
    assert drawn(fg.plots.unknowns(solution.grid)) == pytest.approx(solution.grid.interval_dofs)
    assert drawn(fg.plots.convergence(result))[-1] == abs(estimate.time_error)
    assert drawn(fg.plots.closed_loop(saved[0])).sum() == pytest.approx(saved[0].cost)
    assert drawn(fg.plots.costs({"one": [saved[0]]})) == [saved[0].cost]
    colours = fg.plots.snapshots(result, [0.5]).axes[1].collections[0].get_array()
    assert (
        colours.max() == solution.states[list(solution.grid.times).index(0.5) - 1].dat.data_ro.max()
    )
