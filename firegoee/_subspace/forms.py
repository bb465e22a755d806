"""A form on a subspace, at a cost that does not grow with the mesh.

    F(Pŷ) ≈ T(ŷ) + Σ_e w_e (F_e - T_e)(Pŷ)

T is the form's Taylor polynomial of second order at one point, projected exactly. Only the rest is
summed over a sample of elements e, which are cells and facets, with weights w. So linear terms have
no sampling error, and the gradient and the Hessian are the exact derivatives of one function.
"""

from copy import copy
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from firegoee._assembly.forms import FrozenForm
from firegoee._assembly.kernels import Kernel, Patch
from firegoee._assembly.space import Space, SpacePatch
from firegoee._problem.forms import region_of
from firegoee._problem.meshes import Markers
from firegoee._sparse import Pattern, Stack
from firegoee._subspace.prolongation import Prolongation


class Cubature(NamedTuple):
    """Weights for some of a form's elements, which are numbered through all its `regions`."""

    elements: np.ndarray = np.zeros(0, dtype=int)
    weights: np.ndarray = np.zeros(0)


class Points(NamedTuple):
    """At which a form is evaluated: a row of `t` and of the coordinates `y` for each."""

    t: np.ndarray
    y: np.ndarray


def regions(form: FrozenForm, space: Space) -> dict[tuple[str, Markers], SpacePatch]:
    names = map(region_of, form.compiled.form.integrals())
    return {name: form.patch(space, *name) for name in names}


class Elements:
    """Some `rows` of a form's region. `local` has the rows of P for each one's local values."""

    def __init__(
        self,
        form: FrozenForm,
        region: tuple[str, Markers],
        whole: SpacePatch,
        rows: np.ndarray,
        prolongation: Prolongation,
    ) -> None:
        self._form, self._region = form, region
        self._patch = patch = copy(whole)
        Patch.__init__(patch, whole.mesh, whole.cells[rows], whole.facets[rows])
        self.local = prolongation.rows(whole.positions[rows])
        numbers = np.arange(self.local[..., 0].size).reshape(*patch.cells.shape, -1)
        ends = np.cumsum([field.shape[2] for field in whole.fields])
        patch.fields = np.split(numbers, ends[:-1], axis=2)

    def values(self, y: np.ndarray) -> np.ndarray:
        """By point, element and local unknown."""
        return np.tensordot(y, self.local, (1, 2))

    def tensors(self, order: int, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each element's derivative of this order, by point and element."""
        compiled, (count, width, _) = self._form.compiled, self.local.shape
        kernels: list[Kernel] = getattr(compiled, ("value", "gradient", "hessian")[order])
        vectors = [self.values(y).reshape(len(y), -1)]
        inputs = partial(self._form.local_values, self._patch, t, vectors)
        total = np.zeros((len(y), count, *[width] * order))
        for kernel in kernels:
            if (kernel.kind, kernel.markers) == self._region:
                total += kernel(self._patch, inputs, len(y)).reshape(total.shape)
        return total


def sampled(form: FrozenForm, prolongation: Prolongation, elements: np.ndarray) -> list[Elements]:
    """Region by region, for ascending numbers."""
    found, start = [], 0
    for region, patch in regions(form, prolongation.space).items():
        rows = elements[(start <= elements) & (elements < start + len(patch.cells))] - start
        found += [Elements(form, region, patch, rows, prolongation)] if len(rows) else []
        start += len(patch.cells)
    return found


class ProjectedForm(FrozenForm):
    """The form `full`, with its Taylor polynomial at the `centre`. Points are coordinates."""

    def __init__(
        self, full: FrozenForm, prolongation: Prolongation, cubature: Cubature, centre: Points
    ) -> None:
        super().__init__(full.compiled, full.data)
        self.full, self.cubature, self._centre = full, cubature, centre.y
        self._sections, size = prolongation.sections, prolongation.size
        elements = sampled(full, prolongation, cubature.elements)
        ends = np.cumsum([len(each.local) for each in elements], dtype=int)
        self._sample = list(zip(elements, np.split(cubature.weights, ends), strict=False))
        self._blocks = [list(map(partial(_block, each), self._sections)) for each in elements]

        at = prolongation.space, centre.t, prolongation.lifted(centre.y)
        self._value = full.value(*at) - self._values(*centre)
        self._slope = prolongation.restricted(full.gradient(*at)) - self._gradients(*centre)
        self._curvature = prolongation.projected(full.hessian(*at).matrix)
        self._curvature -= self._hessians(*centre)[0]

        is_primal = np.arange(size) < self._sections[2].start
        self._is_entry = is_entry = (
            is_primal | is_primal[:, None]
        )  # forms are linear in the adjoint
        indptr = np.append(0, np.cumsum(is_entry.sum(axis=1))).astype(np.int32)
        self._pattern = Pattern((size, size), indptr, np.nonzero(is_entry)[1].astype(np.int32))
        self._constant: Stack | None = None
        if self.compiled.has_constant_hessian:
            self._constant = self.hessian(prolongation.space, *centre)

    def _values(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        parts = (each.tensors(0, t, y) @ weights for each, weights in self._sample)
        return sum(parts, np.zeros(len(y)))[:, None]

    def _gradients(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        total = np.zeros_like(y)
        for each, weights in self._sample:
            total += np.tensordot(each.tensors(1, t, y) * weights[:, None], each.local)
        return total

    def _hessians(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        total = np.zeros((*y.shape, y.shape[1]))
        for (each, weights), blocks in zip(self._sample, self._blocks, strict=True):
            tensors = each.tensors(2, t, y) * weights[:, None, None]
            for (a, rows, left), (b, columns, right) in combinations_with_replacement(blocks, 2):
                if (local := tensors[:, :, rows][..., columns]).any():
                    images = (local @ right).reshape(len(y), -1, right.shape[2])
                    total[:, a, b] += left.reshape(-1, left.shape[2]).T @ images
                    total[:, b, a] = total[:, a, b].swapaxes(1, 2).copy()
        return total

    def value(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        offsets = y - self._centre
        slopes = self._slope + offsets @ self._curvature / 2
        return self._value + (slopes * offsets).sum(axis=1, keepdims=True) + self._values(t, y)

    def gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._slope + (y - self._centre) @ self._curvature + self._gradients(t, y)

    def hessian(self, space: Space, t: np.ndarray, y: np.ndarray) -> Stack:
        return self._constant or Stack(
            self._pattern, (self._curvature + self._hessians(t, y))[:, self._is_entry]
        )


def _block(elements: Elements, section: slice) -> tuple[slice, np.ndarray, np.ndarray]:
    """The local unknowns that a section of the coordinates reaches, and P between the two."""
    local = elements.local[..., section]
    reached = np.flatnonzero(local.any(axis=(0, 2)))
    return section, reached, np.ascontiguousarray(local[:, reached])
