"""The manual's code runs, and prints what the manual says. `make docs` checks its links."""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from conftest import CHECKOUT
from manual import BLOCK, blocks, commands, run
from test_cli import invoke

from firegoee._cli.plugins import ENTRY_POINTS

DOCS, README = CHECKOUT / "docs", CHECKOUT / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
PLUGINS = {"cli": ("plugins", "rod.py"), "fitting": ("fitting", "bar.py")}
TESTED_BELOW = {"README", "tutorial", "live", "format"}
SLOW = {"cli", "controller", "fitting", "install", "modelling", "parts", "sensors"}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES
        if page.stem not in TESTED_BELOW and (blocks(page, "python") or commands(page))
    ],
)
def test_page(page):
    run(page)
    if page.stem in PLUGINS:
        source, name = PLUGINS[page.stem]
        Path(name).write_text(blocks(DOCS / f"{source}.md", "python")[0][0])
    for program, *arguments in commands(page):
        assert program == "firegoee" and invoke(*arguments).exit_code == 0, arguments


def test_readme():
    # Doing nothing costs 2 * 0.5 * 100 * π / 40.
    assert 0 < run(README)["run"].cost < 0.1 * 7.85
    for command in commands(README):  # one of them runs this test, so they are only expanded
        subprocess.run([*command, "--dry-run"], cwd=CHECKOUT, check=True)


@pytest.mark.slow
def test_tutorial():
    found = run(DOCS / "tutorial.md")
    coarse, fine = found["error"], found["result"].estimate
    assert fine.value + fine.error - coarse.value == pytest.approx(coarse.error, rel=0.4)
    assert found["kept"].steps[-1].margins["temperature"] == pytest.approx(0, abs=0.02)
    assert found["observed"].steps[-1].parameters["source"].estimated == pytest.approx(
        0.1, abs=0.01
    )


def test_a_real_process():
    first, restarted = (run(DOCS / "live.md") for _ in range(2))
    assert first["observer"].rejected == ("middle",)
    assert first["power"] == pytest.approx([20])  # two steps at the rate limit
    assert restarted["observer"].time == pytest.approx(first["observer"].time + 10.203, abs=1e-3)


def test_format(tmp_path):
    (tmp_path / "run").symlink_to(CHECKOUT / "tests/data/format-1")
    found = run(DOCS / "format.md")
    assert found["state"].shape == found["points"].shape == (33, 1)


def test_the_entry_point_is_in_the_group_that_is_read():
    ((code, _),) = blocks(DOCS / "plugins.md", "toml")
    (group,) = tomllib.loads(code)["project"]["entry-points"]
    assert group == ENTRY_POINTS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_code_escapes_these_tests(page):
    text = page.read_text("utf-8")
    languages = {language for language, *_ in BLOCK.findall(text)}
    assert languages <= {"python", "sh", "toml", "text", "{toctree}"}
    assert not re.search(r"\n\n    \S|^```", BLOCK.sub("", text), re.MULTILINE)


def test_every_demo_is_in_the_gallery():
    demos = {path.name for path in (CHECKOUT / "demos").glob("*.py")} - {"run_all.py"}
    assert (
        set(re.findall(r"\.\./demos/(\w+\.py)", (DOCS / "gallery.md").read_text("utf-8"))) == demos
    )


def test_every_option_is_documented():
    options = set(re.findall(r"--[a-z-]+", invoke("mpc", "--help").stdout)) - {"--help", "--plots"}
    assert options <= set(re.findall(r"--[a-z-]+", (DOCS / "cli.md").read_text("utf-8")))


def test_the_readmes_links():
    for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", README.read_text("utf-8")):
        assert (CHECKOUT / name).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (CHECKOUT / name).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", t).lower().replace(" ", "-") for t in titles]
