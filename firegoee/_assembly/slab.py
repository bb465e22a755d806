"""The unknowns of one interval: the state's stages, the control, and the adjoint's stages."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from firegoee._assembly.fields import Fields
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.space import Sections
from firegoee._grid.scheme import Scheme


class Slab(Sections):
    """`y[stages[r]]` is a vector of the `space`, and `y[end]` is the state at the right end."""

    def __init__(self, space: ModelSpace, scheme: Scheme) -> None:
        count, states = scheme.stages, space.layout.size
        super().__init__(count * states, space.control.layout.size, count * states)
        self.space, self.scheme, self.end = space, scheme, space.x
        self.stages: list[Any] = [slice(None)]
        if count > 1:
            positions = np.arange(self.size, dtype=np.int32)
            pairs = zip(self.states(positions), self.adjoints(positions), strict=True)
            self.stages = [np.concatenate([x, positions[self.u], z]) for x, z in pairs]

    def states(self, y: np.ndarray) -> np.ndarray:
        """A view with a row per stage."""
        return y[self.x].reshape(self.scheme.stages, -1)

    def adjoints(self, y: np.ndarray) -> np.ndarray:
        return y[self.adjoint].reshape(self.scheme.stages, -1)

    def held(self, values: np.ndarray) -> np.ndarray:
        """A state's values, repeated for each stage."""
        return np.concatenate([values] * self.scheme.stages)

    def at(self, y: np.ndarray, fraction: float) -> np.ndarray:
        """The space's vector at this fraction of the interval."""
        if self.scheme.stages == 1:
            return y
        shares = self.scheme.basis(fraction)
        return np.concatenate([shares @ self.states(y), y[self.u], shares @ self.adjoints(y)])

    def lifted(self, matrix: sparse.csr_array, stage: int) -> sparse.csr_array:
        """A matrix of the space, or of its state, as one of the slab."""
        if matrix.shape[0] == self.size:
            return matrix
        positions = np.arange(self.size, dtype=np.int32)[self.stages[stage]]
        starts = np.zeros(self.size + 1, dtype=matrix.indptr.dtype)
        starts[positions[: matrix.shape[0]] + 1] = np.diff(matrix.indptr)
        arrays = matrix.data, positions[matrix.indices], np.cumsum(starts, out=starts)
        return sparse.csr_array(arrays, shape=(self.size,) * 2)

    def paired(self, blocks: list[tuple[float, int, int, sparse.csr_array]]) -> sparse.csr_array:
        """The Hessian of a sum of `factor * adjoints[r] @ matrix @ states[s]`."""
        size = self.end.stop
        entries = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for factor, r, s, matrix in blocks:
            local = matrix.tocoo()
            rows, columns = local.row + (self.adjoint.start + r * size), local.col + s * size
            entries += [(factor * local.data, rows, columns), (factor * local.data, columns, rows)]
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.size,) * 2)

    def time_derivative(self, tangents: list[sparse.csr_array]) -> sparse.csr_array:
        factors = np.ndenumerate(self.scheme.derivative)
        return self.paired([(factor, r, s, tangents[s]) for (r, s), factor in factors])

    @cached_property
    def bilinear(self) -> sparse.csr_array:
        """The Hessian of the Lagrangian's terms that are no forms and always constant."""
        space, stages = self.space, range(self.scheme.stages)
        matrix = (
            self.time_derivative([space.mass.matrix for _ in stages])
            if not space.storage
            else self.paired([])
        )
        if space.layout.extras:
            matrix += self.paired([(1.0, r, r, space.border.matrix) for r in stages])
        return matrix

    @cached_property
    def component(self) -> np.ndarray:
        """Of each of the state's unknowns."""
        return self.held(self.space.layout.component)

    @cached_property
    def constants(self) -> np.ndarray:
        """A column for each component of the state and then of the adjoint, which is one there."""
        count = self.component.max() + 1
        columns = np.zeros((self.size, 2 * count), order="F")
        columns[self.x, :count] = columns[self.adjoint, count:] = np.eye(count)[self.component]
        return columns

    @cached_property
    def free(self) -> np.ndarray:
        """The unknowns that no Dirichlet condition fixes."""
        free = np.ones(self.size, dtype=bool)
        free[self.x] = free[self.adjoint] = ~self.held(self.space.dirichlet.fixed)
        return free

    def impose_dirichlet(self, y: np.ndarray, times: np.ndarray) -> None:
        dirichlet = self.space.dirichlet
        for state, t in zip(self.states(y), times, strict=True):
            state[dirichlet.fixed] = dirichlet.values(t)[dirichlet.fixed]
        self.adjoints(y)[:, dirichlet.fixed] = 0

    def fields(self, y: np.ndarray) -> Fields:
        space, control = self.space, self.space.control
        states, adjoints = (
            list(map(space.layout.rows, stages)) for stages in (self.states(y), self.adjoints(y))
        )
        inner = np.array([states[1:], adjoints[1:]]) if self.scheme.degree else None
        return Fields(
            space.mesh, states[0], control.rows(y[self.u]), control.simplices, adjoints[0], inner
        )
