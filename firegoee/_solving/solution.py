"""The result of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import firedrake
import numpy as np

from firegoee._assembly.fields import Fields, control_function, state_function
from firegoee._faces import Face, face
from firegoee._grid.grid import Grid, PerInterval
from firegoee._grid.partition import ByInterval
from firegoee._kkt.direct import Direct
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._optimisation.optimiser import Optimiser
from firegoee._problem.problem import Problem
from firegoee._solving.correction import Correction
from firegoee._solving.nlp import OptimalControlNLP
from firegoee._solving.violations import unmet_hard, violations


class Point:
    """The core of a `Trajectory`: the unknowns `y` of a discretisation.

    `fields` has this rank's intervals, and all of them once they are gathered.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray) -> None:
        self.discretisation, self.y, self.grid = discretisation, y, discretisation.grid
        self.available = discretisation.grid.local_intervals

    @cached_property
    def fields(self) -> ByInterval[Fields]:
        return self.discretisation.fields(self.y)


class Iteration(NamedTuple):
    """The state before a Newton step, and how the previous step got there."""

    residual: float  # relative, in scaled units
    step_length: float
    damping: float  # the Gauss-Newton blend: the share of the dynamics' curvature that was dropped
    shift: float  # the primal regularisation: the cost that was put on changing the control
    linear_iterations: int


class Optimum(Point):
    """The core of a `Solution`: where the optimiser ended, with the NLP's tape and factors.

    On a reduced basis it gets a `correction`, once it is checked.
    """

    correction: Correction | None = None

    def __init__(
        self, nlp: OptimalControlNLP, optimiser: Optimiser, history: list[Iteration]
    ) -> None:
        super().__init__(nlp.discretisation, optimiser.point.y)
        self.nlp, self.optimiser, self.history = nlp, optimiser, history
        self.has_converged, self.violations = (
            optimiser.has_converged,
            violations(nlp.discretisation, optimiser),
        )
        self.is_feasible = not nlp.variables.any(unmet_hard(nlp.discretisation, optimiser))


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
        point.fields = point.fields.on(point.available)
        for name in ("states", "controls", "adjoints"):
            vars(self).pop(name, None)


@dataclass(frozen=True)
class Stats:
    """How a solve went. `linear_solver` is "direct" if PETSc got all of L'', or else "sweep"."""

    newton_iterations: int
    linear_iterations: int
    linear_solver: str
    residual: float
    control_unknowns: int
    seconds: float
    history: list[Iteration]


class Solution(Trajectory[Optimum]):
    """An optimal trajectory, as `solve` returns it.

    Attributes
    ----------
    cost : float
        With terminal cost, rate costs and penalties.
    states, adjoints : sequence of Function
        One for each interval, on its mesh: the values at its right end.
    controls : sequence of Function
        One for each interval. A field is zero away from its subdomain's nodes, and actuators are
        a constant DG0 vector.
    grid : Grid
    problem : Problem
    stats
        Has `newton_iterations`, `linear_iterations`, `linear_solver`, `residual`,
        `control_unknowns`, `seconds` and `history`.

    Examples
    --------
    >>> solution = fg.solve(problem, fg.Grid(mesh, [0, 0.1, 1]))
    >>> final_state = solution.states[-1]
    >>> solution.controls[0].dat.data_ro.ravel()[0].round(6).item()  # on its upper bound
    3.0
    """

    def __init__(self, problem: Problem, optimum: Optimum, seconds: float) -> None:
        super().__init__(optimum)
        nlp, history = optimum.nlp, optimum.history
        self.problem, self.cost = problem, nlp.cost(optimum.optimiser.point)
        self.stats = Stats(
            len(history) - 1,
            nlp.kkt.iterations,
            "direct" if isinstance(nlp.kkt.method, Direct) else "sweep",
            history[-1].residual,
            nlp.variables.sum(int(nlp.variables.is_control.sum())),
            seconds,
            history,
        )

    def __repr__(self) -> str:
        return f"<Solution: cost {self.cost:.10g} on {self.grid}>"
