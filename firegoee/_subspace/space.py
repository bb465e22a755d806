"""A model's space with the modes' coordinates as its unknowns, for state and adjoint alike."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from firegoee._assembly.constraints import DiscreteConstraint
from firegoee._assembly.couplings import Coupling
from firegoee._assembly.dirichlet import Dirichlet
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.layout import Layout
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.slab import Slab
from firegoee._assembly.space import Space, SpacePatch
from firegoee._assembly.storage import Storage
from firegoee._grid.parts import Parts
from firegoee._problem.meshes import Markers
from firegoee._subspace.basis import CONTROLLED, FIXED, FREE, Basis

if TYPE_CHECKING:
    from firegoee._subspace.model import ReducedModel


class ModalLayout(Layout):
    """Its `rows` are those of the `full` layout's nodes, so that fields travel as usual."""

    def __init__(self, full: Layout, basis: Basis) -> None:
        self._full, self._basis = full, basis
        self.mesh, self.width, self.degree, self.extras = full.mesh, full.width, full.degree, 0
        self.size, self.component = len(basis.modes), basis.component
        self.parts = Parts(np.zeros(self.size, dtype=int), 1)

    @property
    def broken(self) -> Layout:
        """Without a change of mesh, a content is known well enough by its tests with the modes."""
        return self

    def rows(self, vector: np.ndarray) -> np.ndarray:
        return self._full.rows(np.tensordot(vector, self._basis.modes, 1))

    def vector(self, rows: np.ndarray) -> np.ndarray:
        return self._basis.coordinates(self._full.vector(rows))


class ModalDirichlet(Dirichlet):
    def __init__(self, full: Dirichlet, basis: Basis) -> None:
        self._full, self._basis, self.depends_on_time = full, basis, full.depends_on_time
        self.fixed, self.controlled = basis.kinds == FIXED, basis.kinds == CONTROLLED
        self.imposed = basis.kinds != FREE

    def values(self, t: np.ndarray) -> np.ndarray:
        values, moments = np.zeros((len(t), len(self.fixed))), t if self.depends_on_time else t[:1]
        if self.fixed.any():
            values[:, self.fixed] = self._full.values(moments) @ self._basis.duals[self.fixed].T
        return values


class WorkingConstraint(DiscreteConstraint):
    """The inequalities of the `full` constraint at some of its nodes, the `working` set."""

    def __init__(
        self, full: DiscreteConstraint, working: np.ndarray, form: FrozenForm, space: Space
    ) -> None:
        self.full, self.working, self.form = full, working, form
        self.compiled, self.definition, self._primal = full.compiled, full.definition, space.u.stop
        self.weights, sides = full.weights[working], np.arange(len(full.compiled.signs))
        self.rows = (len(full.weights) * sides[:, None] + working).ravel()  # among the full one's
        self.size = len(self.rows)
        self.space = Space(
            space.layout, space.control, Layout.on(space.mesh, 0, len(working), _ONE)
        )
        if self.definition.degree:
            self.nodes = full.nodes[working]

    def limits(self, t: np.ndarray) -> np.ndarray:
        return self.full.limits(t)[..., self.working]


_ONE = np.zeros(1, dtype=int)


class ReducedSpace(ModelSpace):
    """A subspace of the `full` one."""

    model: "ReducedModel"

    def __init__(self, model: "ReducedModel") -> None:
        self._projection, self.full = model.projection, (full := model.projection.space)
        Space.__init__(self, model.layout(full.mesh), full.control)
        self.model, self.has_moving_bounds = model, full.has_moving_bounds
        self.storage = Storage(model.storage, self) if model.storage else None
        self.dirichlet = ModalDirichlet(full.dirichlet, model.projection.basis)
        self.tested = ~self.dirichlet.controlled if model.boundary_equations else None
        self.differential = model.differential[self.layout.component] & ~self.dirichlet.controlled

    @cached_property
    def mass(self) -> Coupling:
        return self._projection.mass

    @cached_property
    def gram(self) -> sparse.csr_array:
        return self._projection.gram

    @cached_property
    def constraints(self) -> list[Any]:
        rows = zip(self.full.constraints, self.model.working, self.model.constraints, strict=True)
        return [WorkingConstraint(*row, self) for row in rows]

    def patch(self, kind: str, markers: Markers) -> SpacePatch:
        return self.full.patch(kind, markers)

    def bounds(self, t: np.ndarray) -> np.ndarray:
        return self.full.bounds(t)


class Lifting:
    """P for all unknowns of an interval, between a reduced slab and the `full` one."""

    def __init__(self, slab: Slab, full: Slab) -> None:
        assert isinstance(slab.space, ReducedSpace)
        self._slab, self._full, self._projection = slab, full, slab.space.model.projection
        pairs = zip(slab.space.constraints, full.constraints, strict=True)
        kept = [np.r_[full.u], *(span.start + each.rows for each, (_, span) in pairs)]
        self.kept = np.concatenate([*kept, np.r_[full.rates.start : full.holds.stop]])

    def lifted(self, y: np.ndarray) -> np.ndarray:
        slab, full, rows = self._slab, self._full, np.zeros((len(y), self._full.size))
        full.states(rows)[:] = np.tensordot(slab.states(y), self._projection.basis.modes, 1)
        full.adjoints(rows)[:] = np.tensordot(slab.adjoints(y), self._projection.tests, 1)
        rows[:, self.kept] = y[:, slab.condensed]
        return rows

    def restricted(self, gradients: np.ndarray) -> np.ndarray:
        slab, full, rows = self._slab, self._full, np.zeros((len(gradients), self._slab.size))
        slab.states(rows)[:] = full.states(gradients) @ self._projection.basis.modes.T
        slab.adjoints(rows)[:] = full.adjoints(gradients) @ self._projection.tests.T
        rows[:, slab.condensed] = gradients[:, self.kept]
        return rows
