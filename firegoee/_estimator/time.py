"""The paper's dual-weighted residuals in time, for I(x, u) - I(x_k, u_k):

    ½ [ρ^λ(w_v) + ρ^u(w_q) + ρ^x(w_z) + ρ^z(w_x) + ρ^q(w_u) + ρ^v(w_λ)]

Each weight w is a reconstruction of one degree more, less the variable: for a state through its
value before the interval's start, and for an adjoint through its value after the end. ρ^u and ρ^q
are in `control.py`. The errors of the quadrature and of the Dirichlet data in time are added.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firegoee._estimator.constraints import Overshoots, overshoots
from firegoee._estimator.control import GivenControl
from firegoee._estimator.densities import Densities
from firegoee._estimator.reconstruction import Reconstruction
from firegoee._estimator.views import View
from firegoee._lagrangian.time_derivative import by_stage


class TimeError(NamedTuple):
    """Each interval's signed error, and what else was found on the way."""

    error: np.ndarray
    switching_risk: np.ndarray
    jumps: np.ndarray
    on_control: np.ndarray
    overshoots: Overshoots


def time_error(view: View, controls: GivenControl) -> TimeError:
    densities = Densities(view)
    reconstruction = Reconstruction(densities)
    error, risk = controls.of(densities, reconstruction.jumps)
    passed = overshoots(densities, reconstruction.jumps, controls.values[view.batch.indices] == 1)
    terms = _residual_terms(densities, reconstruction) + _quadrature_term(densities, reconstruction)
    error += view.batch.k * (terms + _dirichlet_term(view, reconstruction)) + passed.time
    return TimeError(error, risk, reconstruction.jumps, densities.on_control, passed)


def _residual_terms(densities: Densities, reconstruction: Reconstruction) -> np.ndarray:
    """ρ^λ and ρ^z, the rows of the state; ρ^x and ρ^v, those of the adjoint."""
    space, scheme = densities.view.space, densities.view.batch.scheme
    points, on_state = scheme.gauss_points, densities.sampled[..., space.x]
    if space.storage:
        on_state = np.array(list(map(reconstruction.on_state, points)))
    state_rows = by_stage(scheme.gauss_weights * scheme.radau_polynomial(points), on_state)
    adjoint_rows = by_stage(
        scheme.gauss_weights * scheme.radau_polynomial(1 - points),
        densities.sampled[..., space.adjoint],
    )
    jumps = reconstruction.jumps[::-1]
    terms = adjoint_rows * jumps[..., space.adjoint] - state_rows * jumps[..., space.x]
    return space.layout.parts.sum(terms.sum(axis=0)) / 2


def _quadrature_term(densities: Densities, reconstruction: Reconstruction) -> np.ndarray | float:
    """What a finer rule in time adds to I + L'χ."""
    view, scheme = densities.view, densities.view.batch.scheme
    parts: list[Callable[[float], np.ndarray]] = [densities.exterior] * bool(densities.vary.any())
    parts += [reconstruction.storage_exterior] * bool(view.space.storage and scheme.degree)
    points = np.append(scheme.gauss_points, scheme.nodes)
    weights = np.append(scheme.gauss_weights, -scheme.weights)
    return sum(by_stage(weights, np.array(list(map(part, points)))) for part in parts)


def _dirichlet_term(view: View, reconstruction: Reconstruction) -> np.ndarray | float:
    """The goal's sensitivity to the Dirichlet data, times their error between the nodes."""
    dirichlet, batch, scheme = view.space.dirichlet, view.batch, view.batch.scheme
    if not dirichlet.depends_on_time:
        return 0.0
    shares = scheme.basis(scheme.gauss_points)
    exact, imposed = (
        np.array([dirichlet.values(batch.time_at(fraction)) for fraction in fractions])
        for fractions in (scheme.gauss_points, scheme.nodes)
    )
    products = by_stage(shares, reconstruction.reactions) * (exact - by_stage(shares, imposed))
    return view.space.layout.parts.sum(by_stage(scheme.gauss_weights, products))
