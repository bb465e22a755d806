"""A form of (t, x, u, adjoint) and its derivatives, differentiated and compiled once."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import finat.ufl
import numpy as np
import ufl
from scipy import sparse

from firegoee import _checks
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.kernels import Kernel, compile_form
from firegoee._assembly.space import Space, SpacePatch
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.polynomials import degree_in
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols, Variables
from firegoee._types import FiniteElement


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
    """A functional with frozen data, to evaluate on any space, at time `t` and unknowns `y`."""

    def __init__(self, compiled: CompiledForm, data: Coefficients) -> None:
        self.compiled, self.data = compiled, data
        self.depends_on_time = compiled.depends_on_time

    def variant(self, compiled: CompiledForm) -> "FrozenForm":
        """Another form, with the same data."""
        return FrozenForm(compiled, self.data)

    def _tensors(
        self, kernels: list[Kernel], space: Space, t: float, *vectors: np.ndarray
    ) -> Iterator[tuple[SpacePatch, np.ndarray]]:
        compiled = self.compiled
        bound = {
            id(symbol): (padded, field)
            for vector, names in zip(vectors, (compiled.fields, compiled.directions), strict=False)
            for padded in [np.append(vector, 0.0)]
            for field, symbol in enumerate(names)
        }
        for kernel in kernels:
            patch = space.patch(kernel.kind, kernel.markers)

            def values(terminal: Any, patch: SpacePatch = patch) -> np.ndarray:
                if id(terminal) in bound:
                    vector, field = bound[id(terminal)]
                    return vector.take(patch.fields[field])
                return self.data.on(patch, terminal, t)

            if len(patch.cells):
                yield patch, kernel(patch, values)

    def value(self, space: Space, t: float, y: np.ndarray) -> float:
        return float(sum(a.sum() for _, a in self._tensors(self.compiled.value, space, t, y)))

    def per_cell(self, space: Space, t: float, y: np.ndarray, *direction: np.ndarray) -> np.ndarray:
        """Each cell's part of the value; given a direction, of the derivative along it."""
        kernels = self.compiled.slope if direction else self.compiled.value
        total = np.zeros(len(space.mesh.cells))
        for patch, tensors in self._tensors(kernels, space, t, y, *direction):
            for cells in patch.cells.T:
                total += np.bincount(cells, tensors.ravel(), len(total)) / patch.cells.shape[1]
        return total

    def is_symmetric_in_sides(self, space: Space, t: float, y: np.ndarray) -> bool:
        kernels = [kernel for kernel in self.compiled.value if kernel.kind == "interior_facet"]
        swapped = copy(space)
        swapped.patch = lambda kind, markers: SpacePatch(space, kind, markers, swap=True)  # type: ignore[method-assign]
        pairs = zip(*(self._tensors(kernels, each, t, y) for each in (space, swapped)), strict=True)
        # Cells see a facet's quadrature points alike, since both order its vertices alike.
        return not any((abs(a - b) > 1e-8 * np.abs(a).max()).any() for (_, a), (_, b) in pairs)

    def gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        if self.compiled.is_quadratic and not self.compiled.depends_on_time:
            kept = space.kept.setdefault(self, {})
            if "offset" not in kept:
                kept["offset"] = self._gradient(space, t, np.zeros(space.size))
            return self.hessian(space, t, y) @ y + kept["offset"]
        return self._gradient(space, t, y)

    def _gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        total = np.zeros(space.size + 1)
        for patch, tensors in self._tensors(self.compiled.gradient, space, t, y):
            total += np.bincount(patch.positions.ravel(), tensors.ravel(), len(total))
        return total[:-1]

    def hessian(self, space: Space, t: float, y: np.ndarray) -> sparse.csr_array:
        if not self.compiled.has_constant_hessian:
            return self._hessian(space, t, y)
        kept = space.kept.setdefault(self, {})
        if "hessian" not in kept:
            kept["hessian"] = self._hessian(space, t, y)
        return kept["hessian"]

    def _hessian(self, space: Space, t: float, y: np.ndarray) -> sparse.csr_array:
        regions = [space.patch(k.kind, k.markers).positions for k in self.compiled.hessian]
        most = sum(positions.size * positions.shape[1] for positions in regions)
        _checks.within_limit(most, _checks.MAX_INDEX, "The size of an interval's element matrices")
        entries = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for patch, tensors in self._tensors(self.compiled.hessian, space, t, y):
            rows, columns = np.nonzero(tensors.any(axis=0))  # most blocks are empty
            local = tensors[:, rows, columns], patch.positions[:, rows], patch.positions[:, columns]
            entries.append((local[0].ravel(), local[1].ravel(), local[2].ravel()))
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(space.size + 1,) * 2)
        matrix.resize((space.size, space.size))
        return matrix

    def enriched_gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        """The gradient tested with the enriched functions."""
        return self._on_enriched(self.compiled.enriched_gradient, space, t, y)

    def enriched_hessian(self, space: Space, t: float, y: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The Hessian applied to `dy`, tested with the enriched functions."""
        return self._on_enriched(self.compiled.enriched_hessian, space, t, y, dy)

    def _on_enriched(
        self, kernels: list[Kernel], space: Space, t: float, *vectors: np.ndarray
    ) -> np.ndarray:
        total = np.zeros(space.enriched.size + 1)
        for patch, tensors in self._tensors(kernels, space, t, *vectors):
            positions = patch.enriched_positions(space.enriched)
            total += np.bincount(positions.ravel(), tensors.ravel(), len(total))
        return total[:-1]
