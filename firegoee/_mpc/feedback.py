"""The control that one MPC step returns."""

from collections.abc import Sequence
from functools import cached_property

import firedrake
import numpy as np

from firegoee import _checks, _parallel
from firegoee._adaptivity.records import Adaptation, Plan
from firegoee._errors import InputError
from firegoee._grid.grid import PerInterval
from firegoee._grid.link import link
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate, lie_on
from firegoee._optimisation.solution import control_function
from firegoee._problem.goals import time_resolution
from firegoee._problem.symbols import Symbols


class Feedback:
    """The control on [t, t + tau]: `controls[i]` holds from `times[i]` to `times[i + 1]`.

    `result` is the `Adaptation` behind it, or None if the solve failed and the last plan goes on.
    Under MPI every rank has the whole feedback.
    """

    def __init__(
        self,
        symbols: Symbols,
        plan: Plan,
        start: float,
        end: float,
        result: Adaptation | None,
        seconds: float,
    ) -> None:
        self.result, self.seconds = result, seconds
        self._symbols, self._plan = symbols, plan
        grid = plan.grid
        self._slack = time_resolution(grid.times)
        self._intervals = range(int(grid._passed(start)) - 1, int(grid._containing(end)) + 1)
        self.times = np.array([start, *grid.times[self._intervals[1:]], end])
        fetched = _parallel.fetch(plan.values, self._intervals)
        self._values = [fetched[index] for index in self._intervals]
        self._moved: dict[tuple[int, str], np.ndarray] = {}
        self._supports: dict[str, np.ndarray] = {}

    @cached_property
    def controls(self) -> Sequence[firedrake.Function]:
        """One Function per interval, on that interval's mesh."""
        symbols, grid, values = self._symbols, self._plan.grid, self._values
        return PerInterval(
            len(values),
            range(len(values)),
            lambda i: control_function(symbols, grid._link(values[i].mesh), values[i].control),
        )

    def __call__(self, t: float) -> firedrake.Function:
        """The control that holds from time `t` on."""
        self._check_within(t, t)
        index = np.searchsorted(self.times, t + self._slack) - 1
        return self.controls[min(int(index), len(self._values) - 1)]

    def mean(
        self,
        start: float | None = None,
        end: float | None = None,
        mesh: firedrake.MeshGeometry | None = None,
    ) -> firedrake.Function | np.ndarray:
        """The mean over [start, end], interpolated to `mesh` (default: the problem's).

        For `Actuators` it is an array of n numbers. The times default to the feedback's.
        """
        start = self.times[0] if start is None else start
        end = self.times[-1] if end is None else end
        if self._symbols.has_actuators:
            return self._mean(start, end, self._values[0].mesh)[0]
        target = link(self._symbols.mesh if mesh is None else mesh)
        return control_function(self._symbols, target, self._mean(start, end, target.mesh))

    def _check_within(self, start: float, end: float) -> None:
        first, last = self.times[0], self.times[-1]
        if _checks.finite(start, "A time") < first - self._slack or not end <= last + self._slack:
            raise InputError(
                f"The feedback holds on [{first:g}, {last:g}], not on [{start:g}, {end:g}]. "
                "Call controller.step again."
            )

    def _mean(self, start: float, end: float, mesh: Mesh) -> np.ndarray:
        self._check_within(start, end)
        lengths = np.diff(np.clip(self.times, start, end))
        used = np.flatnonzero(lengths > self._slack).tolist()
        if not start < end or not used:
            raise InputError(f"A mean needs start < end, not [{start:g}, {end:g}].")
        mean = np.average([self._on(mesh, i) for i in used], axis=0, weights=lengths[used])
        # Round-off must not carry a control past its bounds.
        sources = np.concatenate([self._values[i].control for i in used])
        return np.clip(mean, sources.min(axis=0), sources.max(axis=0)) * self._support(mesh)

    def _support(self, mesh: Mesh) -> np.ndarray | bool:
        """Interpolation alone would spread the control over the cells next to its own."""
        if self._symbols.has_actuators:
            return True
        if mesh.fingerprint not in self._supports:
            first = self._values[0]
            self._supports[mesh.fingerprint] = lie_on(first.control_cells, first.mesh, mesh)
        return self._supports[mesh.fingerprint][:, None]

    def _on(self, mesh: Mesh, i: int) -> np.ndarray:
        values = self._values[i]
        if self._symbols.has_actuators:
            return values.control
        if (i, mesh.fingerprint) not in self._moved:
            self._moved[i, mesh.fingerprint] = interpolate(values.control, values.mesh, mesh)
        return self._moved[i, mesh.fingerprint]

    def __repr__(self) -> str:
        start, end = self.times[[0, -1]]
        return f"<Feedback on [{start:g}, {end:g}] in {len(self._values)} intervals>"
