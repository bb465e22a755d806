"""A model on a reduced basis, with which the layers above work as with any other."""

from typing import Any, TypeVar

import numpy as np

from firegoee._assembly.couplings import Coupling
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.initial import InitialState
from firegoee._assembly.layout import Layout
from firegoee._assembly.model import Model
from firegoee._caching import Shared
from firegoee._grid.mesh import Mesh
from firegoee._problem.goals import Goal
from firegoee._sparse import apply
from firegoee._subspace.projection import Projection
from firegoee._subspace.space import ModalLayout, ReducedSpace

T = TypeVar("T")


def unreduced(item: T) -> T:
    """The model, state, space or form that this one is a projection of, or else itself."""
    return getattr(item, "full", item)


class ReducedModel(Model):
    """It has one mesh. Each constraint holds at its `working` nodes."""

    def __init__(self, projection: Projection, working: list[np.ndarray]) -> None:
        self.projection, self.working, self.full = projection, working, projection.space.model
        full = self.full
        vars(self).update(vars(full), _slabs=Shared(), _spaces=Shared())
        self.terms = {name: projection.form(name, form) for name, form in full.terms.items()}
        self.dynamics, self.cost, *self.terminal = self.terms.values()
        boundary: list[Any] = [
            projection.form(f"boundary {number}", form)
            for number, form in enumerate(full.boundary_equations)
        ]
        self.boundary_equations, self.equations = boundary, [self.dynamics, *boundary]
        self.storage = projection.storage()
        self.constraints = list(map(projection.constraint, range(len(working)), working))
        self._layout = ModalLayout(projection.space.layout, projection.basis)

    def cells(self, mesh: Mesh) -> int:
        return sum(len(each.elements) for each in self.projection.cubatures.values()) or 1

    def layout(self, mesh: Mesh) -> Layout:
        return self._layout

    def space(self, mesh: Mesh) -> Any:
        return self._spaces.get(mesh.fingerprint, lambda: ReducedSpace(self))

    def coupling(self, mesh: Mesh, source: Mesh, shift: int = 0) -> Coupling:
        return self.projection.mass

    def goal_term(self, goal: Goal) -> FrozenForm:
        form = self.full.goal_term(goal)
        return self.projection.form(f"goal {form.compiled.form.signature()}", form)

    def check_determined(self, mesh: Mesh) -> None:
        self.full.check_determined(mesh)


class ReducedInitialState(InitialState):
    """The `full` one, tested with the modes. `inflow` is its content, tested on the mesh."""

    def __init__(self, full: InitialState, projection: Projection) -> None:
        vars(self).update(vars(full))
        self.full, self._projection, space = full, projection, projection.space
        vector = full.vector(space.layout)
        if vector is None:
            self.inflow = full.tested(space.layout)[0]
        else:  # far cheaper than its integrals, which serve any mesh
            self.inflow = apply(space.mass.matrix, space.content(vector[None]))[0]

    def tested(self, layout: Layout) -> list[np.ndarray]:
        return [self._projection.tests @ self._projection.space.tests(self.inflow)]

    def load(self, layout: Layout) -> np.ndarray:
        return self._projection.basis.modes @ self.full.load(self._projection.space.layout)

    def roughly(self, mesh: Mesh) -> np.ndarray:
        return self.full.roughly(mesh)
