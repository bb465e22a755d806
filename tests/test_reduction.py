"""`Controller(reduced=True)`. The reference is the full controller, given the same states."""

import numpy as np
import pytest
import reducible
from firedrake import Function, FunctionSpace, UnitIntervalMesh, dx, grad, inner
from reducible import FEATURES, HORIZON, TAU, Plate, bump, controller, hot_spot, plate
from test_cli import invoke

import firegoee as fg
from firegoee._assembly.model import model_of
from firegoee._grid.link import link
from firegoee._reduction import adaptive, check
from firegoee._subspace.basis import FREE, decomposition
from firegoee._subspace.sampling import sparse_weights

slow = pytest.mark.slow


def side_by_side(problem, steps, plant=None, **settings):
    """Both controllers' feedbacks in the full one's loop."""
    full, reduced = (controller(problem, reduced=each, **settings) for each in (False, True))
    plant, applied = plant or fg.Plant(problem, substeps=1), None
    for _ in range(steps):
        pair = [each.step(plant.time, plant.state, previous=applied) for each in (full, reduced)]
        yield pair
        plant.advance(applied := pair[0])


def assert_agree(full, reduced):
    """To the tenth of the default tolerance that is promised."""
    a, b = full.result.estimate, reduced.result.estimate
    assert reduced.result.reduction.modes > 0, reduced.result.reduction.reason
    assert b.value == pytest.approx(a.value, rel=1e-3)
    assert b.value + b.reduction_error == pytest.approx(a.value, rel=5e-4)
    assert reduced.mean() == pytest.approx(full.mean(), abs=0.01)
    assert b.time_error == pytest.approx(a.time_error, rel=0.1, abs=1e-3 * a.value)
    assert b.space_error == pytest.approx(a.space_error, rel=0.2, abs=1e-4 * a.value)


def test_a_basis_spans_its_snapshots_and_keeps_the_boundary_apart():
    problem = reducible.moving_wall()
    space = model_of(problem).space(link(problem.mesh).mesh)
    random = np.random.default_rng(0)
    snapshots = random.normal(size=(30, 5)) @ random.normal(size=(5, space.layout.size))
    snapshots[:, space.dirichlet.fixed] = random.normal(size=(30, 1))
    basis = decomposition(space, snapshots, 1e-8)
    assert len(basis.modes) == 7  # the five, the boundary's, and what makes up the constants
    assert basis.coordinates(snapshots) @ basis.modes == pytest.approx(snapshots)
    assert not basis.modes[basis.kinds == FREE][:, space.dirichlet.fixed].any()


def test_few_positive_weights_integrate_polynomials():
    points = (np.arange(500) + 0.5) / 500
    matrix = np.polynomial.legendre.legvander(2 * points - 1, 9).T
    chosen, weights = sparse_weights(matrix, np.eye(10)[0], 20)
    assert len(chosen) <= 10 and weights.min() > 0  # as Carathéodory's theorem allows
    assert weights @ points[chosen] ** 9 == pytest.approx(0.1)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "hot spot")) for name in FEATURES]
)
def test_it_agrees_with_the_full_controller(name, monkeypatch):
    monkeypatch.setattr("firegoee._reduction.reducer._FEWEST", (400, 400))  # for the linear one
    for pair in side_by_side(FEATURES[name](), 5):
        assert_agree(*pair)


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"time_degree": 1},
        {"hold": 0.2, "intervals": 20, "control_horizon": 1},
        {"end": 0.7},
        {"goal": fg.FullCost()},
        {"goal": fg.Goal(lambda t, x, u: x**3 * bump(0.5, 0.5) * dx, 0, 0.4, relative=True)},
        {"guess": [1, 2]},
        {"warm_start": False},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_with_the_controllers_settings(settings):
    for pair in side_by_side(plate(constraints=[hot_spot()]), 4, **settings):
        assert_agree(*pair)


@slow
def test_limits_hold_at_all_nodes_after_changes_that_no_snapshot_has_seen():
    limit, model, real = hot_spot(tolerance=0.004), Plate(), Plate()
    problem = model.problem(constraints=[limit])

    def change(t):
        for each in (model, real):
            each.shift.assign(0.3 * (t > 0.9))
        real.draught.assign(20 * (t > 1.7))

    full, reduced = (
        fg.closed_loop(
            controller(problem, reduced=each),
            fg.Plant(real.problem(constraints=[limit]), substeps=1),
            14,
            before_step=change,
        )
        for each in (False, True)
    )
    assert all(step.reduction.modes for step in reduced.steps)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)
    assert min(step.margins["hot spot"] for step in reduced.steps) == pytest.approx(0, abs=0.001)
    assert sum(step.reduction.enrichments for step in reduced.steps[9:]) > 0
    whole = [step.reduction.checked_until > step.end + TAU for step in reduced.steps]
    assert whole[0] and whole[5] and not whole[1] and not whole[6]


@slow
@pytest.mark.parametrize("name", ["plate", "hot spot", "reacting", "storage", "controlled wall"])
def test_the_estimate_finds_the_error_of_a_poor_basis(name, monkeypatch):
    monkeypatch.setattr(adaptive, "_TOLERANCE", 3e-2)
    monkeypatch.setattr(check.Check, "_allow", lambda *unused: None)
    ((full, reduced),) = side_by_side(FEATURES[name](), 1)
    found = reduced.result.estimate
    true = full.result.estimate.value - found.value
    assert abs(true) > 1e-4 * found.value
    assert 0.5 < found.reduction_error / true < 2


@slow
@pytest.mark.filterwarnings("ignore:.*cannot be met")
def test_a_limit_that_cannot_be_met_spoils_neither_that_plan_nor_the_next():
    problem = plate(constraints=[hot_spot()])
    full, reduced = (controller(problem, reduced=each) for each in (False, True))
    for step, state in enumerate([0.5, 2.0, 1.6, 0.5]):
        a, b = (each.step(step * TAU, state) for each in (full, reduced))
        assert b.violations == pytest.approx(a.violations, abs=1e-3) and bool(a.violations) == (
            state > 1
        )
        assert b.result.solution.cost == pytest.approx(a.result.solution.cost, rel=1e-3)
        assert_agree(a, b)


@slow
def test_a_bad_state_keeps_the_basis_and_another_problem_drops_it():
    reduced = controller(plate(), reduced=True)
    state = reduced.step(0, 0).result.solution.states[0]
    with pytest.raises(fg.InputError, match="NaN"):
        reduced.step(TAU, Function(state.function_space()).assign(np.nan))
    assert reduced.step(TAU, state).result.reduction.checked_until == pytest.approx(2 * TAU)
    reduced.problem = other = plate(constraints=[hot_spot()])
    assert_agree(controller(other).step(2 * TAU, state), reduced.step(2 * TAU, state))


@slow
def test_the_estimate_serves_another_goal_too():
    goal = fg.Goal(lambda t, x, u: x**2 * bump(0.3, 0.3) * dx, 0.4, 1.0)
    ((full, reduced),) = side_by_side(plate(), 1)
    a, b = (fg.estimate(each.result.solution, goal) for each in (full, reduced))
    assert b.value + b.reduction_error == pytest.approx(a.value, rel=1e-4)


@slow
def test_with_adapted_times_a_step_is_trusted_and_its_limit_assured():
    problem = plate(constraints=[hot_spot(upper=1.0, tolerance=0.01)])
    reduced = fg.Controller(problem, HORIZON, TAU, hold=TAU, refine="time", reduced=True)
    run = fg.closed_loop(reduced, fg.Plant(problem, refinements=1, substeps=8, time_degree=1), 7)
    assert all(step.trusted and step.reduction.modes for step in run.steps)
    assert min(step.margins["hot spot"] for step in run.steps) == pytest.approx(0, abs=0.01)


@slow
def test_a_large_mesh_is_kept_and_its_error_named(monkeypatch):
    monkeypatch.setattr("firegoee._adaptivity.strategy.DEFAULT_MAX_DOFS", 2000)
    result = (
        fg.Controller(plate(), HORIZON, TAU, hold=TAU, rtol=0.05, reduced=True).step(0, 0).result
    )
    assert result.stopped == "tolerance" and result.reduction.modes
    strict = fg.Controller(plate(), HORIZON, TAU, hold=TAU, reduced=True)
    with pytest.warns(UserWarning, match="keeps a mesh this large"):
        result = strict.step(0, 0).result
    assert result.stopped == "mesh" and "was not reached" in result.message


def rod(**settings):
    return fg.Problem(
        UnitIntervalMesh(4),
        lambda t, x, u, v: (inner(grad(x), grad(v)) - (u[0] if u.ufl_shape else u) * v) * dx,
        lambda t, x, u: ((x - 1) ** 2 + inner(u, u)) * dx,
        **settings,
    )


@pytest.mark.parametrize(
    ("settings", "reason"), [({}, "field control"), ({"control": fg.Actuators(1)}, "too small")]
)
def test_where_no_basis_is_tried_the_step_is_the_full_one(settings, reason):
    ((full, reduced),) = side_by_side(rod(**settings), 1)
    assert reduced.result.solution.cost == full.result.solution.cost
    assert reduced.result.reduction.modes == 0 and reason in reduced.result.reduction.reason
    assert full.result.reduction is None


@slow
def test_a_travelling_front_ends_up_in_full():
    pairs = list(side_by_side(reducible.front(), 15))
    for full, reduced in pairs:
        assert reduced.result.estimate.value == pytest.approx(full.result.estimate.value, rel=1e-3)
    reasons = [reduced.result.reduction.reason for _, reduced in pairs]
    assert "did not pay" in reasons[-1] and any("more work" in (each or "") for each in reasons)


def test_a_restored_controller_continues_exactly(tmp_path):
    problem = plate(constraints=[hot_spot()])
    first, second = (controller(problem, reduced=True) for _ in range(2))
    plant = fg.Plant(problem, substeps=1)
    plant.advance(first.step(0, 0))
    first.save(tmp_path / "saved.h5")
    second.restore(tmp_path / "saved.h5")
    for _ in range(3):
        a, b = (each.step(plant.time, plant.state) for each in (first, second))
        assert a.result.reduction == b.result.reduction and (a.mean() == b.mean()).all()
        plant.advance(a)
    with pytest.raises(fg.StorageError, match="reduced"):
        controller(problem).restore(tmp_path / "saved.h5")


@slow
def test_a_run_with_an_observer_resumes(tmp_path):
    def run(steps, **saving):
        model, real = Plate(), Plate()
        real.loss.assign(0.45)
        sensors = fg.Sensors({"edge": (0.05, 0.5), "middle": (0.5, 0.5)}, noise=0.002)
        problem = model.problem()
        observer = fg.Observer(problem, sensors, spread=0.01, unknown={model.loss: 0.2})
        plant = fg.Plant(real.problem(), substeps=4, sensors=sensors)
        return fg.closed_loop(
            controller(problem, reduced=True), plant, steps, observer=observer, **saving
        )

    whole = run(6)
    run(3, output=tmp_path, plots=False)
    run(6, output=tmp_path, resume=True, plots=False)
    saved = fg.load(tmp_path)
    assert saved.cost == pytest.approx(whole.cost, rel=1e-9)
    assert [s.reduction for s in saved.steps] == [s.reduction for s in whole.steps]
    assert all(step.reduction.modes for step in saved.steps)
    ((estimated, _, _),) = saved.steps[-1].parameters.values()
    assert estimated == pytest.approx(0.45, abs=0.05)


@slow
def test_a_hopeless_deadline_leaves_a_basis_unchecked():
    settings = {"hold": TAU, "refine": "time", "rtol": 0.01, "reduced": True}
    ample = fg.Controller(plate(), HORIZON, TAU, deadline=60, **settings).step(0, 0).result
    assert ample.trusted and ample.reduction.modes
    late = fg.Controller(plate(), HORIZON, TAU, deadline=1e-6, **settings).step(0, 0).result
    assert late.stopped == "deadline" and not late.trusted
    assert late.reduction.modes and late.reduction.checked_until is None


@slow
def test_a_state_on_another_mesh_or_of_another_degree():
    problem = plate()
    plant = fg.Plant(problem, refinements=1, substeps=2)
    for pair in side_by_side(problem, 3, plant):
        assert_agree(*pair)
    space = FunctionSpace(problem.mesh, "CG", 2)
    state = Function(space).interpolate(bump(0.6, 0.2))
    assert_agree(*(controller(problem, reduced=each).step(0, state) for each in (False, True)))


@slow
def test_the_command_line(tmp_path):
    (tmp_path / "plate.py").write_text(
        "import reducible\nproblem, horizon, tau = reducible.plate(), 2, 0.2\n"
    )
    options = "--refine none --times 11 --steps 2 --substeps 1 --plant-refinements 0 --reduced"
    done = invoke("mpc", str(tmp_path / "plate.py"), *options.split())
    assert done.exit_code == 0 and "modes" in done.output and "full" not in done.output


def test_reduced_must_be_a_flag():
    with pytest.raises(fg.InputError, match="`reduced`"):
        fg.Controller(rod(), 1, 0.5, reduced=20)
