"""Goals' true values by eigenfunction series, which share no code with firegoee."""

import numpy as np
from scipy.linalg import cholesky, eigh, expm, solve_banded, solve_triangular
from scipy.optimize import lsq_linear


def mode_cost(decay, target, source, alpha, times, tau):
    """The optimal ½∫ (x - target)² + α u² up to tau, for x' = u - decay x + source, x(0) = 0.

    The adjoint p = -α u solves p'' = (decay² + 1/α) p + decay target - source.
    """
    h = times[1] - times[0]
    bands = np.array([[1.0], [-2 - h**2 * (decay**2 + 1 / alpha)], [1.0]]) * np.ones(len(times) - 1)
    rhs = h**2 * (decay * target - source * np.ones_like(times))[:-1]
    bands[0, 1] = 2  # x(0) = 0, through a mirror point
    bands[1, 0] -= 2 * h * decay
    rhs[0] += 2 * h * target
    p = np.append(solve_banded((1, 1), bands, rhs), 0)
    miss = decay * p - np.gradient(p, h, edge_order=2)
    window = times <= tau + h / 2
    return np.trapezoid((miss**2 + p**2 / alpha)[window], times[window]) / 2


def oscillator_cost(stiffness, alpha, horizon, tau):
    """The optimal ½∫ x² + α u² up to tau, for x'' + stiffness x = u, x(0) = 1, x'(0) = 0."""
    dynamics = np.array([[0, 1], [-stiffness, 0]])
    system = np.block([[dynamics, np.diag([0, -1 / alpha])], [np.diag([-1, 0]), -dynamics.T]])
    whole = expm(system * horizon)
    start = np.append([1, 0], -np.linalg.solve(whole[2:, 2:], whole[2:, 0]))
    end = expm(system * tau) @ start
    return (start[:2] @ start[2:] - end[:2] @ end[2:]) / 2


def cosine_coefficients(centres, width, count):
    """Of exp(-((z - centre) / width)²), in the orthonormal cosines on (0, 1)."""
    z, weights = np.polynomial.legendre.leggauss(200)
    z, waves = (z + 1) / 2, np.arange(count)[:, None]
    modes = np.cos(np.pi * waves * z) * np.where(waves, 2**0.5, 1) * weights / 2
    return modes @ np.exp(-((np.subtract.outer(z, centres) / width) ** 2))


def corner(degree=3):
    """With the eigenfunctions of high-order elements on a mesh graded towards the corner."""
    import firedrake as fd
    from unfamiliar import l_shape

    mesh = fd.MeshHierarchy(l_shape(), 3)[-1]
    points = mesh.coordinates.dat.data
    points *= np.abs(points).max(axis=1, keepdims=True)
    space = fd.FunctionSpace(mesh, "CG", degree)
    w, v = fd.TrialFunction(space), fd.TestFunction(space)
    inner = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    stiffness, mass = (
        fd.assemble(form * fd.dx).petscmat[:, :][np.ix_(inner, inner)]
        for form in (fd.inner(fd.grad(w), fd.grad(v)), w * v)
    )
    decays, modes = eigh(stiffness, mass, subset_by_value=(0, 3000))
    targets = fd.assemble(v * fd.dx).dat.data_ro[inner] @ modes
    times = np.linspace(0, 2, 160_001)
    # The remaining modes decay too fast for the control to move them.
    untouched = 0.25 * (3 - targets @ targets) / 2
    return untouched + sum(
        mode_cost(a, d, 0, 1e-3, times, 0.25) for a, d in zip(decays, targets, strict=True)
    )


def moving_source(count=24):
    times = np.linspace(0, 4, 16_001)
    across, up = (
        cosine_coefficients(0.5 + path(np.pi * times) / 4, 0.1, count) for path in (np.cos, np.sin)
    )
    return sum(
        mode_cost(0.05 * np.pi**2 * (i**2 + j**2), 0, 20 * across[i] * up[j], 0.05, times, 0.5)
        for i, j in np.ndindex(count, count)
    )


def heated_cube(count=6, steps=400):
    """The cost as a quadratic function of the controls at the steps' midpoints."""
    h, waves = 3 / steps, np.array(list(np.ndindex(count, count, count)))
    times = h * (np.arange(steps) + 0.5)
    gains = cosine_coefficients(np.array([0.2, 0.9]), 0.4, count)[waves].prod(axis=1)
    decays = 0.5 + 0.2 * np.pi**2 * (waves**2).sum(axis=1)

    def quadratic(end):
        s = times[times < end]
        apart, left = np.abs(s - s[:, None]), 2 * end - s - s[:, None]
        hessian = 1e-3 * h * np.eye(2 * len(s))
        for a in np.unique(decays):
            kernel = (np.exp(-a * apart) - np.exp(-a * left)) / (2 * a)
            hessian += h**2 * np.kron(kernel, gains[decays == a].T @ gains[decays == a])
        return hessian, h * np.kron((1 - np.exp(-0.5 * (end - s))) / 0.5, gains[0])

    hessian, pull = quadratic(3)
    root = cholesky(hessian)
    u = lsq_linear(root, solve_triangular(root, pull, trans="T"), (0, 8), method="bvls").x
    hessian, pull = quadratic(0.75)
    u = u[: len(pull)]
    return u @ hessian @ u / 2 - pull @ u + 0.75 / 2
