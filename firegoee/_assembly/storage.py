"""What a state stores, if that is not the state itself: `capacity * H(x)`.

Its content is its integrals against discontinuous polynomials on the state's own mesh. Every
other mesh sees those same numbers, so no change of mesh gains or loses any of it.
"""

import numpy as np
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from firegoee._assembly.couplings import Product
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.space import Space
from firegoee._problem.forms import normalised
from firegoee._problem.symbols import Variables


def storage_form(stored: Product) -> CompiledForm:
    """`(capacity * H(x), w)`, with the discontinuous w in the adjoint's place."""
    symbols = stored.symbols
    weights = [symbols.coefficient(element) for element in symbols.elements(1)]
    form = remove_complex_nodes(expand_derivatives(stored.form(symbols.x, symbols.joined(weights))))
    dropped = [symbols.lagrange(w.ufl_shape, 0) for w in weights]
    variables = Variables(
        (*symbols.states, symbols.u, *weights),
        (*symbols.variables.enriched[: -len(weights)], *dropped),
    )
    return CompiledForm(normalised(form, "storage", symbols), symbols, variables)


class Storage:
    """The content on one mesh, weighted by `w`: `form` as a function of x and w."""

    def __init__(self, form: FrozenForm, space: Space) -> None:
        self.form, self.space = form, Space(space.layout, space.control, space.layout.broken)

    def point(self, x: np.ndarray, w: np.ndarray | float = 0.0) -> np.ndarray:
        y = np.zeros(self.space.size)
        y[self.space.x], y[self.space.adjoint] = x, w
        return y

    def gradient(self, x: np.ndarray, w: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """With respect to x, and to w, which is the content."""
        gradient = self.form.gradient(self.space, np.nan, self.point(x, w))
        return gradient[self.space.x], gradient[self.space.adjoint]

    def hessian(
        self, x: np.ndarray, w: np.ndarray | float = 0.0
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The derivatives of those two with respect to x."""
        columns = self.form.hessian(self.space, np.nan, self.point(x, w))[:, self.space.x]
        return columns[self.space.x], columns[self.space.adjoint]

    def enriched(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The gradient in x and its derivative along `direction`, on the enriched functions."""
        space, form = self.space, self.form
        rows = (
            form.enriched_gradient(space, np.nan, point),
            form.enriched_hessian(space, np.nan, point, direction),
        )
        return np.array(rows)[:, space.enriched.x]
