"""A form of (t, x, u, adjoint) and its derivatives, differentiated and compiled once."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import finat.ufl
import numpy as np
import ufl
from scipy import sparse

from firegoee import _checks
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.kernels import Kernel, compile_form
from firegoee._assembly.space import Numbering, Space, SpacePatch
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.polynomials import degree_in
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols, Variables
from firegoee._sparse import Scatter, Stack, accumulate
from firegoee._types import FiniteElement

TIMELESS = np.full((1, 1), np.nan)  # the time for a form that has none


class CompiledForm:
    """The kernels of a functional and of its derivatives with respect to (x, u, adjoint)."""

    def __init__(
        self, form: ufl.Form, symbols: Symbols, variables: Variables | None = None
    ) -> None:
        self.written, self.symbols = form, symbols
        self.form = form = along_the_boundary(form, symbols)
        self.variables = variables or symbols.variables
        self.fields = self.variables.fields
        self._elements = [field.ufl_element() for field in self.fields]
        self.directions = tuple(map(symbols.coefficient, self._elements))
        self.is_quadratic = all(
            degree_in(i.integrand(), lambda node: any(node is f for f in self.fields)) <= 2
            for i in form.integrals()
        )
        self.depends_on_time = any(map(is_temporal, form.coefficients()))
        # Of each symbol: whether it is the point or the direction, and which field of it.
        self.places = {
            id(symbol): divmod(i, len(self.fields))
            for i, symbol in enumerate(self.fields + self.directions)
        }
        # Which entries of the element matrices have been in use, and where they go.
        self.scatters: WeakKeyDictionary[Space, tuple[np.ndarray, Scatter]] = WeakKeyDictionary()

    def _along_argument(
        self, form: ufl.Form, number: int, elements: Sequence[FiniteElement] = ()
    ) -> ufl.Form:
        mixed = finat.ufl.MixedElement(list(elements or self._elements))
        argument = ufl.Argument(self.symbols.space(mixed), number)
        entries = iter(argument[i] for i in range(argument.ufl_shape[0]))
        directions = [
            ufl.as_vector([next(entries) for _ in range(field.ufl_shape[0])])
            if field.ufl_shape
            else next(entries)
            for field in self.fields
        ]
        return ufl.derivative(form, self.fields, directions)

    @cached_property
    def value(self) -> list[Kernel]:
        return compile_form(self.form)

    @cached_property
    def slope(self) -> list[Kernel]:
        return compile_form(ufl.derivative(self.form, self.fields, self.directions))

    @cached_property
    def gradient(self) -> list[Kernel]:
        return compile_form(self._along_argument(self.form, 0))

    @cached_property
    def hessian(self) -> list[Kernel]:
        return compile_form(self._along_argument(self._along_argument(self.form, 0), 1))

    @cached_property
    def has_constant_hessian(self) -> bool:
        return self.is_quadratic and not any(
            is_temporal(source) for kernel in self.hessian for source in kernel.inputs
        )

    @cached_property
    def _enriched_form(self) -> ufl.Form:
        """The gradient with test functions and a quadrature rule of one degree more."""
        integrals = [
            i.reconstruct(
                metadata={"quadrature_degree": max(i.metadata()["quadrature_degree"], 1) + 1}
            )
            for i in self.form.integrals()
        ]
        return self._along_argument(ufl.Form(integrals), 0, self.variables.enriched)

    @cached_property
    def enriched_gradient(self) -> list[Kernel]:
        return compile_form(self._enriched_form)

    @cached_property
    def enriched_hessian(self) -> list[Kernel]:
        return compile_form(ufl.derivative(self._enriched_form, self.fields, self.directions))


class FrozenForm:
    """A functional with frozen data, to evaluate on any space.

    Each row of `y` is a copy of the space, and `t` has a time for each copy and each part.
    """

    def __init__(self, compiled: CompiledForm, data: Coefficients) -> None:
        self.compiled, self.data = compiled, data
        self.depends_on_time = compiled.depends_on_time
        self._variants: dict[CompiledForm, FrozenForm] = {}
        self._constant_hessians: WeakKeyDictionary[Space, Stack] = WeakKeyDictionary()
        self._gradients_at_zero: WeakKeyDictionary[Space, np.ndarray] = WeakKeyDictionary()

    def variant(self, compiled: CompiledForm) -> "FrozenForm":
        """Another form, with the same data."""
        if compiled not in self._variants:
            self._variants[compiled] = FrozenForm(compiled, self.data)
        return self._variants[compiled]

    def _run(
        self, kernels: list[Kernel], space: Space, t: np.ndarray, *vectors: np.ndarray
    ) -> list[tuple[SpacePatch, np.ndarray]]:
        """Each patch with its tensors, by copy and row. `vectors` are a point and a direction."""
        # The extra entry is the value of what has no unknown.
        padded = [np.concatenate([each, np.zeros((len(each), 1))], axis=1) for each in vectors]
        patches = [(kernel, space.patch(kernel.kind, kernel.markers)) for kernel in kernels]
        return [
            (patch, kernel(patch, partial(self._input, patch, t, padded), len(vectors[0])))
            for kernel, patch in patches
            if len(patch.cells)
        ]

    def _input(
        self, patch: SpacePatch, t: np.ndarray, vectors: list[np.ndarray], terminal: Any
    ) -> np.ndarray:
        if place := self.compiled.places.get(id(terminal)):
            return vectors[place[0]].take(patch.fields[place[1]], axis=1)
        return self.data.on(patch, terminal, t)

    def value(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each copy and part."""
        total = np.zeros((len(y), space.mesh.parts.count))
        for patch, tensors in self._run(self.compiled.value, space, t, y):
            total += patch.parts.sum(tensors.reshape(len(y), -1))
        return total

    def per_cell(
        self, space: Space, t: np.ndarray, y: np.ndarray, *direction: np.ndarray
    ) -> np.ndarray:
        """Each cell's part of the value; given a direction, of the derivative along it."""
        kernels = self.compiled.slope if direction else self.compiled.value
        total = np.zeros((len(y), len(space.mesh.cells)))
        for patch, tensors in self._run(kernels, space, t, y, *direction):
            for cells in patch.cells.T:
                total += accumulate(cells, tensors, total.shape[1]) / patch.cells.shape[1]
        return total

    def is_symmetric_in_sides(self, space: Space, t: np.ndarray, y: np.ndarray) -> bool:
        vectors = [np.pad(y, ((0, 0), (0, 1)))]
        for kernel in self.compiled.value:
            patches = (
                SpacePatch(space, kernel.kind, kernel.markers, swap) for swap in (False, True)
            )
            a, b = (kernel(patch, partial(self._input, patch, t, vectors)) for patch in patches)
            # Cells see a facet's quadrature points alike, since both order its vertices alike.
            if (abs(a - b) > 1e-8 * np.abs(a).max(initial=0)).any():
                return False
        return True

    def gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        kernels = self.compiled.gradient
        if not self.compiled.is_quadratic or self.compiled.depends_on_time:
            return self._vector(kernels, space, space, t, y)
        if space not in self._gradients_at_zero:
            zero = np.zeros((1, space.size))
            self._gradients_at_zero[space] = self._vector(kernels, space, space, t, zero)
        return self.hessian(space, t, y).dot(y) + self._gradients_at_zero[space]

    def _vector(
        self,
        kernels: list[Kernel],
        space: Space,
        tests: Numbering,
        t: np.ndarray,
        *vectors: np.ndarray,
    ) -> np.ndarray:
        total = np.zeros((len(vectors[0]), tests.size))
        for patch, tensors in self._run(kernels, space, t, *vectors):
            positions = patch.positions if tests is space else patch.enriched_positions(tests)
            total += accumulate(positions.ravel(), tensors, tests.size + 1)[:, :-1]
        return total

    def hessian(self, space: Space, t: np.ndarray, y: np.ndarray) -> Stack:
        if space in self._constant_hessians:
            return self._constant_hessians[space]
        compiled = self.compiled
        patches = (space.patch(kernel.kind, kernel.markers) for kernel in compiled.hessian)
        size = sum(patch.positions.size * patch.positions.shape[1] for patch in patches)
        _checks.within_limit(size, _checks.MAX_INDEX, "The size of an interval's element matrices")
        if compiled.has_constant_hessian:
            tensors = self._run(compiled.hessian, space, t, np.zeros((1, space.size)))
            rows, columns, sources = _entries(tensors, _in_use(tensors), space.size)
            entries = _flat(tensors, 1)[0, sources], (rows, columns)
            matrix = sparse.csr_array(entries, shape=(space.size,) * 2)
            return self._constant_hessians.setdefault(space, Stack.of(matrix))
        tensors = self._run(compiled.hessian, space, t, y)
        values, used = _flat(tensors, len(y)), _in_use(tensors)
        known, scatter = compiled.scatters.get(space, (np.zeros_like(used), None))
        if scatter is None or (used > known).any():
            rows, columns, sources = _entries(tensors, used | known, space.size)
            scatter = Scatter((space.size, space.size), rows, columns, sources, values.shape[1])
            compiled.scatters[space] = used | known, scatter
        return scatter(values)

    def hessian_action(
        self, space: Space, t: np.ndarray, y: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        return self.hessian(space, t, y).dot

    def enriched_gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The gradient tested with the enriched functions."""
        return self._vector(self.compiled.enriched_gradient, space, space.enriched, t, y)

    def enriched_hessian(
        self, space: Space, t: np.ndarray, y: np.ndarray, dy: np.ndarray
    ) -> np.ndarray:
        """The Hessian applied to `dy`, tested with the enriched functions."""
        return self._vector(self.compiled.enriched_hessian, space, space.enriched, t, y, dy)


_Tensors = list[tuple[SpacePatch, np.ndarray]]


def _flat(tensors: _Tensors, copies: int) -> np.ndarray:
    pieces = [each.reshape(copies, -1) for _, each in tensors]
    return pieces[0] if len(pieces) == 1 else np.hstack([np.zeros((copies, 0)), *pieces])


def _in_use(tensors: _Tensors) -> np.ndarray:
    """Which entries of the element matrices are not zero throughout. Most blocks are."""
    rows = (each.reshape(-1, each.shape[-1] ** 2) for _, each in tensors)
    return np.concatenate([[], *(np.einsum("ij,ij->j", each, each) for each in rows)]) != 0


def _entries(tensors: _Tensors, used: np.ndarray, size: int) -> np.ndarray:
    """Their rows, their columns, and their places among one copy's values."""
    found, start = [np.zeros((3, 0), np.int32)], 0
    for patch, each in tensors:
        width = each.shape[-1]
        local, used = np.flatnonzero(used[: width**2]), used[width**2 :]
        sources = np.arange(start, start := start + each[0].size, width**2)[:, None] + local
        entries = patch.positions[:, local // width], patch.positions[:, local % width], sources
        exists = np.maximum(*entries[:2]) < size
        found.append(np.array([part[exists] for part in entries], dtype=np.int32))
    return np.hstack(found)
