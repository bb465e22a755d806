"""Every demo at its quick size. The plugin demos assert their own numbers too."""

import runpy
import sys

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import Constant, assemble, dx, norm
from scipy.optimize import brentq
from scipy.special import erf, erfc

import firegoee as fg


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", "--quick"])
    monkeypatch.syspath_prepend(CHECKOUT / "demos/paper")
    return lambda name: runpy.run_path(str(CHECKOUT / f"demos/{name}.py"), run_name="__main__")


def within_tau(result, tau):
    """The time points and the unknowns that the grid has on [0, tau]."""
    grid = result.solution.grid
    applied = grid.times[1:] <= tau
    return applied.sum(), grid.interval_dofs[applied].sum()


def test_secondary_variables(demo):
    found = demo("paper/secondary_variables")
    for alpha, estimate in found["estimates"].items():
        published = found["PUBLISHED"]["secondary"][alpha]["v"][1]
        assert norm(estimate.secondary.states[1]) == pytest.approx(published[1], rel=1e-4)
        assert norm(estimate.secondary.states[-1]) < 1e-8


def test_time_grids(demo):
    results = demo("paper/time_grids")["results"]
    for name, tau in (("unstable", 0.5), ("quasilinear", 1)):
        truncated, full = (within_tau(result, tau)[0] for result in results[name].values())
        assert truncated >= 7 and truncated > full


def test_space_grids(demo):
    found = demo("paper/space_grids")
    truncated, full = (
        abs(e.space_indicators) for e in found["indicators"]["quasilinear-growing"].values()
    )
    assert truncated[-1] < 0.01 * truncated.max() and full[-1] > 1000 * full[0]
    (result,) = found["results"]["quasilinear-growing", "full"].values()
    assert within_tau(result, 1) == (2, 2 * 33)


def test_meshes_and_states(demo):
    results = demo("paper/meshes_and_states")["results"]
    assert results["heat", "truncated"].solution.grid.interval_dofs[:2].sum() > 2 * 33 + 30
    dofs = results["quasilinear-growing", "full"].solution.grid.interval_dofs
    assert dofs[:16].max() < dofs[-1] == dofs.max()


def test_space_time_grid(demo):
    truncated, full = demo("paper/space_time_grid")["results"].values()
    assert within_tau(truncated, 0.5)[1] > 1500 and within_tau(full, 0.5)[1] < 700


def test_closed_loop_costs(demo):
    truncated, full = demo("paper/closed_loop_costs")["runs"]["growing space"].values()
    # As in the paper, refining for the full cost does nothing for the feedback.
    assert full[1].cost == pytest.approx(full[0].cost, rel=1e-6)
    assert truncated[1].cost < 0.8 * full[1].cost


@pytest.mark.slow
def test_heated_part(demo):
    found = demo("heated_part")
    powers = np.array(found["heaters"])
    assert powers.min() >= 0 and powers.max() <= 60 and powers.sum(axis=0).max() <= 130 + 1e-4
    assert np.abs(np.diff(powers, prepend=0)).max() <= 2 * 20
    assert float(found["draught"]) == pytest.approx(18, rel=0.03)

    part, knowing = found["RealPart"](), found["bracket"](Constant(18), initial=24)
    controller = fg.Controller(knowing, 200, 20, hold=20, time_degree=1, max_dofs=4000)
    for t in range(0, 600, 20):
        part.heat(controller.step(t, part.temperature).mean(), 20)
    assert found["part"].cost == pytest.approx(part.cost, rel=0.1)


@pytest.mark.slow
def test_fitzhugh_nagumo(demo):
    found = demo("fitzhugh_nagumo")
    assert found["excited"] < 1e-3 * found["excited_untreated"]


def test_burgers(demo):
    assert max(demo("burgers")["misses"]) < 0.01


@pytest.mark.slow
def test_cooled_block(demo):
    found = demo("cooled_block")
    assert found["with_control"] < 0.3 * found["without"]


@pytest.mark.slow
def test_navier_stokes(demo):
    found = demo("navier_stokes")
    assert found["with_control"] < 0.05 * found["without"]
    assert assemble(found["calmed"].state[2] * dx) == pytest.approx(0, abs=1e-10)


@pytest.mark.slow
def test_cahn_hilliard(demo):
    assert demo("cahn_hilliard")["gained"] == pytest.approx(0.4, abs=1e-3)


@pytest.mark.slow
def test_cooling_steel(demo):
    """Neumann's solution: the shell is 2 z sqrt(diffusivity t) thick."""
    solid, liquid, diffusivity = 700 * 380 / 2.7e5, 700 * 60 / 2.7e5, 30 / (7400 * 700)
    z = brentq(lambda z: solid / erf(z) - liquid / erfc(z) - z * np.exp(z**2) * np.pi**0.5, 0.1, 1)
    flux = 30 * 380 / (erf(z) * np.sqrt(np.pi * diffusivity * 60))
    assert flux / 1070 == pytest.approx(564, abs=1)
    assert demo("cooling_steel")["spray"] == pytest.approx(564, rel=0.05)


def test_drum(demo):
    found = demo("drum")
    assert found["run"].cost == pytest.approx(found["best"], rel=0.02)


@pytest.mark.slow
def test_hyperthermia(demo):
    found = demo("hyperthermia")
    powers = np.array([step.control for step in found["run"].steps])
    assert 41.95 < found["hottest"] < 42.05
    assert powers.min() >= 0 and powers.max() <= 2e5 and powers.sum(axis=1).max() <= 4.5e5 + 1e-3
    assert np.abs(np.diff(powers, axis=0, prepend=0)).max() <= 1500 * 60


@pytest.mark.slow
def test_tubular_reactor(demo):
    assert demo("tubular_reactor")["temperatures"].max() == pytest.approx(400, abs=0.5)


@pytest.mark.slow
def test_live_service(demo):
    found = demo("live_service")
    assert found["rejected"][found["readings"][1] == 85].all() and found["rejected"].mean() < 0.3
    assert found["losses"][17] == pytest.approx(7e5, rel=0.1)  # it was not forgotten


@pytest.mark.slow
def test_fast_charge(demo):
    steps = demo("fast_charge")["run"].steps
    ampere_hours = sum(step.control[0] * (step.end - step.start) for step in steps) / 3600
    assert ampere_hours == pytest.approx(0.65 * 5.83, rel=0.01)  # the anode holds 5.83 Ah
    assert steps[-1].end == 1500 and steps[-1].control < 0.6 * steps[0].control


@pytest.mark.slow
def test_heavy_room(demo):
    steps = demo("heavy_room")["run"].steps
    assert steps[4].ranges["air"].most > 23 and all(step.trusted for step in steps)


@pytest.mark.slow
def test_step_test(demo):
    found = demo("step_test")
    assert list(found["result"].values.values()) == pytest.approx([110, 4000, 0.8], rel=0.03)
    assert abs(found["after"] - 40) < 0.1 < 1 < abs(found["before"] - 40)


@pytest.mark.slow
def test_heater_design(demo):
    """No neighbouring design is better."""
    found = demo("heater_design")
    place, power, best = found["place"], found["power"], list(map(float, found["best"]))
    least = found["last"].cost + 0.01 * best[1]
    for change in (*np.diag([0.01, 0.1]), *np.diag([-0.01, -0.1])):
        place.assign(best[0] + change[0]), power.assign(best[1] + change[1])
        assert fg.solve(found["problem"], found["grid"]).cost + 0.01 * float(power) > least


@pytest.mark.slow
def test_mould(demo):
    found = demo("mould")
    assert all(step.trusted and step.reduction.modes for step in found["run"].steps)
    # The cartridges' energy is what the steel holds, but for the little that it has lost so far.
    supplied = sum(30 * step.control.sum() for step in found["run"].steps)
    assert 0.9 * supplied < assemble(3.7e6 * (found["plant"].state - 20) * dx) < supplied
