# %% [markdown]
# # Meshes and states over time
#
# Each interval has a mesh of its own. With about as many unknowns as the paper's pictures, the
# truncated cost buys fine meshes up to τ and leaves the rest coarse.

# %%
from setting import PAPERS_RULE, goals, is_quick, model, save, starting_grid

import firegoee as fg

results = {}
for name, budget, times in (
    ("heat", 5825, (0.25, 0.5, 0.75, 1, 10)),
    ("quasilinear-growing", 5934, (0.5, 1, 1.5, 5, 10)),
):
    for label, goal in goals(name).items():
        results[name, label] = result = fg.adapt(
            model(name).problem,
            starting_grid(name, "space"),
            goal,
            refine="space",
            max_dofs=700 if is_quick() else budget,
            **PAPERS_RULE,
        )
        save(fg.plots.snapshots(result, times), f"meshes_{name}_{label}", f"{name}, {label} cost")
