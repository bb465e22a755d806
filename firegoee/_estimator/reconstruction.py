"""The jumps of state and adjoint in time, which give their reconstructions of one degree more.

They come from each interval's own equations: M [x] = -∫ dynamics × the scheme's `mode`, and
likewise for the adjoint. So they hold no projection error from a change of mesh, and never reach
across a jump of the secondary variables at a goal's end. Algebraic components follow the others at
every moment, and have no time error of their own.
"""

import numpy as np

from firegoee._assembly.modelspace import ModelSpace
from firegoee._caching import per_owner
from firegoee._estimator.densities import Densities
from firegoee._factor import Restricted
from firegoee._lagrangian.time_derivative import by_stage
from firegoee._sparse import Stack, apply


class _Inverse:
    """Of the tangents of the content, on the free unknowns that have a time derivative."""

    def __init__(self, space: ModelSpace, tangent: Stack) -> None:
        self.tangent, free = tangent, space.differential & ~space.dirichlet.fixed
        self._factor = Restricted(
            tangent.matrix, np.flatnonzero(np.tile(free, len(tangent.values)))
        )

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        columns = rhs.reshape(-1, self.tangent.matrix.shape[0]).T
        return self._factor.solve(columns, transposed).T.reshape(rhs.shape)


@per_owner
def _inverse_mass(space: ModelSpace) -> _Inverse:
    return _Inverse(space, space.mass.stack)


class Reconstruction:
    """Pairs are the solution's and the secondary's; `rates` has the adjoints' for each stage.

    `jumps` is the state's jump at the interval's start, and the adjoint's at its end. `reactions`
    is the goal's sensitivity to the state at each stage, which is zero where that is free.
    """

    def __init__(self, densities: Densities) -> None:
        self._view = view = densities.view
        slab = view.slab
        space = view.space
        scheme = view.batch.scheme
        shape = view.y[:, view.slab.end].shape
        self.rates = np.zeros((scheme.stages, 2, *shape))
        self.reactions = np.zeros((scheme.stages, *shape))
        for stage in reversed(range(scheme.stages)):
            x, v = slab.states(view.y)[stage], slab.states(view.chi)[stage]
            inverse = _Inverse(space, space.tangent(x)) if space.storage else _inverse_mass(space)
            first, second = densities.at_nodes[stage, ..., space.x]
            rate = inverse.solve(first, transposed=True)
            if space.storage:
                second = second - space.storage.hessian(x, apply(space.mass.transposed, rate))[
                    0
                ].dot(v)
            self.rates[stage] = rate, inverse.solve(second, transposed=True)
            if space.dirichlet.depends_on_time:
                self.reactions[stage] = second - inverse.tangent.dot(self.rates[stage, 1], True)
        self._tangent, shares = inverse.tangent, scheme.weights * scheme.mode
        self.jumps = np.zeros((2, len(view.y), space.size))
        self.jumps[..., space.x] = -inverse.solve(
            by_stage(shares, densities.at_nodes[..., space.adjoint])
        )
        self.jumps[..., space.adjoint] = (-1) ** scheme.degree * by_stage(shares, self.rates)
        self.jumps *= space.parts.spread(view.batch.k)

    def _rates_at(self, fraction: float) -> np.ndarray:
        return by_stage(self._view.batch.scheme.basis(fraction), self.rates)

    def on_state(self, fraction: float) -> np.ndarray:
        """With a storage, the residuals for the state's jump, which stands for the content's."""
        return self._tangent.dot(self._rates_at(fraction), transposed=True)

    def storage_exterior(self, fraction: float) -> np.ndarray:
        """The storage's part of the density of I + L'χ."""
        view, space = self._view, self._view.space
        x, v = (view.slab.at(y, fraction)[:, space.x] for y in (view.y, view.chi))
        first, second = self._rates_at(fraction)
        assert space.storage is not None
        slope, content = space.storage.gradient(x, apply(space.mass.transposed, first))
        return -space.layout.parts.sum(slope * v + second * apply(space.mass.matrix, content))
