import numpy as np
import pytest
from cases import paper_meshes, paper_problem, rod
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    dx,
    exp,
    grad,
    inner,
)

import firegoee as fg


def scalar_problem(decay, target=lambda t: t, disturbance=0.0):
    """Nothing varies in space, so this is x' = -decay x + u + disturbance."""
    decay, disturbance = Constant(decay), Constant(disturbance)
    return rod(
        cells=2,
        dynamics=lambda t, x, u, v: (
            (inner(grad(x), grad(v)) + (decay * x - u[0] - disturbance) * v) * dx
        ),
        cost=lambda t, x, u: ((x - target(t)) ** 2 + 0.1 * u[0] ** 2) * dx,
        dirichlet=None,
        initial=0.5,
        control=fg.Actuators(1),
    )


def test_closed_loop_with_a_mismatched_plant_equals_a_scalar_simulation():
    model, real = scalar_problem(1.0), scalar_problem(2.0, disturbance=0.3)
    grid = fg.Grid(model.mesh, np.linspace(0, 1, 7))
    controller = fg.Controller(model, 1, 0.5, refine="none", grid=grid)
    run = fg.closed_loop(controller, fg.Plant(real, refinements=1, substeps=2), 3)

    x, cost, k = 0.5, 0.0, 1 / 6
    step = np.linalg.inv((1 + k) * np.eye(6) - np.eye(6, k=-1))
    for start in (0, 0.5, 1):
        miss = start + grid.times[1:] - step[:, 0] * x
        plan = np.linalg.solve(k**2 * step.T @ step + 0.1 * np.eye(6), k * step.T @ miss)
        for t, u in zip(
            start + np.array([0.25, 0.5]),
            np.repeat(plan[:3], 2).reshape(2, 3).mean(axis=1),
            strict=True,
        ):
            x = (x + 0.25 * (u + 0.3)) / 1.5
            cost += 0.25 * ((x - t) ** 2 + 0.1 * u**2)
    assert run.cost == pytest.approx(cost, rel=1e-9)
    assert run.steps[-1].state.dat.data_ro == pytest.approx(x, rel=1e-9)


def test_a_nonlinear_plant_repeats_the_plan_on_the_same_grid():
    problem = paper_problem("quasilinear")
    controller = fg.Controller(
        problem, 1, 1, refine="none", grid=fg.Grid(paper_meshes()[1], np.linspace(0, 1, 5))
    )
    feedback = controller.step(0, 0)
    cost = fg.Plant(problem, refinements=1, substeps=4).advance(feedback)
    assert cost == pytest.approx(feedback.result.solution.cost, rel=1e-9)


def test_parameters_change_between_steps():
    level = Constant(0)
    problem = scalar_problem(0.0, lambda t: level)
    controller = fg.Controller(problem, 4, 2, refine="time", max_times=15)
    run = fg.closed_loop(
        controller, fg.Plant(problem, substeps=40), 2, before_step=lambda t: level.assign(1 + t)
    )
    assert [step.state.dat.data_ro.mean() for step in run.steps] == pytest.approx([1, 3], rel=0.03)


def test_own_loop_with_a_state_on_any_mesh():
    problem, other = rod(), UnitIntervalMesh(13)
    state = Function(FunctionSpace(other, "CG", 2)).interpolate(SpatialCoordinate(other)[0] ** 2)
    feedback, expected = (
        fg.Controller(problem, 2, 0.5, max_dofs=200).step(7, x)
        for x in (state, SpatialCoordinate(problem.mesh)[0] ** 2)
    )
    assert (feedback.times[0], feedback.times[-1]) == (7, 7.5)
    assert feedback(7).dat.data_ro == pytest.approx(expected.controls[0].dat.data_ro, rel=1e-7)
    assert feedback(7.5) is feedback.controls[-1]
    weights = np.diff(feedback.times) / 0.5
    means = [
        feedback.mean(a, b, other).dat.data_ro
        for a, b in zip(feedback.times, feedback.times[1:], strict=False)
    ]
    assert feedback.mean(mesh=other).dat.data_ro == pytest.approx(weights @ means)
    with pytest.raises(fg.InputError, match=r"holds on \[7, 7.5\]"):
        feedback(8)


def test_no_applied_control_leaves_its_bounds(tmp_path):
    problem = paper_problem("heat", lower=0, upper=20)
    controller = fg.Controller(problem, 10, 0.5, max_dofs=700)
    unsaturated = fg.Plant(paper_problem("heat"), refinements=3, substeps=7)
    fg.closed_loop(controller, unsaturated, 3, output=tmp_path, plots=False)
    run = fg.load(tmp_path)
    applied = np.concatenate([u.dat.data_ro for i in range(3) for _, _, u in run.substeps(i)])
    assert (applied.min(), applied.max()) == (0, 20)


def test_a_warm_grid_follows_a_moving_target_and_lets_go_of_the_past():
    mesh = UnitIntervalMesh(16)
    (s,) = SpatialCoordinate(mesh)
    problem = rod(
        mesh=mesh,
        cost=lambda t, x, u: ((x - exp(-800 * (s - 0.2 - 0.1 * t) ** 2)) ** 2 + 1e-6 * u**2) * dx,
    )
    grid = fg.Grid(mesh, [0, 0.5, 1, 2])
    runs = {}
    for warm in (True, False):
        controller = fg.Controller(
            problem, 2, 0.5, refine="space", max_dofs=150, grid=grid, warm_start=warm
        )
        runs[warm] = fg.closed_loop(controller, fg.Plant(problem, refinements=5, substeps=1), 11)
        nodes = controller.step(5.5, 0).result.solution.grid.meshes[0].coordinates.dat.data_ro
        assert (abs(nodes - 0.8) < 0.1).sum() > 5 * (abs(nodes - 0.25) < 0.1).sum()
    assert runs[True].cost == pytest.approx(runs[False].cost, rel=0.01)
    assert max(sum(step.dofs) for step in runs[True].steps) <= 150
    cycles = {warm: sum(step.cycles for step in run.steps[1:]) for warm, run in runs.items()}
    assert cycles[True] < 0.6 * cycles[False]


def test_time_points_stay_on_the_sampling_instants():
    feedback = fg.Controller(rod(), 2, 0.5, refine="time", max_times=99, sample_time=0.05).step(
        0.3, 0
    )
    assert feedback.times == pytest.approx(np.linspace(0.3, 0.8, 11))
    assert feedback.result.stopped == "resolution"


def test_a_relative_goal_moves_with_the_horizon():
    goal = fg.Goal(lambda t, x, u: x * dx, at=0.3, relative=True)
    controller = fg.Controller(rod(), 2, 0.5, goal=goal, max_dofs=150)
    for t in (0, 0.5):
        assert np.isclose(controller.step(t, 0).times, t + 0.3).any()


def test_a_goal_at_absolute_times_is_checked_before_any_solve():
    def controller(*window):
        return fg.Controller(rod(), 2, 0.5, goal=fg.Goal(lambda t, x, u: x * dx, *window), rtol=0.2)

    with pytest.raises(fg.InputError, match="longer than the horizon"):
        controller(0, 3)
    with pytest.warns(UserWarning, match="step at t = 0.5.*relative=True"):
        controller(0, 0.5)
    with pytest.warns(UserWarning, match="cannot serve the step at t = 0"):
        late = controller(7, 8)
    assert late.step(7, 0).result.stopped == "tolerance"
    with pytest.raises(fg.InputError, match=r"step at t = 1\.5") as caught:
        fg.closed_loop(controller(1, 2), fg.Plant(rod()), 4)
    assert caught.value.run is None


def failing_later():
    """A problem whose cost loses its minimum when `sign` turns negative."""
    sign = Constant(1)
    problem = rod(cost=lambda t, x, u: (sign * (x - 1) ** 2 + 1e-2 * u**2) * dx)
    return problem, lambda t: sign.assign(-1 if t > 0.4 else 1)


def test_a_failed_solve_stops_the_loop_and_keeps_the_finished_steps(tmp_path):
    problem, change = failing_later()
    controller = fg.Controller(problem, 2, 0.5, max_dofs=100)
    with pytest.raises(fg.SolverError) as caught:
        fg.closed_loop(controller, fg.Plant(problem), 3, before_step=change, output=tmp_path)
    assert len(caught.value.run.steps) == 1 and fg.load(tmp_path).cost == caught.value.run.cost


def test_after_a_failed_solve_the_last_plan_can_go_on_while_it_lasts():
    problem, change = failing_later()
    controller = fg.Controller(problem, 1, 0.5, refine="none", on_failure="continue")
    plan = controller.step(0, 0).result.solution
    change(0.5)
    with pytest.warns(UserWarning, match="Applying the last plan"):
        feedback = controller.step(0.5, 0)
    assert feedback.result is None
    assert (feedback(0.5).dat.data_ro == plan.controls[20].dat.data_ro).all()
    with pytest.raises(fg.SolverError):
        controller.step(1.0, 0)


def test_a_tolerance_below_the_sampling_error_is_not_claimed():
    result = fg.Controller(rod(), 2, 0.5, tolerance=1e-3, sample_time=0.1).step(0, 0).result
    assert abs(result.estimate.time_error) > 1e-3 and result.solution.grid.dofs < 1000
    assert result.stopped == "resolution" and "not reached" in result.message
