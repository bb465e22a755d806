"""The unknowns of one interval: state and adjoint at each stage, control and multipliers."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from firegoee._assembly.fields import Fields
from firegoee._assembly.limits import Rows
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.patterns import Pattern
from firegoee._assembly.space import Sections
from firegoee._grid.scheme import Scheme

_PATTERNS = 3  # that a slab remembers


class Slab(Sections):
    """`y[stages[r]]` is a vector of the `space`, and `y[end]` is the state at the right end.

    The multipliers are those of the `limits`, and then of the `ties` to the control before. `tie`
    is "held" if it is the same value, "limited" if its rate is, and else "free". A slab for
    simulating has a `tie` of None, and no multipliers.
    """

    def __init__(self, space: ModelSpace, scheme: Scheme, tie: str | None, rated: int) -> None:
        count, states, controls = scheme.stages, space.layout.size, space.control.layout.size
        self.space, self.scheme, self.tie, self.end = space, scheme, tie, space.x
        self.limits: list[tuple[Rows, slice]] = []
        start = position = count * states + controls
        for rows in space.limits if tie else ():
            self.limits.append((rows, slice(position, position := position + rows.size)))
        self.ties = slice(
            position, position + {"held": controls, "limited": 2 * rated}.get(tie or "", 0)
        )
        super().__init__(count * states, controls, count * states, self.ties.stop - start)
        self._patterns: dict[Any, tuple[Pattern, Any]] = {}
        self.stages: list[Any] = [slice(None)]
        if self.size > space.size:
            positions = np.arange(self.size, dtype=np.int32)
            pairs = zip(self.states(positions), self.adjoints(positions), strict=True)
            self.stages = [np.concatenate([x, positions[self.u], z]) for x, z in pairs]

    @cached_property
    def at_end(self) -> np.ndarray:
        """The positions of state and control at the right end."""
        return np.r_[self.end, self.u]

    @cached_property
    def inequalities(self) -> slice:
        return slice(self.u.stop, self.ties.start if self.tie == "held" else self.ties.stop)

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
            return y[self.stages[0]]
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

    def summed(self, terms: list[tuple[float, sparse.csr_array, int | None]]) -> sparse.csr_array:
        """Of weighted matrices of the space at a stage, or of the slab, whose patterns last."""
        key = tuple((id(matrix.indices), stage) for _, matrix, stage in terms)
        values = np.concatenate([weight * matrix.data for weight, matrix, _ in terms])
        if key not in self._patterns:
            everything, places = np.arange(self.size, dtype=np.int32), []
            for _, matrix, stage in terms:
                own = everything if stage is None else everything[self.stages[stage]]
                places.append([own.repeat(np.diff(matrix.indptr)), own[matrix.indices]])
            rows, columns = np.hstack(places)
            pattern = Pattern(self.size, rows, columns, np.arange(len(values)), len(values))
            if len(self._patterns) > _PATTERNS:
                self._patterns.clear()
            self._patterns[key] = pattern, [term[1].indices for term in terms]  # keeps their ids
        return self._patterns[key][0].matrix(values)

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
