"""The Galerkin projection of a model's forms and matrices onto a basis."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from firegoee._assembly.constraints import DiscreteConstraint
from firegoee._assembly.couplings import Coupling
from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.modelspace import ModelSpace
from firegoee._subspace.basis import CONTROLLED, Basis
from firegoee._subspace.forms import Cubature, Points, ProjectedForm, regions
from firegoee._subspace.prolongation import Prolongation
from firegoee._subspace.sampling import trained

_ELEMENTS = 40, 5  # of a form's sample: at least, and for each mode
_EMPHASIS = 0.5  # the power of a mode's singular value, by which its rows count in the training


class Training(NamedTuple):
    """Times, with the controls and the coordinates of states and adjoints then, in rows."""

    t: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    adjoints: np.ndarray


class Snapshots(NamedTuple):
    """A basis, with the points to train samples on.

    The rows of `correlation` are coordinates that have the same POD as all its snapshots.
    """

    basis: Basis
    correlation: np.ndarray
    training: Training


class Projection:
    """Of the `space` of a model. Each form has a name, under which it finds its cubature.

    The adjoint's modes are the `tests`. Where the control sets a Dirichlet value, the adjoint is a
    multiplier on the boundary, and so are its modes. A missing cubature is trained and added.
    """

    def __init__(
        self, space: ModelSpace, snapshots: Snapshots, cubatures: dict[str, Cubature]
    ) -> None:
        self.space, self.snapshots, self.cubatures = space, snapshots, cubatures
        self.basis = basis = snapshots.basis
        self.training, self.tests = snapshots.training, basis.modes
        if (is_controlled := basis.kinds == CONTROLLED).any():
            self.tests = basis.modes * (space.dirichlet.controlled | ~is_controlled[:, None])
        self._forms: dict[str, ProjectedForm] = {}

    @cached_property
    def mass(self) -> Coupling:
        """With a storage, the content is already tested."""
        matrix = np.eye(len(self.tests))
        if not self.space.storage:
            matrix = self.tests @ (self.space.mass.matrix @ self.basis.modes.T)
        return Coupling(sparse.csr_array(matrix), sparse.csr_array((0, len(matrix))))

    @cached_property
    def gram(self) -> sparse.csr_array:
        return sparse.csr_array(self.basis.modes @ (self.space.gram @ self.basis.modes.T))

    def _points(self, adjoints: np.ndarray) -> tuple[Points, Points]:
        """The training points, and their centre. That has no adjoint, so that the Taylor polynomial
        is linear in it."""
        t, states, controls, _ = self.training
        y = np.hstack([states, controls, adjoints])
        centre = np.append(y.mean(axis=0)[: -adjoints.shape[1]], 0 * adjoints[0])
        return Points(t[:, None], y), Points(t[:1, None], centre[None])

    def _sampled(
        self, name: str, form: FrozenForm, prolongation: Prolongation, adjoints: np.ndarray
    ) -> ProjectedForm:
        if name not in self._forms or self._forms[name].full is not form:
            points, centre = self._points(adjoints)
            if name not in self.cubatures:
                self.cubatures[name] = self._trained(form, prolongation, points, centre)
            self._forms[name] = ProjectedForm(form, prolongation, self.cubatures[name], centre)
        return self._forms[name]

    def _trained(
        self, form: FrozenForm, prolongation: Prolongation, points: Points, centre: Points
    ) -> Cubature:
        """The leading modes are slow, so errors in their rows add up, and must be the smallest."""
        component, width = self.basis.component, self.space.layout.width
        controls = np.arange(self.training.controls.shape[1])
        sizes = np.linalg.norm(self.snapshots.correlation, axis=0).clip(max=1) ** _EMPHASIS
        groups = np.concatenate([component, 2 * width + controls, width + component])
        emphasis = np.concatenate([sizes, np.ones(len(controls)), sizes])
        count, size = max(_ELEMENTS[0], _ELEMENTS[1] * len(component)), prolongation.size
        return trained(form, prolongation, points, centre, groups[:size], emphasis[:size], count)

    def form(self, name: str, form: FrozenForm) -> ProjectedForm:
        prolongation = Prolongation(self.space, self.basis.modes, self.tests)
        return self._sampled(name, form, prolongation, self.training.adjoints)

    def storage(self) -> ProjectedForm | None:
        if not (storage := self.space.storage):
            return None
        embedding = self.space.mass.transposed.tocsr()
        prolongation = Prolongation(storage.space, self.basis.modes, self.tests, embedding)
        return self._sampled("storage", storage.form, prolongation, self.training.adjoints)

    def constraint(self, number: int, working: np.ndarray) -> ProjectedForm:
        """At nodes, it is exact: its sample is the elements around the `working` ones."""
        constraint: DiscreteConstraint = self.space.constraints[number]
        selection = sparse.eye_array(len(constraint.weights), format="csr")[:, working]
        form, space = constraint.form, constraint.space
        prolongation = Prolongation(space, self.basis.modes, np.eye(len(working)), selection)
        multipliers = np.ones((len(self.training.t), len(working)))
        if not constraint.definition.degree:
            return self._sampled(f"constraint {number}", form, prolongation, multipliers)
        elements = np.zeros(0, dtype=int)
        if form.depends_on_time or not form.compiled.has_constant_hessian:
            touches = (
                np.isin(patch.positions, space.adjoint.start + working).any(axis=1)
                for patch in regions(form, space).values()
            )
            elements = np.flatnonzero(np.concatenate(list(touches)))
        cubature = Cubature(elements, np.ones(len(elements)))
        return ProjectedForm(form, prolongation, cubature, self._points(multipliers)[1])
