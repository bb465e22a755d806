"""Plots. Each takes a result and returns a Matplotlib figure; `animation` returns an animation.

The plots over time also take a dict of results by label, to compare them. Under MPI, call them
on every rank.
"""

from firegoee._plots.charts import (
    closed_loop,
    convergence,
    costs,
    indicators,
    limits,
    norms,
    secondary,
    unknowns,
)
from firegoee._plots.gallery import animation, snapshots

__all__ = [
    "animation",
    "closed_loop",
    "convergence",
    "costs",
    "indicators",
    "limits",
    "norms",
    "secondary",
    "snapshots",
    "unknowns",
]
