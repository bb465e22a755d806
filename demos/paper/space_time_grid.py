# %% [markdown]
# # A grid adapted in space and time
#
# Each cycle refines whichever of the two errors is larger, up to 20,000 unknowns.

# %%
from setting import PAPER_STYLE, PAPERS_RULE, PUBLISHED, goals, is_quick, model, save, starting_grid

import firegoee as fg

results = {
    label: fg.adapt(
        model("heat").problem,
        starting_grid("heat", "both"),
        goal,
        max_dofs=2000 if is_quick() else 20_000,
        **PAPERS_RULE,
    )
    for label, goal in goals("heat").items()
}

# %% [markdown]
# The paper gives each interval's value at its left end.

# %%
unknowns, indicators = fg.plots.unknowns(results), fg.plots.indicators(results)
panels = zip((*unknowns.axes, *indicators.axes), PUBLISHED["space-time"].values(), strict=True)
for axes, curves in panels:
    for i, curve in enumerate(curves.values()):
        axes.step(*curve, where="post", color=f"C{i}", **PAPER_STYLE)
    axes.set_xscale("symlog", linthresh=0.1)
    axes.set_xlim(0, 10)
save(unknowns, "space_time_grid", "heat: the space-time grid (paper: dotted)")
save(indicators, "space_time_indicators", "heat: its indicators (paper: dotted)")
