"""The capacity-weighted inner product of functions on two meshes, integrated exactly."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from finat.element_factory import create_element
from scipy import sparse

from firegoee._assembly.coefficients import Coefficients, Piecewise, is_uniform
from firegoee._assembly.elements import nodes_of, quadratic_order
from firegoee._assembly.kernels import Kernel, Patch, compile_form
from firegoee._errors import InputError
from firegoee._grid import simplices
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import Overlap, overlap
from firegoee._problem.definition import Definition
from firegoee._problem.polynomials import quadrature_error


class Capacity:
    """Kernels for `(capacity * f, P2 test function)`, with several kinds of f."""

    def __init__(self, problem: Definition) -> None:
        self.symbols, self.weights = problem.symbols, problem.capacity
        self._by_degree: dict[int, tuple[list[Kernel], Any, np.ndarray]] = {}

    def product(self, f: Any) -> ufl.Form:
        symbols = self.symbols
        test = ufl.TestFunction(symbols.space(symbols.lagrange(symbols.shape, 2)))
        return sum(
            ufl.inner(ufl.elem_mult(weight, f) if f.ufl_shape else weight * f, test)
            * ufl.dx(markers or "everywhere", domain=symbols.mesh)
            for markers, weight in self.weights.items()
        )

    def against(self, f: Any) -> list[Kernel]:
        return compile_form(self.product(f))

    @cached_property
    def against_hats(self) -> list[Kernel]:
        return self.against(ufl.TrialFunction(self.symbols.space(self.symbols.lagrange(()))))

    def against_polynomial(self, degree: int) -> tuple[list[Kernel], Any, np.ndarray]:
        """The kernels, the symbol that stands for the polynomial, and its nodes."""
        if degree not in self._by_degree:
            element = self.symbols.lagrange(self.symbols.shape, degree)
            f = self.symbols.coefficient(element)
            self._by_degree[degree] = self.against(f), f, nodes_of(create_element(element))
        return self._by_degree[degree]


def _tested(
    kernels: list[Kernel],
    mesh: Mesh,
    pieces: Overlap,
    components: int,
    values: Callable[[Patch, np.ndarray, Any], np.ndarray],
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Run kernels on pieces of `mesh`, tested with its hats and then its edge functions.

    Yields the pieces used, the rows that they add to, and their tensors.
    """
    for kernel in kernels:
        chosen = np.flatnonzero(mesh.cell_mask(kernel.markers)[pieces.first_cells])
        cells, corners = pieces.first_cells[chosen], pieces.corners[chosen]
        patch = Patch(mesh, cells[:, None], np.zeros_like(cells[:, None]), corners)
        tensors = kernel(patch, lambda terminal: values(patch, chosen, terminal))  # noqa: B023
        nodes = simplices.quadratic_nodes(mesh.dimension + 1)[quadratic_order(mesh.dimension)]
        inside = nodes @ mesh.barycentric(cells, corners)
        basis = np.concatenate([inside, simplices.bubbles(inside)], axis=2)
        tensors = basis.transpose(0, 2, 1) @ tensors.reshape(len(cells), len(nodes), -1)
        numbers = np.hstack([mesh.cells[cells], len(mesh.points) + mesh.cell_edges[cells]])
        rows = numbers[..., None] * components + np.arange(components)
        yield chosen, rows, tensors.reshape(*rows.shape, -1)


class Coupling:
    """Matrices that test a P1 function on `source` with functions on `mesh`."""

    def __init__(self, capacity: Capacity, data: Coefficients, mesh: Mesh, source: Mesh) -> None:
        components = capacity.symbols.components
        pieces = overlap(mesh, source)
        vertices = len(mesh.points) * components
        shape = vertices + len(mesh.edges) * components, len(source.points) * components
        matrices = []
        for chosen, rows, tensors in _tested(
            capacity.against_hats, mesh, pieces, components, lambda p, _, f: data.on(p, f)
        ):
            cells = pieces.second_cells[chosen]
            hats = source.barycentric(cells, pieces.corners[chosen])
            tensors = (tensors.reshape(len(cells), -1, hats.shape[1]) @ hats).reshape(tensors.shape)
            columns = (
                source.cells[cells][:, None, None] * components + np.arange(components)[:, None]
            )
            rows, columns = np.broadcast_arrays(rows[..., None], columns)
            positions = rows.astype(np.int32).ravel(), columns.astype(np.int32).ravel()
            matrices.append(sparse.csr_array((tensors.ravel(), positions), shape=shape))
        matrix = sum(matrices[1:], matrices[0]) if matrices else sparse.csr_array(shape)
        self.matrix, self.bubbles = matrix[:vertices], matrix[vertices:]
        self.transposed = self.matrix.T


def check_capacity(capacity: Capacity, mesh: Mesh, mass: sparse.csr_array) -> None:
    covered = sum(mesh.cell_mask(kernel.markers).astype(int) for kernel in capacity.against_hats)
    if np.any(covered != 1) or not (mass.diagonal() > 0).all():
        raise InputError(
            "The capacity must be positive and finite, with one value on every cell. "
            "Check its values, and that its tags cover the mesh once."
        )


class InitialState:
    """A state that stays on its own mesh; grids see only its inner products."""

    def __init__(self, capacity: Capacity, data: Coefficients, state: Any) -> None:
        self._capacity, self._data = capacity, data
        if isinstance(state, firedrake.Function) and not is_uniform(state):
            state = Piecewise.from_function(state)
        self.state = state
        self._last: tuple[Mesh, tuple[np.ndarray, np.ndarray]] | None = None
        self._inexact = ufl.Form([])
        if not isinstance(state, Piecewise):
            self._data = Coefficients([state, *capacity.weights.values()], capacity.symbols.mesh)
            self._kernels = capacity.against(state)
            self._inexact = quadrature_error(capacity.product(state))
        self.is_exact = not self._inexact.integrals()

    def tested(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """Inner products with the mesh's hat functions, and with its edge functions."""
        if self._last is None or self._last[0] is not mesh:
            components = self._capacity.symbols.components
            total = np.zeros((len(mesh.points) + len(mesh.edges)) * components)
            for _, rows, tensors in self._tensors(mesh, components):
                total += np.bincount(rows.ravel(), tensors.ravel(), len(total))
            if not np.isfinite(total).all():
                raise InputError("The initial state is NaN or infinite somewhere. Correct it.")
            vertices = len(mesh.points) * components
            self._last = mesh, (total[:vertices], total[vertices:])
        return self._last[1]

    def roughly(self, mesh: Mesh, mass: Coupling) -> np.ndarray:
        """Local means at the mesh's vertices, to start an iteration from."""
        return (self.tested(mesh)[0] / mass.matrix.sum(axis=1)).reshape(len(mesh.points), -1)

    @cached_property
    def _error_kernels(self) -> list[Kernel]:
        return compile_form(self._inexact)

    def quadrature_error(self, mesh: Mesh, weights: np.ndarray) -> np.ndarray:
        """For each cell, what a finer rule adds to the inner product with a P1 function."""
        components, total = self._capacity.symbols.components, np.zeros(len(mesh.cells))
        if not self.is_exact:
            padded = np.append(weights, np.zeros(len(mesh.edges) * components))
            for cells, rows, tensors in self._on_cells(self._error_kernels, mesh, components):
                total[cells] += (padded[rows] * tensors[..., 0]).sum(axis=(1, 2))
        return total

    def _on_cells(
        self, kernels: list[Kernel], mesh: Mesh, components: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        pieces = overlap(mesh, mesh)
        return _tested(kernels, mesh, pieces, components, lambda p, _, f: self._data.on(p, f))

    def _tensors(self, mesh: Mesh, components: int) -> Iterator[tuple[np.ndarray, ...]]:
        field = self.state
        if not isinstance(field, Piecewise):
            return self._on_cells(self._kernels, mesh, components)
        pieces = overlap(mesh, field.mesh)
        kernels, symbol, nodes = self._capacity.against_polynomial(field.degree)

        def values(patch: Patch, chosen: np.ndarray, terminal: Any) -> np.ndarray:
            if terminal is symbol:
                return field.at(pieces.second_cells[chosen], nodes @ patch.corners)
            return self._data.on(patch, terminal)

        return _tested(kernels, mesh, pieces, components, values)
