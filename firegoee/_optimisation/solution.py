"""The result of a solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import firedrake
import numpy as np

from firegoee import _parallel
from firegoee._assembly.fields import Fields, control_function, state_function
from firegoee._faces import Face, face
from firegoee._grid.grid import Grid, PerInterval
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._optimisation.newton import Iteration, Newton
from firegoee._optimisation.violations import violations
from firegoee._problem.problem import Problem


class Point:
    """The core of a `Trajectory`: the unknowns `y` of a discretisation.

    `fields` has this rank's intervals, and all of them once they are gathered.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray) -> None:
        self.discretisation, self.y, self.grid = discretisation, y, discretisation.grid
        self.available = discretisation.indices

    @cached_property
    def fields(self) -> Mapping[int, Fields]:
        return self.discretisation.fields(self.y)


class Optimum(Point):
    """The core of a `Solution`: where Newton's method ended, with its tape and factors."""

    def __init__(self, newton: Newton) -> None:
        super().__init__(newton.lagrangian.discretisation, newton.y)
        self.newton, self.violations = newton, violations(newton)


AnyPoint = TypeVar("AnyPoint", bound=Point)


class Trajectory(Face[AnyPoint]):
    """State, control and adjoint on a grid, as one `Function` per interval.

    A control is zero outside its subdomain's nodes. Actuators are a constant DG0 vector.
    """

    def __init__(self, point: AnyPoint) -> None:
        self._core, self.grid = point, face(Grid, point.grid)

    def _functions(self, name: str) -> Sequence[firedrake.Function]:
        point = self._core
        symbols = point.discretisation.model.problem.symbols
        base, fields = point.grid.base, point.fields

        def make(index: int) -> firedrake.Function:
            link, array = base.to(fields[index].mesh), getattr(fields[index], name)
            if name == "control":
                return control_function(symbols, link, array)
            return state_function(symbols, link, array, name)

        return PerInterval(len(self.grid.times) - 1, point.available, make)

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
        point = self._core
        point.available = range(len(self.grid.times) - 1)
        point.fields = _parallel.fetch(point.fields, point.available)
        for name in ("states", "controls", "adjoints"):
            vars(self).pop(name, None)


@dataclass(frozen=True)
class Stats:
    """How a solve went. `linear_solver` is "direct" if L'' had to be assembled, or else "sweep"."""

    newton_iterations: int
    linear_iterations: int
    linear_solver: str
    residual: float
    control_unknowns: int
    seconds: float
    history: list[Iteration]


class Solution(Trajectory[Optimum]):
    """An optimal trajectory, with its `cost` and the solver's `stats`."""

    def __init__(self, problem: Problem, newton: Newton, seconds: float) -> None:
        super().__init__(Optimum(newton))
        self.problem = problem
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
