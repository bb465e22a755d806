import numpy as np
import pytest
from cases import grid_for, paper_grid, paper_problem, rod

import firegoee as fg
from firegoee._adaptivity import strategy

GOAL = fg.TruncatedCost(0.5)


def test_marking_strategies():
    indicators = np.array([1.0, 4.0, 0.0, 2.0, 3.0])
    assert fg.Doerfler()(indicators).tolist() == [False, True, False, False, True]
    assert fg.Doerfler(fraction=0.4)(indicators).tolist() == [False, True, False, False, False]
    assert fg.Maximum()(indicators).tolist() == [False, True, False, True, True]


def test_far_intervals_keep_the_coarse_mesh():
    results = [
        fg.adapt(paper_problem("heat"), paper_grid(1), goal, refine="space", max_dofs=4000)
        for goal in (GOAL, fg.FullCost())
    ]
    truncated, full = (result.solution.grid for result in results)
    assert truncated.interval_dofs[:2].min() > 800
    assert all(mesh is paper_grid(1).meshes[0] for mesh in truncated.meshes[6:])
    assert full.interval_dofs.min() > 33


@pytest.mark.parametrize(
    ("refine", "budget"),
    [
        ("time", {"max_times": 12}),
        ("time", {"max_dofs": 100}),
        ("space", {"max_dofs": 333}),
        ("both", {"max_dofs": 500}),
    ],
)
def test_a_budget_is_a_ceiling_that_gets_used(refine, budget):
    problem = rod()
    result = fg.adapt(problem, grid_for(problem, 3), GOAL, refine=refine, **budget)
    ((name, ceiling),) = budget.items()
    grid = result.solution.grid
    assert 0.85 * ceiling <= (grid.dofs if name == "max_dofs" else len(grid.times)) <= ceiling
    assert result.stopped == name and 0.5 in grid.times
    assert result.solution.cost == pytest.approx(fg.solve(problem, grid).cost, rel=1e-9)
    assert {cycle.refined for cycle in result.history[1:]} == (
        {"time", "space"} if refine == "both" else {refine}
    )


def test_both_refines_the_larger_error_until_the_tolerance():
    problem = rod()
    result = fg.adapt(problem, grid_for(problem), GOAL, tolerance=2e-3)
    assert result.stopped == "tolerance"
    assert abs(result.estimate.time_error) + abs(result.estimate.space_error) <= 2e-3
    for before, after in zip(result.history, result.history[1:], strict=False):
        ratio = abs(before.time_error / before.space_error)
        assert 0.7 < ratio < 1.4 or after.refined == ("time" if ratio > 1 else "space")


def test_an_unreachable_tolerance_ends_at_the_default_budget(monkeypatch):
    monkeypatch.setattr(strategy, "DEFAULT_MAX_DOFS", 300)
    problem = rod()
    with pytest.warns(UserWarning, match="default budget max_dofs = 300.*not reached"):
        result = fg.adapt(problem, grid_for(problem), GOAL, tolerance=1e-30)
    assert result.stopped == "max_dofs"


def test_strategies_can_be_replaced():
    problem = rod()
    result = fg.adapt(
        problem,
        grid_for(problem),
        GOAL,
        max_dofs=16 * 9,
        mark_time=lambda sizes: np.ones(len(sizes), dtype=bool),
        choose=lambda time_error, space_error: "time",
    )
    assert result.solution.grid.times == pytest.approx(np.linspace(0, 1, 17))


def test_a_missed_deadline_returns_the_first_grid_with_its_estimate():
    problem = rod()
    result = fg.adapt(problem, grid_for(problem), GOAL, deadline=1e-9)
    assert (result.stopped, len(result.history)) == ("deadline", 1)
    assert result.estimate.error == fg.estimate(fg.solve(problem, grid_for(problem)), GOAL).error


def test_a_problem_at_rest_needs_no_refinement():
    problem = rod(dirichlet=None, initial=1)
    result = fg.adapt(problem, grid_for(problem), GOAL, tolerance=1e-12)
    assert (result.stopped, len(result.history)) == ("tolerance", 1)
