"""The time derivative's part of an interval's Lagrangian: all its terms in this interval's state.

That includes what flows out into the next interval, and so depends on that one's adjoint, `ahead`.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from firegoee._assembly.couplings import Coupling
from firegoee._assembly.model import Model
from firegoee._assembly.slab import Slab
from firegoee._assembly.storage import Storage
from firegoee._factor import product
from firegoee._grid.mesh import Mesh


class Traces(NamedTuple):
    """Some unknowns of an interval, and the last ones of the next interval if there is one."""

    own: np.ndarray
    ahead: np.ndarray | None


class Outflow:
    """How an interval's first unknowns enter the next one's last equations, to first order.

    It is minus the block of L'' between the two.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.size, self._width = matrix.shape

    @classmethod
    def of_state(cls, matrix: sparse.csr_array, start: np.ndarray) -> "Outflow":
        return cls(sparse.vstack([s * matrix for s in start], "csr") if len(start) > 1 else matrix)

    @classmethod
    def sum(cls, terms: Iterable["Outflow | None"]) -> "Outflow | None":
        parts = [part for part in terms if part]
        if len(parts) < 2:
            return parts[0] if parts else None
        height, width = np.max([part.matrix.shape for part in parts], axis=0)
        entries = [
            (m.data, m.row + height - m.shape[0], m.col) for p in parts for m in [p.matrix.tocoo()]
        ]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return cls(sparse.csr_array((values, (rows, columns)), shape=(height, width)))

    def forward(self, own: np.ndarray) -> np.ndarray:
        return product(self.matrix, own[: self._width])

    def backward(self, ahead: np.ndarray) -> np.ndarray:
        if ahead.ndim > 1:
            return self._transposed @ ahead[-self.size :]
        return product(self.matrix, ahead[-self.size :], transposed=True)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def gradients(self, y: Traces, own: np.ndarray) -> np.ndarray | None:
        """Of the bilinear term with this block: one is added to `own`, the other returned."""
        if y.ahead is None:
            return None
        own[: self._width] -= self.backward(y.ahead)
        return -self.forward(y.own)


class Jumps:
    """For a state that is its own content, so that all terms are bilinear."""

    def __init__(self, model: Model, slab: Slab, following: Mesh | None) -> None:
        self._model, self._slab, self._following = model, slab, following
        self.onward = None if following is None else model.coupling(following, slab.space.mesh)

    def gradient(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        """With respect to the interval's unknowns, and to `ahead`."""
        own = product(self._slab.bilinear, y.own)
        return own, self.outflow.gradients(y, own) if self.outflow else None

    @cached_property
    def outflow(self) -> Outflow | None:
        onward, scheme = self.onward, self._slab.scheme
        if onward is None:
            return None
        key = "outflow", onward, scheme.degree
        return self._model.shared(key, lambda: Outflow.of_state(onward.matrix, scheme.start))

    def hessian(
        self, y: Traces
    ) -> tuple[sparse.csr_array | None, sparse.csr_array, Outflow | None]:
        """What joins the slab's `bilinear`, the tangent at the right end, and the outflow."""
        return None, self._slab.space.mass.matrix, self.outflow

    def _at_start(self, ahead: np.ndarray) -> np.ndarray:
        """The next interval's adjoint."""
        assert self.onward is not None
        start, size = self._slab.scheme.start, self.onward.matrix.shape[0]
        return start @ ahead[-len(start) * size :].reshape(-1, size)

    def contents(self, y: np.ndarray, chi: np.ndarray) -> np.ndarray:
        """Each stage's content, and its derivative along `chi`."""
        return np.array([self._slab.states(y), self._slab.states(chi)])

    @cached_property
    def _backward(self) -> Coupling:
        assert self._following is not None
        return self._model.coupling(self._slab.space.mesh, self._following)

    def enriched(self, y: Traces, chi: Traces) -> np.ndarray:
        """The gradient in the states and its derivative along `chi`, on the enriched functions."""
        slab, scheme, rows = self._slab, self._slab.scheme, []
        for own, ahead in (y, chi):
            rows.append(scheme.derivative.T @ (slab.space.mass.enriched @ slab.adjoints(own).T).T)
            if ahead is not None:
                rows[-1][0] -= self._backward.enriched @ self._at_start(ahead)
        return np.array(rows)


class StoredJumps(Jumps):
    """For a `storage`. Each stage's content is weighted by a combination of adjoints."""

    @property
    def storage(self) -> Storage:
        assert self._slab.space.storage is not None
        return self._slab.space.storage

    def stages(self, y: Traces) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stage's state and weights."""
        slab = self._slab
        weights = slab.scheme.derivative.T @ (slab.space.mass.transposed @ slab.adjoints(y.own).T).T
        if self.onward and y.ahead is not None:
            weights[0] -= self.onward.transposed @ self._at_start(y.ahead)
        return list(zip(slab.states(y.own), weights, strict=True))

    def gradient(self, y: Traces) -> tuple[np.ndarray, np.ndarray | None]:
        slab, scheme = self._slab, self._slab.scheme
        slopes, contents = zip(*(self.storage.gradient(*s) for s in self.stages(y)), strict=True)
        own = slab.bilinear @ y.own
        slab.states(own)[:] += slopes
        slab.adjoints(own)[:] += scheme.derivative @ [slab.space.mass.matrix @ c for c in contents]
        if self.onward is None:
            return own, None
        return own, -np.outer(scheme.start, self.onward.matrix @ contents[0]).ravel()

    def hessian(self, y: Traces) -> tuple[sparse.csr_array, sparse.csr_array, Outflow | None]:
        slab, outflow = self._slab, None
        bends, slopes = zip(*(self.storage.hessian(*s) for s in self.stages(y)), strict=True)
        tangents = [slab.space.mass.matrix @ slope for slope in slopes]
        matrix = slab.time_derivative(tangents)
        for stage, bend in enumerate(bends):
            matrix += slab.lifted(bend, stage)
        if self.onward:
            outflow = Outflow.of_state(self.onward.matrix @ slopes[0], slab.scheme.start)
        return matrix, tangents[0], outflow

    def contents(self, y: np.ndarray, chi: np.ndarray) -> np.ndarray:
        pairs = zip(self._slab.states(y), self._slab.states(chi), strict=True)
        rows = [(self.storage.gradient(x)[1], self.storage.hessian(x)[1] @ v) for x, v in pairs]
        return np.array(rows).transpose(1, 0, 2)

    def points(self, y: Traces, chi: Traces) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each stage, both as vectors of the storage's space."""
        pairs = zip(self.stages(y), self.stages(chi), strict=True)
        return [(self.storage.point(*a), self.storage.point(*b)) for a, b in pairs]

    def enriched(self, y: Traces, chi: Traces) -> np.ndarray:
        return np.stack([self.storage.enriched(*pair) for pair in self.points(y, chi)], axis=1)


def jumps_for(model: Model, slab: Slab, following: Mesh | None) -> Jumps:
    """`following` is the next interval's mesh."""
    return (StoredJumps if model.storage else Jumps)(model, slab, following)
