# %% [markdown]
# # Closed-loop cost against budget
#
# The paper's eight comparisons: four MPC steps, with every step's grid refined from the coarse
# one for either goal. Both goals get the budgets of the paper's curve for the truncated cost.
# The plant holds the control over each of its substeps, and the controller is told so.
#
# Name comparisons on the command line to run only those, for example `"heat time"`.

# %%
import sys

from setting import (
    OUTPUT,
    PAPER_STYLE,
    PAPERS_RULE,
    PUBLISHED,
    goals,
    is_quick,
    model,
    save,
    starting_grid,
)

import firegoee as fg


def closed_loop(name: str, refine: str, goal: object, budget: int) -> fg.Run:
    plugin = model(name)
    setup = plugin.defaults[refine]
    controller = fg.Controller(
        plugin.problem,
        plugin.horizon,
        plugin.tau,
        goal=goal,
        refine=refine,
        grid=starting_grid(name, refine),
        sample_time=plugin.tau / setup["substeps"],
        warm_start=False,
        **PAPERS_RULE,
        **{"max_times" if refine == "time" else "max_dofs": budget},
    )
    refinements = min(setup["plant_refinements"], 3 if is_quick() else 5)
    plant = fg.Plant(plugin.problem, refinements=refinements, substeps=setup["substeps"])
    return fg.closed_loop(controller, plant, steps=4)


# %%
published = PUBLISHED["closed loop"]
chosen = [word for word in sys.argv if word in published] or published
budgets = {key: [int(n) for n in published[key]["truncated"][0]] for key in chosen}
if is_quick():
    budgets = {"growing space": [660, 1500]}

runs = {}
for key in budgets:
    name, refine = key.split()
    runs[key] = {
        label: [closed_loop(name, refine, goal, budget) for budget in budgets[key]]
        for label, goal in goals(name).items()
    }
    figure = fg.plots.costs(runs[key], against="times" if refine == "time" else "dofs")
    for i, (label, curve) in enumerate(published[key].items()):
        figure.axes[0].plot(*curve, color=f"C{i}", label=f"{label}, paper", **PAPER_STYLE)
    save(
        figure,
        f"costs_{name}_{refine}",
        f"{name}, refined in {refine.replace('both', 'space and time')}",
    )

    rows = zip(budgets[key], *runs[key].values(), strict=True)
    table = "".join(
        f"{budget},{truncated.cost!r},{full.cost!r}\n" for budget, truncated, full in rows
    )
    (OUTPUT / f"costs_{name}_{refine}.csv").write_text("budget,truncated,full\n" + table)
