"""Defect correction of a reduced solution: the full model's state and adjoint for its control."""

import numpy as np

from firegoee._lagrangian.discretisation import Discretisation
from firegoee._solving.lagged import LaggedFactors
from firegoee._solving.sweeps import Sweeps
from firegoee._subspace.model import ReducedInitialState, ReducedModel
from firegoee._subspace.space import Lifting


def _sweeps(discretisation: Discretisation) -> tuple[Sweeps, Sweeps]:
    """On the basis, and on the mesh."""
    model, initial, grid = discretisation.model, discretisation.initial, discretisation.grid
    assert isinstance(model, ReducedModel)
    assert isinstance(initial, ReducedInitialState)
    inflow = initial.tested(model.layout(grid.meshes[0]))[0]
    return (
        Sweeps(model, grid, discretisation.multipliers, inflow),
        Sweeps(model.full, grid, discretisation.multipliers, initial.inflow),
    )


class Correction:
    """Of the first `count` intervals' states, and of the adjoints too if those are all intervals.

    Arrays have a row for each interval. `reduced` has the solution, `lifted` the same on the mesh,
    and `corrected` the full model's. `defect` is what that changes of L', tested with the modes.
    """

    def __init__(
        self, discretisation: Discretisation, y: np.ndarray, count: int, factors: LaggedFactors
    ) -> None:
        self.on_basis, self.on_mesh = _sweeps(discretisation)
        self.count, self.reduced = count, y.reshape(len(discretisation.indices), -1)
        lifting = Lifting(self.on_basis.slab, self.on_mesh.slab)
        lifted = lifting.lifted(self.reduced[: count + 1])
        corrected, self.defect = lifted.copy(), np.zeros_like(self.reduced)
        gradients = self.on_mesh.forwards(corrected, range(count), factors)
        if count == len(self.reduced):
            gradients = self.on_mesh.backwards(corrected, factors)
        self.defect[: count + 1] = lifting.restricted(gradients)
        for index in range(count):
            gradient = self.on_basis.gradient(self.on_basis.batch(index), self.reduced)
            self.defect[index] -= gradient[0]
        self.defect[count : count + 1] -= gradient[1:]
        self.lifted, self.corrected = lifted[:count], corrected[:count]


def last_state_error(
    discretisation: Discretisation, y: np.ndarray, factors: LaggedFactors
) -> np.ndarray:
    """The correction of the last interval's states alone, by stage."""
    (on_basis, on_mesh), count = _sweeps(discretisation), len(discretisation.indices)
    rows = np.zeros((count, on_mesh.slab.size))
    rows[-2:] = Lifting(on_basis.slab, on_mesh.slab).lifted(y.reshape(count, -1)[-2:])
    before = rows[-1:].copy()
    on_mesh.forwards(rows, range(count - 1, count), factors)
    return on_mesh.slab.states(rows[-1:] - before)[:, 0]
