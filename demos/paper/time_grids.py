# %% [markdown]
# # Where the time points go
#
# Starting from the times 0, τ, 5 and 10, we bisect until there are 41. Refined for the full cost,
# the grid resolves whatever happens anywhere on the horizon. Refined for the truncated cost, it
# spends its points on the part that the controller applies.
#
# The paper shows this for `unstable` and `quasilinear`, without the curves' coordinates.

# %%
from setting import PAPERS_RULE, goals, is_quick, model, save, starting_grid

import firegoee as fg

results = {}
for name in ("unstable", "quasilinear"):
    results[name] = {
        label: fg.adapt(
            model(name).problem,
            starting_grid(name, "time"),
            goal,
            refine="time",
            max_times=15 if is_quick() else 41,
            **PAPERS_RULE,
        )
        for label, goal in goals(name).items()
    }

    # The ticks along the bottom are the time points.
    save(fg.plots.norms(results[name]), f"time_grid_{name}", f"{name}: open loop")
    save(fg.plots.indicators(results[name]), f"time_indicators_{name}", f"{name}: indicators")
