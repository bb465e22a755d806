import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from conftest import child_environment

from firegoee._cli.main import main

ROD = Path(__file__).parent / "data/rod.py"


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def plugin(folder, old="", new="", extra=""):
    path = folder / "mine.py"
    path.write_text(ROD.read_text().replace(old, new) + extra)
    return path


def test_json_is_one_object_whatever_the_plugin_prints(cli, tmp_path):
    noisy = plugin(tmp_path, extra="print('hello')\nimport os\nos.write(1, b'from C')\n")
    done = cli("mpc", noisy, "--steps", 3, "--json")
    summary = json.loads(done.stdout)
    assert done.returncode == 0 and "hello" in done.stderr and "Option left" not in done.stderr
    assert summary["closed_loop_cost"] == pytest.approx(
        sum(step["cost"] for step in summary["steps"])
    )
    for step, start in zip(summary["steps"], (0, 0.5, 1), strict=True):
        assert (step["times"][0], step["times"][-1]) == (start, start + 2)
        assert len(step["dofs"]) == len(step["times"]) - 1 and sum(step["dofs"]) <= 200
        assert step["seconds"] > 0


def test_tables_show_what_json_says():
    cost = json.loads(invoke("mpc", ROD, "--json").stdout)["closed_loop_cost"]
    assert f"Closed-loop cost: {cost:.6g}" in invoke("mpc", ROD).stdout
    summary = json.loads(invoke("solve", ROD, "--tolerance", 0.01, "--json").stdout)
    table = invoke("solve", ROD, "--tolerance", 0.01).stdout
    assert summary["stopped"] == "tolerance" and "Reached the tolerance" in table
    assert f"{summary['value']:.6g}" in table


def test_tables_say_when_an_estimate_is_not_trusted():
    assert "estimate is not trusted" in invoke("solve", ROD, "--max-dofs", 40).stdout
    for options, word in (("--max-dofs", 36), "no"), (("--rtol", 0.1), "yes"):
        rows = invoke("mpc", ROD, "--steps", 1, *options).stdout.splitlines()
        assert "trusted" in rows[0] and word in rows[2].split()


def test_progress_appears_on_a_terminal():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "firegoee", "mpc", ROD]
    environment = child_environment() | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        seen = b""
        with pytest.raises(OSError):  # the terminal closes
            while chunk := os.read(ours, 4096):
                seen += chunk
    assert b"step 4/4" in seen and b"unknowns, error" in seen


def test_help_and_list_do_not_import_firedrake(run_process):
    for command in ("--help", "list"):
        done = run_process("-X", "importtime", "-m", "firegoee", command)
        assert done.returncode == 0 and "firedrake" not in done.stderr
    assert "quasilinear-growing  Quasilinear heat equation" in done.stdout


def test_without_firedrake_the_message_says_how_to_get_it(run_process):
    hidden = "import sys; sys.modules['firedrake'] = None; import firegoee"
    done = run_process("-c", hidden + "; firegoee.Problem")
    assert (
        "ImportError: firegoee needs Firedrake" in done.stderr and "make firedrake" in done.stderr
    )


@pytest.mark.parametrize(
    ("version", "message"), [("2025.10.2", "ImportError: "), ("2027.4.0", "UserWarning: ")]
)
def test_another_firedrake_is_named_at_first_use(run_process, tmp_path, version, message):
    info = tmp_path / f"firedrake-{version}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    done = run_process("-c", "import firegoee; firegoee.Problem", paths=[tmp_path])
    assert (
        f"{message}firegoee supports Firedrake 2026.10, " in done.stderr and version in done.stderr
    )


def test_installed_plugins(tmp_path, monkeypatch):
    plugin(tmp_path)
    info = tmp_path / "mine-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[firegoee.problems]\nmy-rod = mine\nbare = mine:problem\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert "my-rod" in json.loads(invoke("list", "--json").stdout)["problems"]
    assert invoke("solve", "my-rod").stdout.count("max_dofs = 200") == 1
    assert "TruncatedCost(0.5)" in invoke("solve", "bare", "--max-dofs", 100).stdout


def test_check(tmp_path):
    checks = json.loads(invoke("check", "quasilinear", "--json").stdout)["checks"]
    assert float(checks["gradient"].split()[-1]) == pytest.approx(2, abs=0.1)
    assert float(checks["Hessian"].split()[-1]) == pytest.approx(3, abs=0.1)
    assert "is well formed" in invoke("check", ROD).stdout


@pytest.mark.parametrize(
    ("old", "new", "message", "line"),
    [
        (
            "import firegoee as fg",
            "import firegoe as fg",
            "failed to import: ModuleNotFoundError",
            5,
        ),
        ("def cost(t, x, u):", "def cost(t, x, u)", "failed to import: SyntaxError", 12),
        ("0.1 * inner", "kappa * inner", "NameError: name 'kappa'", 9),
        ('"on_boundary"', "9", "boundary tag 9", 16),
        ("problem =", "task =", "defines no `problem`. Add", None),
        ('"max_dofs"', '"dofs"', "`defaults` has 'dofs'", None),
    ],
)
def test_a_faulty_plugin_gets_its_line_and_no_traceback(tmp_path, old, new, message, line):
    result = invoke("check", plugin(tmp_path, old, new))
    assert result.exit_code == 2 and message in result.stderr and "Traceback" not in result.stderr
    assert (f"mine.py, line {line}:" in result.stderr) == (line is not None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "neither a file nor a known problem"),
        (["heat", "--max-dofs", 10], "below the starting grid"),
        (["heat", "--tau", 11], "beyond the horizon"),
        (["heat", "--steps", 0], "steps must be at least 1"),
        (["heat", "--resume"], "needs the run's output folder"),
    ],
)
def test_bad_arguments_exit_with_2(arguments, message):
    result = invoke("mpc", *arguments, "--json")
    assert result.exit_code == 2 and message in json.loads(result.stdout)["error"]


def test_a_solver_failure_exits_with_1(tmp_path):
    result = invoke("mpc", plugin(tmp_path, extra="solver_parameters = {'snes_max_it': 0}"))
    assert result.exit_code == 1 and "did not converge" in result.stderr


def test_saving_and_plotting_an_open_loop_solve(tmp_path):
    assert invoke("solve", ROD, "--output", tmp_path, "--no-plots").exit_code == 0
    assert "already holds a run" in invoke("solve", ROD, "--output", tmp_path).stderr
    files = json.loads(invoke("plot", tmp_path, "--json").stdout)["files"]
    assert sorted(files) == sorted(map(str, (tmp_path / "plots").iterdir())) and len(files) == 5
