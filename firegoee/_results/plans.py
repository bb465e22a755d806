"""A whole open-loop solution in one process, as plots and files need it."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np

from firegoee import _parallel
from firegoee._adaptivity.loop import Plan
from firegoee._adaptivity.refinement import Indicators
from firegoee._grid.grid import Grid, PerInterval
from firegoee._grid.link import export
from firegoee._mpc.run import as_function
from firegoee._solvers.solution import Values


class SavedPlan:
    """What the controller planned at one step, over its whole horizon.

    It has a `Solution`'s `states`, `controls` and `adjoints`, a `Grid`'s `times` and `meshes`,
    and an `Estimate`'s indicators.
    """

    def __init__(self, times: np.ndarray, values: list[Values], indicators: Indicators) -> None:
        self.times, self._values, self._indicators = times, values, indicators
        self.time_indicators, self.space_indicators = indicators.time, indicators.space
        self.interval_dofs = np.array([part.state.size for part in values])

        def each(make: Any) -> Sequence[Any]:
            return PerInterval(len(values), range(len(values)), make)

        def functions(name: str) -> Sequence[firedrake.Function]:
            return each(lambda i: as_function(values[i].mesh, getattr(values[i], name), name))

        self.meshes = each(lambda i: export(values[i].mesh).source)
        self.states, self.controls, self.adjoints = map(functions, ("state", "control", "adjoint"))
        self.cell_indicators = each(
            lambda i: export(values[i].mesh).cell_function(indicators.cells[i], "indicator")
        )

    @classmethod
    def _on_root(cls, plan: Plan) -> "SavedPlan | None":
        wanted = range(len(plan.grid.times) - 1 if _parallel.is_root() else 0)
        values = _parallel.fetch(plan.values, wanted)
        cells = _parallel.fetch(plan.indicators.cells, wanted)
        if not wanted:
            return None
        return cls(
            plan.grid.times, [values[i] for i in wanted], plan.indicators._replace(cells=cells)
        )

    def _spread(self, family: Grid) -> Plan:
        """The plan as a controller holds it."""
        grid = family._derived(self.times, {i: part.mesh for i, part in enumerate(self._values)})
        cells = {i: self._indicators.cells[i] for i in grid.local_intervals}
        values = {i: self._values[i] for i in grid.local_intervals}
        return Plan(grid, values, self._indicators._replace(cells=cells))
