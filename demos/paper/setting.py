"""What the paper's demos share: its goals, starting grids and published curves."""

import json
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from firedrake import MeshHierarchy

import firegoee as fg

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text(encoding="utf-8"))
PAPER_STYLE = {"linestyle": ":", "marker": "x", "markersize": 4, "linewidth": 1}
PAPERS_RULE = {"mark_time": fg.Doerfler(fraction=0.5), "mark_space": fg.Maximum(fraction=0.3)}
OUTPUT = Path("output")


def is_quick() -> bool:
    """With --quick, a demo runs at a size that takes seconds."""
    return "--quick" in sys.argv


def model(name: str) -> ModuleType:
    return import_module(f"firegoee.models.{name.replace('-', '_')}")


def goals(name: str) -> dict[str, Any]:
    return {"truncated": fg.TruncatedCost(model(name).tau), "full": fg.FullCost()}


def starting_grid(name: str, refine: str) -> fg.Grid:
    """The paper's; at the quick size, with at most 33 vertices and 21 times."""
    plugin = model(name)
    refinements, times = (plugin.defaults[refine][key] for key in ("refinements", "times"))
    if is_quick():
        refinements, times = 1, min(times, 21)
    mesh = MeshHierarchy(plugin.mesh, refinements)[-1]
    return fg.Grid(mesh, np.linspace(0, plugin.horizon, times))


def save(figure: Any, name: str, title: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.suptitle(title)
    if figure.axes[0].get_legend():
        figure.axes[0].legend(fontsize=8, ncols=2)
    figure.savefig(OUTPUT / f"{name}.png", dpi=90)
    print(f"Wrote {OUTPUT / name}.png")
