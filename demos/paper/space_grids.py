# %% [markdown]
# # Where the unknowns go
#
# Forty equal steps start with 33 vertices each. For the truncated cost the space indicators decay
# after τ. For the full cost they stay level on `heat`, and grow with the target on
# `quasilinear-growing`, whose feedback then gets no refinement at all.

# %%
from setting import PAPER_STYLE, PAPERS_RULE, PUBLISHED, goals, is_quick, model, save, starting_grid

import firegoee as fg

indicators, results = {}, {}
for name in ("heat", "quasilinear-growing"):
    problem, grid = model(name).problem, starting_grid(name, "space")

    # First the indicators before any refinement.
    solution = fg.solve(problem, grid)
    indicators[name] = {label: fg.estimate(solution, goal) for label, goal in goals(name).items()}
    figure = fg.plots.indicators(indicators[name])
    for i, curve in enumerate(PUBLISHED["space indicators"][name].values()):
        figure.axes[1].plot(*curve, color=f"C{i}", **PAPER_STYLE)
    save(figure, f"space_indicators_{name}", f"{name}: before refinement (paper: dotted)")

    # Then the unknowns per interval, for the totals of the paper's three grids.
    for label, goal in goals(name).items():
        curves = PUBLISHED["space unknowns"][name][label][: 1 if is_quick() else 3]
        budgets = [800] if is_quick() else [int(sum(dofs)) for _, dofs in curves]
        results[name, label] = {
            f"{budget} unknowns": fg.adapt(
                problem, grid, goal, refine="space", max_dofs=budget, **PAPERS_RULE
            )
            for budget in budgets
        }
        figure = fg.plots.unknowns(results[name, label])
        for i, curve in enumerate(curves):
            figure.axes[0].plot(*curve, color=f"C{i}", **PAPER_STYLE)
        save(figure, f"space_unknowns_{name}_{label}", f"{name}, {label} cost (paper: dotted)")
