"""A form of (t, x, u, adjoint) and its derivatives, differentiated and compiled once."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import finat.ufl
import numpy as np
import ufl
from scipy import sparse

from firegoee import _checks
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.kernels import Kernel, compile_form
from firegoee._assembly.launches import Launches
from firegoee._assembly.patterns import Pattern
from firegoee._assembly.space import Numbering, Space, SpacePatch
from firegoee._factor import product
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.polynomials import degree_in
from firegoee._problem.series import is_temporal
from firegoee._problem.symbols import Symbols, Variables
from firegoee._types import FiniteElement

_SINK = np.zeros(1)  # the value of what has no unknown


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
        self._variants: dict[CompiledForm, FrozenForm] = {}

    def variant(self, compiled: CompiledForm) -> "FrozenForm":
        """Another form, with the same data."""
        if compiled not in self._variants:
            self._variants[compiled] = FrozenForm(compiled, self.data)
        return self._variants[compiled]

    def _kept(self, space: Space) -> dict[str, Any]:
        return space.kept.get(self) or space.kept.setdefault(self, {})

    def _launches(self, name: str, space: Space, swap: bool = False) -> Launches:
        """Of the compiled form's kernels of this name."""
        compiled, kernels = self.compiled, getattr(self.compiled, name)
        fields = {id(symbol): i for i, symbol in enumerate(compiled.fields + compiled.directions)}

        def places(patch: SpacePatch, terminal: Any) -> np.ndarray | None:
            if id(terminal) not in fields:
                return None
            vector, field = divmod(fields[id(terminal)], len(compiled.fields))
            return patch.fields[field] + vector * (space.size + 1)

        on = partial(SpacePatch, space, swap=True) if swap else space.patch
        pairs = [(k, p) for k in kernels for p in [on(k.kind, k.markers)] if len(p.cells)]
        if name == "hessian":
            most = sum(p.positions.size * p.positions.shape[1] for _, p in pairs)
            _checks.within_limit(
                most, _checks.MAX_INDEX, "The size of an interval's element matrices"
            )
        return Launches(pairs, places, self.data.on)

    def _run(
        self, name: str, space: Space, t: float, y: np.ndarray, direction: np.ndarray = _SINK
    ) -> tuple[Launches, np.ndarray]:
        kept = self._kept(space)
        if name not in kept:
            kept[name] = self._launches(name, space)
        return kept[name], kept[name](np.concatenate((y, _SINK, direction, _SINK)), self.data.on, t)

    def value(self, space: Space, t: float, y: np.ndarray) -> float:
        return float(self._run("value", space, t, y)[1].sum())

    def per_cell(self, space: Space, t: float, y: np.ndarray, *direction: np.ndarray) -> np.ndarray:
        """Each cell's part of the value; given a direction, of the derivative along it."""
        launches, values = self._run("slope" if direction else "value", space, t, y, *direction)
        total = np.zeros(len(space.mesh.cells))
        for patch, tensors in launches.parts(values):
            for cells in patch.cells.T:
                total += np.bincount(cells, tensors.ravel(), len(total)) / patch.cells.shape[1]
        return total

    def is_symmetric_in_sides(self, space: Space, t: float, y: np.ndarray) -> bool:
        both = (self._launches("value", space, swap) for swap in (False, True))
        pairs = zip(*(on.parts(on(np.append(y, 0), self.data.on, t)) for on in both), strict=True)
        # Cells see a facet's quadrature points alike, since both order its vertices alike.
        return not any((abs(a - b) > 1e-8 * np.abs(a).max()).any() for (_, a), (_, b) in pairs)

    def gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        if self.compiled.is_quadratic and not self.compiled.depends_on_time:
            kept = self._kept(space)
            if "offset" not in kept:
                kept["offset"] = self._vector("gradient", space, space, t, np.zeros(space.size))
                del kept["gradient"]
            return product(self.hessian(space, t, y), y) + kept["offset"]
        return self._vector("gradient", space, space, t, y)

    def _vector(
        self, name: str, space: Space, tests: Numbering, t: float, *vectors: np.ndarray
    ) -> np.ndarray:
        launches, values = self._run(name, space, t, *vectors)
        kept, key = self._kept(space), "positions of " + name
        if key not in kept:
            kept[key] = np.concatenate(
                [np.zeros(0, np.int32)]
                + [
                    (patch.positions if tests is space else patch.enriched_positions(tests)).ravel()
                    for patch, _ in launches.parts(values)
                ]
            )
        return np.bincount(kept[key], values, tests.size + 1)[:-1].astype(float, copy=False)

    def hessian(self, space: Space, t: float, y: np.ndarray) -> sparse.csr_array:
        kept = self._kept(space)
        if "matrix" in kept:
            return kept["matrix"]
        launches, values = self._run("hessian", space, t, y)
        parts = launches.parts(values)
        used = _in_use(parts)
        if self.compiled.has_constant_hessian:
            rows, columns, sources = _entries(parts, used, space.size)
            entries = values[sources], (rows, columns)
            kept["matrix"] = sparse.csr_array(entries, shape=(space.size,) * 2)
            del kept["hessian"]
            return kept["matrix"]
        known, pattern = space.kept.get(self.compiled, (False, None))
        if pattern is None or (used > known).any():
            rows, columns, sources = _entries(parts, used | known, space.size)
            pattern = Pattern(space.size, rows, columns, sources, len(values))
            space.kept[self.compiled] = used | known, pattern
        return pattern.matrix(values)

    def enriched_gradient(self, space: Space, t: float, y: np.ndarray) -> np.ndarray:
        """The gradient tested with the enriched functions."""
        return self._vector("enriched_gradient", space, space.enriched, t, y)

    def enriched_hessian(self, space: Space, t: float, y: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The Hessian applied to `dy`, tested with the enriched functions."""
        return self._vector("enriched_hessian", space, space.enriched, t, y, dy)


_Tensors = list[tuple[SpacePatch, np.ndarray]]


def _in_use(parts: _Tensors) -> np.ndarray:
    """Which entries of the element matrices are not zero throughout. Most blocks are."""
    return np.concatenate([np.zeros(0, bool), *(each.any(axis=0).ravel() for _, each in parts)])


def _entries(parts: _Tensors, used: np.ndarray, size: int) -> np.ndarray:
    """Their rows, their columns, and their places among all the values."""
    found, start = [np.zeros((3, 0), np.int32)], 0
    for patch, tensors in parts:
        width = tensors.shape[1]
        local, used = np.flatnonzero(used[: width**2]), used[width**2 :]
        sources = np.arange(start, start + tensors.size, width**2)[:, None] + local
        entries = patch.positions[:, local // width], patch.positions[:, local % width], sources
        exists = np.maximum(*entries[:2]) < size
        found.append(np.array([part[exists] for part in entries], dtype=np.int32))
        start += tensors.size
    return np.hstack(found)
