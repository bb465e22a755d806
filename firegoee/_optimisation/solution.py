"""The result of a solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firegoee import _parallel
from firegoee._grid.grid import Grid, PerInterval
from firegoee._grid.link import Link
from firegoee._grid.mesh import Mesh
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._optimisation.newton import Iteration, Newton
from firegoee._problem.symbols import Symbols


class Fields(NamedTuple):
    """One interval's fields as arrays with a row per vertex; actuators have a single row."""

    mesh: Mesh
    state: np.ndarray
    control: np.ndarray
    adjoint: np.ndarray
    control_cells: np.ndarray  # the vertices of the cells or facets that carry the control


def state_function(symbols: Symbols, link: Link, values: np.ndarray, name: str) -> Any:
    return link.function(symbols.element, values, name)


def control_function(symbols: Symbols, link: Link, values: np.ndarray) -> firedrake.Function:
    if symbols.has_actuators:
        return link.cell_function(np.repeat(values, len(link.mesh.cells), axis=0), "control")
    return link.function(symbols.u.ufl_element(), values, "control")


class Trajectory:
    """State, control and adjoint on a grid, as one `Function` per interval.

    A control is zero outside its subdomain's nodes. Actuators are a constant DG0 vector.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray) -> None:
        self._discretisation, self._y = discretisation, y
        self.grid: Grid = discretisation.grid
        self._available = discretisation.indices

    @cached_property
    def _values(self) -> Mapping[int, Fields]:
        discretisation = self._discretisation
        return {
            index: Fields(
                space.mesh,
                part[space.x].reshape(-1, space.components),
                space.control_values(part),
                part[space.adjoint].reshape(-1, space.components),
                space.control_simplices,
            )
            for index, space, part in zip(
                discretisation.indices,
                discretisation.spaces,
                discretisation.split(self._y),
                strict=True,
            )
        }

    def _functions(self, field: str) -> Sequence[firedrake.Function]:
        symbols = self._discretisation.model.problem._symbols
        grid, values = self.grid, self._values

        def make(index: int) -> firedrake.Function:
            link, array = grid._link(values[index].mesh), getattr(values[index], field)
            if field == "control":
                return control_function(symbols, link, array)
            return state_function(symbols, link, array, field)

        return PerInterval(len(grid.times) - 1, self._available, make)

    @cached_property
    def states(self) -> Sequence[firedrake.Function]:
        return self._functions("state")

    @cached_property
    def controls(self) -> Sequence[firedrake.Function]:
        return self._functions("control")

    @cached_property
    def adjoints(self) -> Sequence[firedrake.Function]:
        return self._functions("adjoint")

    def gather(self) -> None:
        """Make every interval's Functions available on every MPI rank. Call it on all ranks."""
        self._available = range(len(self.grid.times) - 1)
        self._values = _parallel.fetch(self._values, self._available)
        for name in ("states", "controls", "adjoints"):
            vars(self).pop(name, None)


@dataclass(frozen=True)
class Stats:
    """How a solve went. `linear_solver` is "sweep", or "direct" if L'' had to be assembled."""

    newton_iterations: int
    linear_iterations: int
    linear_solver: str
    residual: float
    control_unknowns: int
    seconds: float
    history: list[Iteration]


class Solution(Trajectory):
    """An optimal trajectory, with its `cost` and the solver's `stats`."""

    def __init__(self, newton: Newton, seconds: float) -> None:
        discretisation = newton.lagrangian.discretisation
        super().__init__(discretisation, newton.y)
        self._newton = newton
        self.problem = discretisation.model.problem
        self.cost = newton.cost
        self.stats = Stats(
            len(newton.history) - 1,
            newton.linear.iterations,
            "direct" if newton.linear.is_direct else "sweep",
            newton.history[-1].residual,
            _parallel.total(int(newton.linear.controls.sum())),
            seconds,
            newton.history,
        )

    def __repr__(self) -> str:
        return f"<Solution: cost {self.cost:.10g} on {self.grid}>"
