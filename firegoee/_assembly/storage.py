"""What a state stores, if that is not the state itself: `capacity * H(x)`.

Its content is its integrals against discontinuous polynomials on the state's own mesh. Every
other mesh sees those same numbers, so no change of mesh gains or loses any of it.
"""

import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from firegoee._assembly.couplings import Product
from firegoee._assembly.forms import TIMELESS, CompiledForm, FrozenForm
from firegoee._assembly.space import Space
from firegoee._problem.forms import normalised
from firegoee._problem.symbols import Variables
from firegoee._sparse import Block, Stack, Summation, dropped


def storage_form(stored: Product) -> CompiledForm:
    """`(capacity * H(x), w)`, with the discontinuous w in the adjoint's place."""
    symbols = stored.symbols
    weights = [symbols.coefficient(element) for element in symbols.elements(1)]
    form = remove_complex_nodes(expand_derivatives(stored.form(symbols.x, symbols.joined(weights))))
    untested = [symbols.lagrange(w.ufl_shape, 0) for w in weights]
    variables = Variables(
        (*symbols.states, symbols.u, *weights),
        (*symbols.variables.enriched[: -len(weights)], *untested),
    )
    return CompiledForm(normalised(form, "storage", symbols), symbols, variables)


class Storage:
    """The content on one mesh, weighted by `w`: `form` as a function of x and w."""

    def __init__(self, form: FrozenForm, space: Space) -> None:
        self.form, self.space = form, Space(space.layout, space.control, space.layout.broken)
        self._curvature = Summation((space.layout.size, space.layout.size))
        self._slope = Summation((space.layout.broken.size, space.layout.size))

    def point(self, x: np.ndarray, w: np.ndarray | float = 0.0) -> np.ndarray:
        y = np.zeros((len(x), self.space.size))
        y[:, self.space.x], y[:, self.space.adjoint] = x, w
        return y

    def gradient(self, x: np.ndarray, w: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """With respect to x, and to w, which is the content."""
        gradient = self.form.gradient(self.space, TIMELESS, self.point(x, w))
        return gradient[:, self.space.x], gradient[:, self.space.adjoint]

    def hessian(self, x: np.ndarray, w: np.ndarray | float = 0.0) -> tuple[Stack, Stack]:
        """The derivatives of those two with respect to x."""
        whole, space = self.form.hessian(self.space, TIMELESS, self.point(x, w)), self.space
        states = range(space.x.stop), dropped(space.size - space.x.stop)
        weights = dropped(space.adjoint.start), range(space.layouts[2].size)
        return (
            self._curvature([Block(whole, states, states)]),
            self._slope([Block(whole, weights, states)]),
        )

    def enriched(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The gradient in x and its derivative along `direction`, on the enriched functions."""
        space, form = self.space, self.form
        rows = (
            form.enriched_gradient(space, TIMELESS, point),
            form.enriched_hessian(space, TIMELESS, point, direction),
        )
        return np.array(rows)[..., space.enriched.x]
