"""One manufactured problem for each feature. Each takes the number of cells along a side."""

from exact import Manufactured
from firedrake import (
    FiniteElement,
    Function,
    FunctionSpace,
    MixedElement,
    RelabeledMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorElement,
    as_vector,
    conditional,
    cos,
    curl,
    div,
    ds,
    dx,
    exp,
    grad,
    inner,
    max_value,
    min_value,
    pi,
    sin,
)

import firegoee as fg


def mode(X):
    result = 1
    for coordinate in X:
        result *= sin(pi * coordinate)
    return result


def heat(x, u, v):
    return (0.2 * inner(grad(x), grad(v)) - u * v) * dx


def tracking(x, u):
    return 0.5 * (inner(x, x) + 0.1 * inner(u, u)) * dx


def everywhere(value):
    return {"on_boundary": value}


def smooth(mesh, **changes):
    arguments = {
        "operator": heat,
        "cost": tracking,
        "state": lambda t, X: exp(t) * mode(X),
        "control": lambda t, X: (1 - t) * mode(X),
        "adjoint": lambda t, X: 0.1 * (1 - t) * mode(X),
        "dirichlet": lambda value: everywhere(0),
    }
    return Manufactured(mesh, **(arguments | changes))


def interval(n):
    return smooth(UnitIntervalMesh(n))


def curved(mesh, **changes):
    """With a control that no polynomial in time gives."""
    arguments = {
        "control": lambda t, X: sin(3 * (1 - t)) * mode(X),
        "adjoint": lambda t, X: 0.1 * sin(3 * (1 - t)) * mode(X),
    }
    return smooth(mesh, **(arguments | changes))


def quadratic(n, dimension=2, **changes):
    mesh = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dimension - 1](*[n] * dimension)
    options = {"element": FiniteElement("CG", mesh.ufl_cell(), 2)}
    return curved(mesh, options=options, degree=7, **changes)


def quadratic_dirichlet(n):
    return quadratic(n, state=lambda t, X: exp(t + X[0]) * cos(2 * X[1]), dirichlet=everywhere)


def enthalpy(n, dimension=2):
    mesh = (UnitIntervalMesh, UnitSquareMesh)[dimension - 1](*[n] * dimension)
    return curved(mesh, storage=lambda x: x + 0.5 * x**3, capacity=2)


def stokes(n):
    """Taylor–Hood in a closed box, so that the pressure floats."""
    mesh = UnitSquareMesh(n, n)

    def swirl(X):
        return curl(mode(X) ** 2) / pi

    def operator(x, u, v):
        w, z = as_vector([x[0], x[1]]), as_vector([v[0], v[1]])
        return (0.2 * inner(grad(w), grad(z)) - x[2] * div(z) + div(w) * v[2] - inner(u, z)) * dx

    def fields(X, k):
        return as_vector([*swirl(X), cos(k * pi * X[0]) * cos(pi * X[1])])

    cell = mesh.ufl_cell()
    return Manufactured(
        mesh,
        operator,
        lambda x, u: 0.5 * (x[0] ** 2 + x[1] ** 2 + 0.1 * inner(u, u)) * dx,
        lambda t, X: exp(t) * fields(X, 1),
        lambda t, X: sin(3 * (1 - t)) * swirl(X),
        lambda t, X: 0.1 * sin(3 * (1 - t)) * fields(X, 2),
        {
            "element": VectorElement("CG", cell, 2) * FiniteElement("CG", cell, 1),
            "control": fg.Distributed(components=2),
        },
        dirichlet=lambda value: everywhere((0, None)),
        capacity=as_vector([1, 1, 0]),
        degree=7,
    )


def cube(n):
    return smooth(UnitCubeMesh(n, n, n))


def terminal_cost(n):
    return smooth(UnitSquareMesh(n, n), terminal=True, adjoint=lambda t, X: 0.1 * (2 - t) * mode(X))


def moving_dirichlet(n):
    return smooth(
        UnitSquareMesh(n, n), state=lambda t, X: exp(t + X[0] + 0.5 * X[1]), dirichlet=everywhere
    )


def quasilinear_boundary(n):
    def adjoint(t, X):
        return 0.1 * (1 - t) * (1 + X[0] * X[1])

    return Manufactured(
        UnitSquareMesh(n, n),
        lambda x, u, v: (0.1 * x**2 + 0.1) * inner(grad(x), grad(v)) * dx - u * v * ds,
        lambda x, u: 0.5 * x**2 * dx + 0.05 * u**2 * ds,
        lambda t, X: exp(t) * (1 + cos(pi * X[0]) * cos(pi * X[1])) / 2,
        lambda t, X: 10 * adjoint(t, X),
        adjoint,
        {"control": fg.Boundary()},
    )


def system(n):
    """Mixed P1, nonlinear coupling, advection, a Robin term, and one Dirichlet component."""
    mesh = UnitSquareMesh(n, n)
    P1 = FiniteElement("CG", mesh.ufl_cell(), 1)

    def operator(x, u, v):
        a, b = x[0], x[1]
        first = 0.2 * inner(grad(a), grad(v[0])) + (a.dx(0) + a * b - u) * v[0]
        second = 0.1 * inner(grad(b), grad(v[1])) + (b - a) * v[1]
        return (first + second) * dx + b * v[1] * ds(1)

    return smooth(
        mesh,
        operator=operator,
        state=lambda t, X: exp(t) * as_vector([mode(X), cos(pi * X[0]) / 2]),
        adjoint=lambda t, X: 0.1 * (1 - t) * as_vector([mode(X), cos(X[1])]),
        dirichlet=lambda value: everywhere((0, None)),
        options={"element": MixedElement([P1, P1])},
    )


def actuators(n):
    mesh = UnitSquareMesh(n, n)
    X = SpatialCoordinate(mesh)
    return smooth(
        mesh,
        operator=lambda x, u, v: heat(x, u[0] * X[0] + u[1] * mode(X), v),
        control=lambda t, X: as_vector([1 - t, cos(t)]),
        options={"control": fg.Actuators(2)},
    )


def bilinear(n):
    return smooth(UnitSquareMesh(n, n), operator=lambda x, u, v: heat(x, u * x, v))


def bounded(n):
    def unconstrained(t, X):
        return (2 - t) * mode(X)

    return smooth(
        UnitSquareMesh(n, n),
        control=lambda t, X: max_value(0.2, min_value(unconstrained(t, X), 1.0)),
        unconstrained=unconstrained,
        options={"control": fg.Distributed(lower=0.2, upper=1.0)},
    )


def halves(n):
    """The unit square with cell tag 1 on the left and 2 on the right."""
    mesh = UnitSquareMesh(n, n)
    left = conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    cells = FunctionSpace(mesh, "DG", 0)
    markers = [Function(cells).interpolate(side) for side in (left, 1 - left)]
    return RelabeledMesh(mesh, markers, [1, 2])


def two_materials(n):
    """Conductivity and capacity jump, so the state has a kink; the control acts on one half."""

    def kinked(X):
        return conditional(X[0] < 0.5, sin(pi * X[0]) + 4 * X[0], sin(pi * X[0]) + 1.5 + X[0])

    def operator(x, u, v):
        flux = inner(grad(x), grad(v))
        return (0.1 * flux - u * v) * dx(1) + 0.4 * flux * dx(2)

    return smooth(
        halves(n),
        operator=operator,
        cost=lambda x, u: 0.5 * x**2 * dx + 0.05 * u**2 * dx(1),
        state=lambda t, X: exp(t) * kinked(X) * sin(pi * X[1]),
        adjoint=lambda t, X: 0.1 * (1 - t) * kinked(X) * sin(pi * X[1]),
        dirichlet=lambda value: {(1, 3, 4): 0},
        capacity={1: 1.0, 2: 3.0},
        options={"control": fg.Distributed(1)},
    )
