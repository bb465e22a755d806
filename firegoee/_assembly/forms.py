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
from firegoee._assembly.kernels import Kernel, Values, compile_form
from firegoee._assembly.space import Numbering, Space, SpacePatch
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.meshes import Markers
from firegoee._problem.polynomials import degree_in
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols, Variables
from firegoee._sparse import Scatter, Stack, accumulate
from firegoee._types import FiniteElement

_REMEMBERED_TIMES = 2  # of a quadratic form's gradient at zero: the stages of one batch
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
        self.scatters: WeakKeyDictionary[Space, tuple[list[Any], Scatter]] = WeakKeyDictionary()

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

    def tested(self, form: ufl.Form) -> ufl.Form:
        """The gradient of a form of the same fields."""
        return self._along_argument(form, 0)

    @cached_property
    def value(self) -> list[Kernel]:
        return compile_form(self.form)

    @cached_property
    def slope(self) -> list[Kernel]:
        return compile_form(ufl.derivative(self.form, self.fields, self.directions))

    @cached_property
    def gradient(self) -> list[Kernel]:
        return compile_form(self.tested(self.form))

    @cached_property
    def hessian(self) -> list[Kernel]:
        return compile_form(self._along_argument(self.tested(self.form), 1))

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
        self._gradients_at_zero: WeakKeyDictionary[Space, dict[Any, np.ndarray]] = (
            WeakKeyDictionary()
        )

    def variant(self, compiled: CompiledForm) -> "FrozenForm":
        """Another form, with the same data."""
        if compiled not in self._variants:
            self._variants[compiled] = self._with(compiled)
        return self._variants[compiled]

    def _with(self, compiled: CompiledForm) -> "FrozenForm":
        return FrozenForm(compiled, self.data)

    def patch(self, space: Space, kind: str, markers: Markers) -> SpacePatch:
        return space.patch(kind, markers)

    def inputs(
        self, kernels: list[Kernel], space: Space, t: np.ndarray, *vectors: np.ndarray
    ) -> list[tuple[Kernel, SpacePatch, Values]]:
        """What each kernel is called with. `vectors` are a point and a direction."""
        # The extra entry is the value of what has no unknown.
        padded = [np.concatenate([each, np.zeros((len(each), 1))], axis=1) for each in vectors]
        return [
            (kernel, patch, partial(self.local_values, patch, t, padded))
            for kernel in kernels
            if len((patch := self.patch(space, kernel.kind, kernel.markers)).cells)
        ]

    def _run(
        self, kernels: list[Kernel], space: Space, t: np.ndarray, *vectors: np.ndarray
    ) -> list[tuple[SpacePatch, np.ndarray]]:
        """Each patch with its tensors, by copy and row."""
        return [
            (patch, kernel(patch, values, len(vectors[0])))
            for kernel, patch, values in self.inputs(kernels, space, t, *vectors)
        ]

    def local_values(
        self, patch: SpacePatch, t: np.ndarray, vectors: list[np.ndarray], terminal: Any
    ) -> np.ndarray:
        """What a kernel needs of `terminal`."""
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
            cells, facets = space.mesh.region(kernel.kind, kernel.markers)
            patches = (
                SpacePatch(space, kernel.kind, (cells[:, ::order], facets[:, ::order]))
                for order in (1, -1)
            )
            a, b = (
                kernel(patch, partial(self.local_values, patch, t, vectors)) for patch in patches
            )
            # Cells see a facet's quadrature points alike, since both order its vertices alike.
            if (abs(a - b) > 1e-8 * np.abs(a).max(initial=0)).any():
                return False
        return True

    def gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        kernels = self.compiled.gradient
        if not self.compiled.has_constant_hessian:
            return self._vector(kernels, space, space, t, y)
        known = self._gradients_at_zero.setdefault(space, {})
        key = self.depends_on_time and t.tobytes()
        if key not in known:
            if len(known) >= _REMEMBERED_TIMES:
                known.clear()
            zero = np.zeros((len(y) if key else 1, space.size))
            known[key] = self._vector(kernels, space, space, t, zero)
        return self.hessian(space, t, y).dot(y) + known[key]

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
        patches = (self.patch(space, kernel.kind, kernel.markers) for kernel in compiled.hessian)
        size = sum(patch.positions.size * patch.positions.shape[1] for patch in patches)
        _checks.within_limit(size, _checks.MAX_INDEX, "The size of an interval's element matrices")
        point = np.zeros((1, space.size)) if compiled.has_constant_hessian else y
        pairs = self._run(compiled.hessian, space, t, point)
        tensors = [each.reshape(-1, each.shape[-1] ** 2) for _, each in pairs]
        # Most blocks of the element matrices are zero throughout.
        used = [np.einsum("ij,ij->j", each, each) != 0 for each in tensors]
        known, scatter = compiled.scatters.get(space, (used, None))
        used = list(map(np.logical_or, used, known))
        chosen = (each.compress(mask, axis=1) for each, mask in zip(tensors, used, strict=True))
        values = np.hstack(
            [np.zeros((len(point), 0)), *(each.reshape(len(point), -1) for each in chosen)]
        )
        if scatter is not None and all(map(np.array_equal, used, known)):
            return scatter(values)
        rows, columns, sources = _entries([patch for patch, _ in pairs], used, space.size)
        if compiled.has_constant_hessian:
            matrix = sparse.csr_array(
                (values[0, sources], (rows, columns)), shape=(space.size,) * 2
            )
            return self._constant_hessians.setdefault(space, Stack.of(matrix))
        scatter = Scatter((space.size, space.size), rows, columns, sources, values.shape[1])
        compiled.scatters[space] = used, scatter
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


def _entries(
    patches: list[SpacePatch], used: list[np.ndarray], size: int
) -> tuple[np.ndarray, ...]:
    """Of the element matrices' entries in use that have unknowns: rows, columns and numbers."""
    places = [np.zeros((2, 0), np.int32)]
    for patch, mask in zip(patches, used, strict=True):
        local = np.divmod(np.flatnonzero(mask), patch.positions.shape[1])
        places.append(np.array([patch.positions.take(each, axis=1).ravel() for each in local]))
    rows, columns = np.hstack(places)
    sources = np.flatnonzero(np.maximum(rows, columns) < size)
    return rows[sources], columns[sources], sources
