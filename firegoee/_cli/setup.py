"""Settings from the command line, then the plugin's `defaults`, then our own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import firegoee as fg
from firegoee import _checks
from firegoee._faces import core, face
from firegoee._grid.link import link
from firegoee._problem.goals import support

_MODES = ("time", "space", "both", "none")
_LIMITS = ("max_times", "max_dofs", "tolerance", "rtol")
_HOLDS = ("hold", "control_horizon")
_NAMES = (
    *_LIMITS,
    *("deadline", "steps", "times", "time_degree", "refinements", "plant_refinements", "substeps"),
    *_HOLDS,
    "reduced",
)
_PLANT_CELLS = 15_000  # the default plant is refined while it stays below this


class Setup:
    def __init__(self, plugin: Any, refine: str, goal: str, **given: Any) -> None:
        self._plugin, self.problem, self.refine = plugin, plugin.problem, refine
        self.observer = getattr(plugin, "observer", None)
        given = {name: value for name, value in given.items() if value is not None}
        defaults = _defaults(plugin, refine)
        if any(name in given for name in _LIMITS):
            defaults = {name: value for name, value in defaults.items() if name not in _LIMITS}
        self._given, self.values = given, defaults | given
        end = given.get("end", getattr(plugin, "end", None))
        self.end = None if end is None else _checks.positive(end, "end")
        horizon = given.get("horizon", getattr(plugin, "horizon", self.end or 10.0))
        self.horizon = _checks.positive(horizon, "horizon")
        truncated = fg.TruncatedCost(given.get("tau", getattr(plugin, "tau", self.horizon / 20)))
        support(truncated, np.array([0, self.horizon]))
        if self.end:
            self.horizon = min(self.horizon, self.end)
            truncated = fg.TruncatedCost(min(truncated.tau, self.end))
        self.tau = truncated.tau
        self.goal = truncated if goal == "truncated" else fg.FullCost()
        # Keywords of `solve`, and of `adapt` and `Controller`.
        self.solving: dict[str, Any] = {
            key: getattr(plugin, key, None) for key in ("guess", "solver_parameters")
        }
        self.adaptivity: dict[str, Any] = {
            "refine": refine,
            "mark_time": fg.Doerfler() if given.get("marking") == "paper" else None,
            **{name: self.values.get(name) for name in (*_LIMITS, "deadline")},
            **self.solving,
        }

    def grid(self) -> fg.Grid:
        times = self.values.get("times", 5 if self.refine in ("time", "both") else 41)
        times = _checks.count(times, "times", least=2, most=_checks.MAX_TIMES)
        degree = self.values.get("time_degree", 0)
        mesh = link(self.problem.mesh).uniformly_refined(self.values.get("refinements", 0)).source
        return fg.Grid(mesh, np.linspace(0, self.horizon, times), time_degree=degree)

    def controller(self, **options: Any) -> fg.Controller:
        holds = {name: self.values.get(name) for name in _HOLDS}
        settings = {"goal": self.goal, "grid": self.grid(), **holds, **self.adaptivity, **options}
        return fg.Controller(self.problem, self.horizon, self.tau, end=self.end, **settings)

    def held_grid(self) -> fg.Grid:
        """For an open-loop solve, with the holds that a controller would have."""
        if not any(self.values.get(name) is not None for name in _HOLDS):
            return self.grid()
        return face(fg.Grid, core(self.controller()).coarsest)

    def plant(self) -> fg.Plant:
        plant, seed = getattr(self._plugin, "plant", self.problem), 0
        sensors = getattr(self._plugin, "sensors", getattr(self.observer, "sensors", None))
        if isinstance(plant, fg.Plant):
            refinements, substeps, problem = plant.refinements, plant.substeps, plant.problem
            sensors, seed = plant.sensors or sensors, plant.seed
            chosen = {"time_degree": plant.time_degree} | self._given
        else:
            _checks.instance(plant, fg.Problem, "The plugin's `plant`", "a Plant or a Problem")
            mesh = link(plant.mesh).mesh
            refinements = sum(
                len(mesh.cells) << mesh.dimension * n <= _PLANT_CELLS for n in range(1, 6)
            )
            substeps, problem, chosen = 50, plant, self.values
        return fg.Plant(
            problem,
            refinements=chosen.get("plant_refinements", refinements),
            substeps=chosen.get("substeps", substeps),
            time_degree=chosen.get("time_degree", 0),
            sensors=sensors,
            seed=seed,
        )


def _defaults(plugin: Any, refine: str) -> dict[str, Any]:
    table = getattr(plugin, "defaults", {})
    example = 'a dict such as {"max_dofs": 5000, "time": {"times": 3}}'
    _checks.instance(table, Mapping, "The plugin's `defaults`", example)
    _checks.instance(table.get(refine, {}), Mapping, f"`defaults[{refine!r}]`", "a dict")
    defaults = {name: value for name, value in table.items() if name not in _MODES}
    defaults |= table.get(refine, {})
    for name in defaults:
        if name not in _NAMES:
            raise fg.InputError(f"The plugin's `defaults` has {name!r}. Use: {', '.join(_NAMES)}.")
    return defaults
