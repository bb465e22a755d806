"""The user's Constants and Functions, frozen at one moment and carried to finer meshes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy
from functools import cached_property, lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import firedrake
import numpy as np
from ufl.algorithms import extract_type

from firegoee._assembly.kernels import Patch
from firegoee._caching import per_owner
from firegoee._errors import InputError
from firegoee._grid import simplices
from firegoee._grid.elements import nodes_of
from firegoee._grid.link import Link, link
from firegoee._grid.mesh import Mesh
from firegoee._grid.nodes import coordinates
from firegoee._grid.overlap import locate, related
from firegoee._problem.series import Lookup, Slope, Table, is_temporal
from firegoee._problem.symbols import Time

_MOMENTS = 4096  # values of a Series' argument that are remembered; UFL is slow to evaluate them

Reader = Callable[[Any], Any]


def present(terminal: Any) -> Any:
    """The values of a Constant or a Function, or a lookup's table."""
    return terminal.table if isinstance(terminal, Lookup) else terminal.dat.data_ro


class Piecewise:
    """A piecewise polynomial on `mesh`, given by its `values` at each cell's `nodes`.

    `nodes` are barycentric coordinates with respect to `corners`. If it is known to be continuous,
    it also has `rows`, one for each of the mesh's nodes.
    """

    def __init__(
        self, mesh: Mesh, corners: np.ndarray, degree: int, nodes: np.ndarray, values: np.ndarray
    ) -> None:
        self.mesh, self.degree, self.nodes, self.values = mesh, degree, nodes, values
        self._corners = corners
        self.rows: np.ndarray | None = None
        self._powers = np.array(
            list(combinations_with_replacement(range(mesh.dimension + 1), degree)), dtype=int
        )
        self._to_basis = np.linalg.inv(self._monomials(nodes))

    @cached_property
    def _gradients(self) -> np.ndarray:
        if self._corners is self.mesh.corners:
            return self.mesh.gradients
        return simplices.barycentric_gradients(self._corners)

    @classmethod
    def from_rows(cls, mesh: Mesh, rows: np.ndarray) -> "Piecewise":
        """From a row per node."""
        nodes = mesh.nodes_for(rows)
        local = coordinates(mesh.dimension + 1, nodes.degree)
        whole = cls(mesh, mesh.corners, nodes.degree, local, rows[nodes.cells])
        whole.rows = rows
        return whole

    @classmethod
    def from_function(cls, function: firedrake.Function, read: Reader = present) -> "Piecewise":
        """The parts of a mixed Function all get the highest degree."""
        twin, parts = link(function.function_space().mesh().unique()), []
        for part in function.subfunctions:
            space = part.function_space()
            if is_uniform(part):
                values = np.tile(read(part), (len(twin.mesh.cells), 1, 1))
                nodes = coordinates(twin.mesh.dimension + 1, 0)
            else:
                rows = twin.gathered(read(part).reshape(-1, space.block_size))
                values = rows[_global_nodes(space, twin)]
                nodes = nodes_of(space.finat_element)
            degree = space.ufl_element().embedded_superdegree
            values = values.reshape(*values.shape[:2], -1)
            parts.append(cls(twin.mesh, twin.corners, degree, nodes, values))
        whole = max(parts, key=lambda part: part.degree)
        whole.values = np.concatenate([part.at_nodes(whole.nodes) for part in parts], axis=2)
        whole.rows = twin.rows(function, read)
        return whole

    def at_nodes(self, nodes: np.ndarray) -> np.ndarray:
        """Each cell's values at these barycentric coordinates."""
        if np.array_equal(nodes, self.nodes):
            return self.values
        return self._monomials(nodes) @ self._to_basis @ self.values

    def padded(self, given: np.ndarray) -> "Piecewise":
        """With zeros for the components that are not `given`."""
        whole = copy(self)
        whole.values = np.zeros((*self.values.shape[:2], len(given)))
        whole.values[..., given], whole.rows = self.values, None
        return whole

    def canonical_values(self) -> np.ndarray:
        """The values in an order that the number of MPI ranks does not change."""
        return np.sort(self.values, axis=1)

    def _monomials(self, barycentric: np.ndarray) -> np.ndarray:
        return barycentric[..., self._powers].prod(axis=-1)

    def shapes(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values at `points[i]` of the basis functions of cell `cells[i]`."""
        inside = simplices.barycentric(self._corners[cells, 0], self._gradients[cells], points)
        return self._monomials(inside) @ self._to_basis

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values at `points[i]` of the polynomial on cell `cells[i]`."""
        return self.shapes(cells, points) @ self.values[cells]


def is_uniform(terminal: Any) -> bool:
    return isinstance(terminal, firedrake.Constant) or terminal.ufl_element().family() == "Real"


def _global_nodes(space: Any, twin: Link) -> np.ndarray:
    if (nodes := space.cell_node_map()) not in twin.cell_nodes:
        twin.cell_nodes[nodes] = twin.by_cell(space.dof_dset.scalar_lgmap.indices[nodes.values])
    return twin.cell_nodes[nodes]


def node_numbers(space: Any) -> Piecewise:
    """Each cell's nodes, by their numbers in Firedrake's global order."""
    twin, degree = link(space.mesh().unique()), space.ufl_element().embedded_superdegree
    numbers = _global_nodes(space, twin)[..., None]
    return Piecewise(twin.mesh, twin.corners, degree, nodes_of(space.finat_element), numbers)


class Coefficients:
    """A copy of the values of the Constants and Functions in some UFL, as `read` finds them."""

    def __init__(
        self, sources: Iterable[Any], mesh: firedrake.MeshGeometry, read: Reader = present
    ) -> None:
        self.read = read
        terminals, sources = set(), list(sources)
        lookups = {lookup for source in sources for lookup in extract_type(source, Lookup)}
        self._tables = {key: read(key) for key in sorted(lookups, key=lambda key: key.count())}
        for source in [*sources, *(lookup.argument for lookup in lookups)]:
            terminals |= extract_type(source, firedrake.Constant)
            for function in extract_type(source, firedrake.Function):
                terminals.update(function.subfunctions)
        self._comm, self.link = mesh.comm, link(mesh)
        self._values = {
            terminal: read(terminal).copy()
            for terminal in sorted(terminals, key=lambda t: (is_uniform(t), t.count()))
        }
        if self._comm.allreduce(not all(np.isfinite(v).all() for v in self._values.values())):
            raise InputError(
                "A Constant or Function of the problem holds NaN or infinite data. "
                "Give finite values."
            )
        self._fields = {
            t: Piecewise.from_function(t, {t.subfunctions[0]: values}.__getitem__)
            for t, values in self._values.items()
            if not is_uniform(t)
        }
        self._uniform = {id(t): v for t, v in self._values.items() if t not in self._fields}
        self._rows = {
            lookup: _fields_of(table)
            for lookup, table in self._tables.items()
            if isinstance(table.values, list)
        }
        self._carried: WeakKeyDictionary[Patch, dict[Any, np.ndarray]] = WeakKeyDictionary()
        self._moments = lru_cache(_MOMENTS)(partial(Lookup.moment, constants=self._values))

    def is_current(self) -> bool:
        changed = any(not np.array_equal(self.read(t), old) for t, old in self._values.items())
        changed |= any(self.read(lookup) is not table for lookup, table in self._tables.items())
        moved = link(self.link.source) is not self.link
        return not (self._comm.allreduce(changed) or moved)

    def has(self, terminal: Any) -> bool:
        return terminal in self._values

    def arrays(self) -> list[np.ndarray]:
        arrays = [
            self._fields[t].canonical_values() if t in self._fields else values
            for t, values in self._values.items()
        ]
        for lookup, (times, values, hold, *_) in self._tables.items():
            moments = [lookup.moment(t, self._values) for t in (*times[:1], *times[-1:], 1.0)]
            if isinstance(values, list):
                values = self._rows[lookup].canonical_values()
            arrays += [times, values, np.array([hold, *moments])]
        return arrays

    def timetables(self) -> dict[Lookup, Table]:
        """In terms of t itself, with arrays for Functions, where the argument is a t + b."""
        tables = {}
        for lookup, (times, values, hold, rounding, _) in self._tables.items():
            probes = np.array([0, 1, -np.pi, np.e]) * max(np.abs(times).max(), 1.0)
            with suppress(ValueError, ArithmeticError, TypeError):  # outside the argument's domain
                moments = np.array([self._moments(lookup, t) for t in probes]) - self._moments(
                    lookup, 0.0
                )
                slope, offset = moments[1] / probes[1], self._moments(lookup, 0.0)
                if slope > 0 and np.allclose(moments, slope * probes, 1e-9, 0):
                    rows = self._rows[lookup].rows if lookup in self._rows else values
                    tables[lookup] = Table((times - offset) / slope, rows, hold, rounding / slope)
        return tables

    def on(self, patch: Patch, terminal: Any, t: np.ndarray | None = None) -> np.ndarray:
        """What a kernel needs of `terminal`. `t` has a time for each copy and part."""
        if (value := self._uniform.get(id(terminal))) is not None:  # hashing UFL is slow
            return value
        if is_temporal(terminal):
            assert t is not None
            parts = patch.mesh.parts.index[patch.cells]
            if isinstance(terminal, Time):
                return t.take(parts, axis=1)
            return self._looked_up(patch, terminal, t, parts)
        if terminal not in self._fields:
            return self._values[terminal]
        carried = self._carried.setdefault(patch, {})
        if terminal not in carried:
            field = self._fields[terminal]
            carried[terminal] = field.at(*self._within(patch, field))
        return carried[terminal]

    def _looked_up(
        self, patch: Patch, terminal: Lookup | Slope, t: np.ndarray, parts: np.ndarray
    ) -> np.ndarray:
        lookup = terminal.lookup if isinstance(terminal, Slope) else terminal
        table = self._tables[lookup]
        if lookup.argument is not lookup.time:
            t = np.reshape([self._moments(lookup, each) for each in t.ravel().tolist()], t.shape)
        before, after, share = table.rows(t)
        share = share if terminal is lookup else table.slopes(before, after)
        whole = float(terminal is lookup)  # the sum of both rows' shares
        if not isinstance(table.values, list):
            rows = table.values.reshape(len(table.times), -1)
            share = share[..., None]
            return ((whole - share) * rows[before] + share * rows[after]).take(parts, axis=1)
        fields, parts = self._rows[lookup], parts.ravel()
        hosts, points = self._within(patch, fields.numbers)
        shapes, nodes = fields.numbers.shapes(hosts, points), fields.numbers.values[hosts, :, 0]
        used, places = np.unique([before, after], return_inverse=True)
        rows = np.array([fields.rows[row] for row in used])
        first, second = rows[places.reshape(2, *t.shape)[..., parts, None], nodes]
        share = share[:, parts, None, None]
        return shapes @ ((whole - share) * first + share * second)

    def _within(self, patch: Patch, field: Piecewise) -> tuple[np.ndarray, np.ndarray]:
        """For each of the patch's cells: the field's cell that holds it, and its own nodes."""
        corners = patch.corners.reshape(-1, *field.mesh.corners.shape[1:])
        return host_cells(field.mesh, patch.mesh)[patch.cells.ravel()], field.nodes @ corners


class _FieldTable:
    """Functions in one space: their `rows` of nodal values, and each cell's node `numbers`."""

    def __init__(self, functions: list[firedrake.Function], twin: Link) -> None:
        space = functions[0].function_space()
        self.numbers = node_numbers(space)
        self.rows = [twin.gathered(f.dat.data_ro.reshape(-1, space.block_size)) for f in functions]

    def canonical_values(self) -> np.ndarray:
        return np.array([np.sort(row[self.numbers.values[..., 0]], axis=1) for row in self.rows])


def _fields_of(table: Table) -> _FieldTable:
    """A table never changes, so its Functions are read once for each place of their mesh."""
    first = table.values[0]
    known = getattr(first, "firegoee_table", None)
    twin = link(first.function_space().mesh().unique())
    if known is None or known.numbers.mesh is not twin.mesh:
        known = first.firegoee_table = _FieldTable(table.values, twin)
    return known


@per_owner
def _known_hosts(fine: Mesh) -> dict[str, np.ndarray]:
    return {}


def host_cells(coarse: Mesh, fine: Mesh) -> np.ndarray:
    if coarse.fingerprint not in (known := _known_hosts(fine)):
        known[coarse.fingerprint] = _host_cells(coarse, fine)
    return known[coarse.fingerprint]


def _host_cells(coarse: Mesh, fine: Mesh) -> np.ndarray:
    if related(coarse, fine):
        hosts = np.searchsorted(coarse.keys, fine.keys, side="right") - 1
    else:
        hosts = locate(coarse, fine.corners.mean(axis=1))[0]
    if coarse.barycentric(hosts, fine.corners).min() < -1e-8:
        raise InputError(
            "The problem holds Functions on its mesh, and the grid's mesh is not a refinement of "
            "that mesh. Use the problem's mesh or a refinement of it."
        )
    return hosts
