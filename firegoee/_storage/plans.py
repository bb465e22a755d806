"""A whole open-loop solution in one process, as plots and files need it."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np

from firegoee import _parallel
from firegoee._adaptivity.records import Plan
from firegoee._estimator.indicators import Indicators
from firegoee._grid.grid import Grid, PerInterval
from firegoee._grid.link import export
from firegoee._mpc.run import as_function
from firegoee._optimisation.solution import Fields


class SavedPlan:
    """What the controller planned at one step, over its whole horizon.

    It has a `Solution`'s `states`, `controls` and `adjoints`, a `Grid`'s `times` and `meshes`,
    and an `Estimate`'s indicators.
    """

    def __init__(
        self,
        times: np.ndarray,
        values: list[Fields],
        indicators: Indicators,
        sizes: Indicators,
        trusted: bool,
    ) -> None:
        self.times, self._values, self._indicators = times, values, indicators
        self._sizes, self._trusted = sizes, trusted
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
        errors = [part.on(wanted) for part in (plan.indicators, plan.sizes)]
        if not wanted:
            return None
        return cls(plan.grid.times, [values[i] for i in wanted], errors[0], errors[1], plan.trusted)

    def _spread(self, family: Grid) -> Plan:
        """The plan as a controller holds it."""
        grid = family._derived(self.times, {i: part.mesh for i, part in enumerate(self._values)})
        local = grid.local_intervals
        values = {i: self._values[i] for i in local}
        return Plan(grid, values, self._indicators.on(local), self._sizes.on(local), self._trusted)
