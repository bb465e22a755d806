"""The simulated process, as the user sees it."""

import firedrake
import numpy as np

from firegoee import _checks
from firegoee._assembly.fields import state_function
from firegoee._faces import Face, core, exposed
from firegoee._grid.scheme import scheme_of
from firegoee._mpc.feedback import Feedback
from firegoee._mpc.simulator import Simulator
from firegoee._problem.problem import Problem
from firegoee._problem.sensors import Sensors


class Plant(Face[Simulator], _checks.SetOnce):
    """Simulates `problem` on a fixed mesh, by implicit Euler or, with `time_degree=1`, by dG(1).

    The mesh is the problem's, refined uniformly `refinements` times. Each feedback is applied in
    `substeps` equal steps, each with the control's mean over it, interpolated to the mesh and
    saturated at the plant's own bounds. The problem need not be the controller's.
    `seed` fixes the noise of the `sensors`.
    """

    _fixed = "refinements", "sensors", "seed"
    problem: Problem = exposed("problem", writable=True)
    substeps: int = exposed("substeps", writable=True)
    time_degree: int = exposed("scheme.degree")
    time: float = exposed("time", writable=True)

    def __init__(
        self,
        problem: Problem,
        *,
        refinements: int = 0,
        substeps: int = 50,
        time_degree: int = 0,
        sensors: Sensors | None = None,
        seed: int = 0,
    ) -> None:
        if sensors is not None:
            _checks.instance(sensors, Sensors, "`sensors`", "Sensors(mapping, noise=...)")
        sensor_set, scheme = None if sensors is None else core(sensors), scheme_of(time_degree)
        self._core = Simulator(problem, refinements, substeps, scheme, sensor_set, seed)
        self.refinements, self.sensors, self.seed = refinements, sensors, seed

    def reset(self) -> None:
        """Return to the problem's initial state at time zero."""
        self._core.reset()

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        return self._core.link.serial.source

    @property
    def state(self) -> firedrake.Function:
        """The present state. Before the first step, the projection of the initial state."""
        symbols, link = core(self.problem).symbols, self._core.link.serial
        return state_function(symbols, link, self._core.values(), "state")

    def measure(self) -> np.ndarray:
        """Noisy readings of the present state, in the sensors' order."""
        return self._core.measure()[0]

    def advance(self, feedback: Feedback) -> float:
        """Apply a feedback from its first time to its last; return the running cost incurred."""
        _checks.instance(feedback, Feedback, "`feedback`", "the result of controller.step")
        return float(self._core.advance(core(feedback)).costs.sum())
