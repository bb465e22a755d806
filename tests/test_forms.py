"""Each form is honoured or refused by name, with advice that fits."""

import math

import manufactured
import numpy as np
import pytest
import ufl
from cases import rod
from firedrake import (
    And,
    CellDiameter,
    Constant,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RelabeledMesh,
    SpatialCoordinate,
    SubDomainData,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    avg,
    conditional,
    derivative,
    dS,
    ds,
    dx,
    grad,
    inner,
    interpolate,
    max_value,
    split,
)
from scipy.interpolate import interp1d

import firegoee as fg

TIMES = [0, 0.1, 0.25, 0.5, 0.6]


def with_a_seam():
    """Cell tags 1 and 2 are the halves, and facet tag 5 is the line between them."""
    mesh = manufactured.halves(4)
    line = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    line.interpolate(conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 1e-6, 1, 0))
    return RelabeledMesh(mesh, [line], [5])


MESH = with_a_seam()
X, P1, DG0 = SpatialCoordinate(MESH), FunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "DG", 0)


def heat(t, x, u, v):
    return (0.1 * inner(grad(x), grad(v)) - u * v) * dx


def tracking(target):
    return lambda t, x, u: 0.5 * ((x - target) ** 2 + 1e-2 * u**2) * dx


def optimum(dynamics=heat, cost=None, **more):
    problem = fg.Problem(MESH, dynamics, cost or tracking(1), **more)
    return fg.solve(problem, fg.Grid(MESH, TIMES)).cost


def plain_cost():
    """Nothing varies in space, so `optimum()` is a small least squares problem."""
    k = np.diff(TIMES)
    system = np.sqrt(np.tile(k, 2))[:, None] * np.vstack(
        [np.tril(np.tile(k, (4, 1))), np.eye(4) / 10]
    )
    return np.linalg.lstsq(system, np.append(np.sqrt(k), np.zeros(4)))[1][0] / 2


def plus(term):
    return lambda: optimum(lambda t, x, u, v: heat(t, x, u, v) + term(x, v))


def costing(term):
    return lambda: optimum(cost=lambda t, x, u: u**2 * dx + term(t, x))


def data_in(*element):
    return Function(FunctionSpace(MESH, *element))


def long_table(t):
    return sum(conditional(And(t > i / 1000, t <= (i + 1) / 1000), 1, 0) for i in range(1000))


def with_a_foreign_symbol():
    seen = []
    rod(mesh=MESH, cost=lambda t, x, u: seen.append(t) or u**2 * dx)
    optimum(cost=tracking(seen[0]))


REFUSED = {
    "subdomain_data.*Tag the region": costing(
        lambda t, x: x * dx(subdomain_data=SubDomainData(X[0] < 0.5))
    ),
    r"ds\(5\), which selects nothing.*use dS": plus(lambda x, v: x * v * ds((1, 5))),
    r"dS\(1\), which selects nothing.*use ds": plus(lambda x, v: avg(x * v) * dS(1)),
    "metadata 'degre'": costing(lambda t, x: x * dx(metadata={"degre": 2})),
    "quadrature scheme 'gauss'": costing(lambda t, x: x * dx(scheme="gauss")),
    "quadrature degree 1.5": costing(lambda t, x: x * dx(degree=1.5)),
    "type vertex": costing(lambda t, x: x * ufl.dP),
    "Lagrange L2 of degree 1. Project": lambda: optimum(cost=tracking(data_in("DG L2", 1))),
    "Kong-Mulder-Veldhuizen": lambda: optimum(cost=tracking(data_in("KMV", 2))),
    "Raviart-Thomas": lambda: optimum(cost=tracking(data_in("RT", 1)[0])),
    "initial state has a Function in the unsupported": lambda: optimum(initial=data_in("DG L2", 1)),
    "Interpolate.*Make a Function": lambda: optimum(cost=tracking(interpolate(X[0], DG0))),
    "Cofunction.*its integrand": plus(lambda x, v: -assemble(TestFunction(P1) * dx)),
    "JacobianDeterminant.*CellVolume": lambda: optimum(
        cost=tracking(ufl.JacobianDeterminant(MESH))
    ),
    "ComplexValue": lambda: optimum(cost=tracking(1j)),
    "Coefficient.*with values": lambda: optimum(cost=tracking(ufl.Coefficient(P1))),
    "not called with": with_a_foreign_symbol,
    "capacity contains a UFL CellDiameter": lambda: optimum(capacity=CellDiameter(MESH)),
    "value on 1 contains a UFL FacetNormal": lambda: optimum(dirichlet={1: FacetNormal(MESH)[0]}),
    "missing side.*avg or jump": plus(lambda x, v: x.dx(0) * v * dS),
    "sides under dS only": plus(lambda x, v: x("+") * v * dx),
    "which is which is arbitrary": plus(lambda x, v: x.dx(0)("+") * avg(v) * dS(5)),
    "too deep.*Series": costing(lambda t, x: (x - long_table(t)) ** 2 * dx),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(fg.InputError, match=message):
        REFUSED[message]()


ADVICE = {
    "Series": [
        lambda t, x: np.interp(t, [0, 1], [0, 1]) * x * dx,
        lambda t, x: np.interp(2 * t, [0, 1], [0, 1]) * x * dx,
        lambda t, x: interp1d([0, 1], [0, 1])(t) * x * dx,
        lambda t, x: [0, 1][int(t)] * x * dx,
        lambda t, x: np.ones(3)[t] * x * dx,
    ],
    "value at a point": [lambda t, x: x((0.5, 0.5)) * dx, lambda t, x: x.at(0.5, 0.5) * dx],
    "linear in its integrals": [
        lambda t, x: (x * dx) ** 2,
        lambda t, x: (x * dx) * (x * dx),
        lambda t, x: (x * dx - 1) ** 2,
        lambda t, x: assemble(x * dx) * x * dx,
    ],
    "UFL's sin": [
        lambda t, x: math.sin(t) * x * dx,
        lambda t, x: math.exp(-t) * x * dx,
        lambda t, x: np.sin(t) * x * dx,
    ],
    "in place of if": [lambda t, x: (1 if t > 1 else 0) * x * dx, lambda t, x: max(x, 0) * dx],
    None: [lambda t, x: {}["missing"], lambda t, x: 1 / 0, lambda t, x: [1][2]],
}


@pytest.mark.parametrize(("advice", "term"), [(a, term) for a in ADVICE for term in ADVICE[a]])
def test_advice_fits_the_cause(advice, term):
    with pytest.raises(fg.InputError) as caught:
        costing(term)()
    assert [each for each in ADVICE if each and each in str(caught.value)] == [advice][
        : bool(advice)
    ]


def real_part_of_a_mixed_function():
    mixed = Function(P1 * FunctionSpace(MESH, "R", 0))
    mixed.sub(1).assign(1)
    return optimum(cost=tracking(split(mixed)[1]))


def energy():
    return optimum(lambda t, x, u, v: derivative((0.05 * grad(x) ** 2 - u * x) * dx, x, v))


@pytest.mark.parametrize("way", [real_part_of_a_mixed_function, energy])
def test_other_ways_to_write_the_plain_problem(way):
    assert way() == pytest.approx(plain_cost(), rel=1e-9)


def test_a_boundary_controls_gradient_is_tangential():
    def cost(slope):
        return optimum(
            lambda t, x, u, v: 0.1 * inner(grad(x), grad(v)) * dx - u * v * ds(1),
            lambda t, x, u: (x - X[1]) ** 2 * dx + 0.01 * (u**2 + slope(u) ** 2) * ds(1),
            control=fg.Boundary(1),
        )

    assert cost(grad) == pytest.approx(cost(lambda u: u.dx(1)), rel=1e-10)


def test_fields_need_no_side_on_inner_facets():
    def cost(side):
        return optimum(
            lambda t, x, u, v: 0.1 * grad(x)[0] * grad(v)[0] * dx + side((x - u[0]) * v) * dS(5),
            lambda t, x, u: ((x - 1) ** 2 + 1e-2 * u[0] ** 2) * dx,
            control=fg.Actuators(1),
        )

    assert cost(lambda term: term) == pytest.approx(cost(avg), rel=1e-10)


@pytest.mark.parametrize(
    "control", [fg.Distributed(1), fg.Boundary((1, 3))], ids=["cells", "facets"]
)
def test_an_applied_control_stays_on_its_support(control):
    measure = dx if isinstance(control, fg.Distributed) else ds
    problem = fg.Problem(
        MESH,
        lambda t, x, u, v: 0.1 * inner(grad(x), grad(v)) * dx - u * v * measure,
        lambda t, x, u: (x - 1) ** 2 * dx + u**2 * measure,
        control=control,
    )
    feedback = fg.Controller(problem, 1, 0.25, refine="none").step(0, 0)
    for fine in (MeshHierarchy(MESH, 2)[-1], UnitSquareMesh(14, 9)):
        points = fine.coordinates.dat.data_ro
        inside = points[:, 0] < 0.501 if measure is dx else points.min(axis=1) < 1e-9
        assert ((feedback.mean(mesh=fine).dat.data_ro > 0) == inside).all()


def test_a_stall_names_the_kink():
    with pytest.raises(
        fg.SolverError, match="kink: max_value of x in `dynamics`, abs of u in `cost`"
    ):
        problem = rod(
            dynamics=lambda t, x, u, v: (x.dx(0) * v.dx(0) + (max_value(x, 0.1) - u) * v) * dx,
            cost=lambda t, x, u: ((x - 1) ** 2 + 0.3 * abs(u) + 1e-3 * u**2) * dx,
        )
        fg.solve(problem, fg.Grid(problem.mesh, TIMES), solver_parameters={"snes_max_it": 20})


def test_a_reduced_functional_follows_its_data():
    target, level = Function(P1).assign(1), Constant(0)
    problem = fg.Problem(MESH, heat, tracking(target), initial=level, dirichlet={1: level})
    grid, off = fg.Grid(MESH, [0, 0.5, 1]), [Function(P1), Function(P1)]
    early = fg.reduced_functional(problem, grid)
    target.assign(3)
    assert fg.reduced_functional(problem, grid)(off) == pytest.approx(4.5) == early(off)
    level.assign(3)
    assert max(abs(part.dat.data_ro).max() for part in early.derivative()) < 1e-12
    assert early(off) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: setattr(problem.control, "upper", 1),
        lambda problem: setattr(problem.control, "subdomain", 1),
        lambda problem: setattr(problem, "cost", tracking(2)),
        lambda problem: setattr(fg.Controller(problem, 1, 0.5), "tau", 0.2),
    ],
)
def test_a_setting_that_could_not_take_effect_is_refused(change):
    with pytest.raises(fg.InputError, match="cannot change once"):
        change(rod(control=fg.Distributed(upper=3)))


def move(mesh):
    mesh.coordinates.dat.data[:] **= 2


def tag(mesh):
    mesh.mark_entities(Function(FunctionSpace(mesh, "CG", 1)).assign(1), 1)


@pytest.mark.parametrize("change", [move, tag])
def test_a_changed_mesh_reaches_new_grids_and_old_ones_are_refused(change):
    meshes = UnitIntervalMesh(4), UnitIntervalMesh(4)
    problem = rod(mesh=meshes[0], dirichlet={1: 0})
    grid, controller = fg.Grid(meshes[0], TIMES), fg.Controller(problem, 1, 0.5, refine="none")
    feedback, plant = controller.step(0, 0), fg.Plant(problem)
    for mesh in meshes:
        change(mesh)
    for stale in (
        lambda: fg.solve(problem, grid),
        lambda: controller.step(0, 0),
        lambda: plant.advance(feedback),
    ):
        with pytest.raises(fg.InputError, match="coordinates or tags have changed"):
            stale()
    fresh = rod(mesh=meshes[1], dirichlet={1: 0})
    costs = [fg.solve(each, fg.Grid(each.mesh, TIMES)).cost for each in (problem, fresh)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)
