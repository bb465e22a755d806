"""How fast state and adjoint change within an interval, by the interval's own equations.

Algebraic components follow the others at every moment, and have no time error of their own.
"""

import numpy as np

from firegoee._estimator.densities import Densities
from firegoee._factor import Factor


class Rates:
    """Rows are the solution's and the secondary's; `adjoints` has both for each stage.

    `jumps` is the state's jump at the interval's start, and the adjoint's at its end. `reactions`
    is the goal's sensitivity to the state at each stage, which is zero where that is free.
    """

    def __init__(self, densities: Densities) -> None:
        interval = densities.interval
        slab, space, scheme = interval.slab, interval.space, interval.slab.scheme
        self._densities = densities
        self.adjoints = np.zeros((scheme.stages, 2, space.layout.size))
        self.reactions = np.zeros((scheme.stages, space.layout.size))
        free = np.flatnonzero(space.differential & ~space.dirichlet.fixed)
        states = zip(slab.states(densities.y), slab.states(densities.chi), strict=True)
        for stage, (x, v) in reversed(list(enumerate(states))):
            tangent = space.tangent(x)
            if space.storage:
                forward, backward = Factor(tangent, free), Factor(tangent.T.tocsr(), free)
            else:
                if Factor not in space.kept:
                    space.kept[Factor] = Factor(tangent, free)
                forward = backward = space.kept[Factor]
            first, second = densities.at_nodes[stage, :, space.x]
            rate = backward.solve(first)
            if space.storage:
                second = second - space.storage.hessian(x, space.mass.transposed @ rate)[0] @ v
            self.adjoints[stage] = rate, backward.solve(second)
            if space.dirichlet.depends_on_time:
                self.reactions[stage] = second - self.adjoints[stage, 1] @ tangent
        self._tangent = tangent

        shares = interval.k * scheme.weights * scheme.mode
        self.jumps = np.zeros((2, space.size))
        for row, jump in enumerate(self.jumps):
            jump[space.x] = -forward.solve(shares @ densities.at_nodes[:, row, space.adjoint])
            jump[space.adjoint] = (-1) ** scheme.degree * shares @ self.adjoints[:, row]

    def _adjoints_at(self, fraction: float) -> np.ndarray:
        return np.tensordot(self._densities.interval.slab.scheme.basis(fraction), self.adjoints, 1)

    def on_state(self, fraction: float) -> np.ndarray:
        """With a storage, the residuals for the state's jump, which stands for the content's."""
        return self._adjoints_at(fraction) @ self._tangent

    def storage_exterior(self, fraction: float) -> float:
        """The storage's part of the density of I + L'χ."""
        slab, space = self._densities.interval.slab, self._densities.interval.space
        x, v = (slab.at(y, fraction)[space.x] for y in (self._densities.y, self._densities.chi))
        first, second = self._adjoints_at(fraction)
        assert space.storage is not None
        slope, content = space.storage.gradient(x, space.mass.transposed @ first)
        return -float(slope @ v + second @ (space.mass.matrix @ content))
