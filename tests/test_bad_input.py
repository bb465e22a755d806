"""Bad input is refused with a message that names the cause and the remedy."""

import math
from pathlib import Path

import firedrake
import numpy as np
import pytest
from cases import grid_for, rod
from firedrake import (
    Constant,
    FiniteElement,
    Function,
    FunctionSpace,
    IntervalMesh,
    PeriodicUnitIntervalMesh,
    SpatialCoordinate,
    TrialFunction,
    UnitIcosahedralSphereMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    ds,
    dx,
    ln,
)

import firegoee as fg

MESH, OTHER = UnitIntervalMesh(8), UnitIntervalMesh(3)
P1 = FunctionSpace(MESH, "CG", 1)
(S,) = SpatialCoordinate(MESH)
NAN = float("nan")
DATA = Path(__file__).parent / "data"


def problem(**changes):
    return rod(mesh=MESH, **changes)


def solved(**changes):
    return fg.solve(problem(**changes), fg.Grid(MESH, [0, 0.5, 1]))


def adapted(goal=None, **settings):
    return fg.adapt(problem(), fg.Grid(MESH, [0, 0.5, 1]), goal or fg.FullCost(), **settings)


def spoilt_later():
    level = Constant(1)
    spoilt = problem(cost=lambda t, x, u: ((x - level) ** 2 + u**2) * dx)
    level.assign(NAN)
    fg.solve(spoilt, grid_for(spoilt))


def with_data_on_a_finer_mesh():
    weight = Function(P1).assign(1)
    fg.solve(problem(capacity=weight), fg.Grid(OTHER, [0, 1]))


CASES = {
    "no numerical value": lambda: problem(dirichlet={1: lambda t: math.sin(t)}),
    "sin, exp and conditional on them": lambda: problem(dirichlet={1: lambda t: math.sin(2 * t)}),
    "test function of its own": lambda: problem(
        dynamics=lambda t, x, u, v: u * firedrake.TestFunction(P1) * dx
    ),
    "at one time cannot use the control": lambda: adapted(fg.Goal(lambda t, x, u: u * dx, at=0.5)),
    "rank 0; it must have rank 1. Multiply": lambda: problem(
        dynamics=lambda t, x, u, v: u * x * dx
    ),
    "rank 2; it must have rank 1": lambda: problem(
        dynamics=lambda t, x, u, v: u * TrialFunction(P1) * v * dx
    ),
    "rank 1; it must have rank 0": lambda: problem(cost=lambda t, x, u: u * TrialFunction(P1) * dx),
    "different rank. Every term": lambda: problem(dynamics=lambda t, x, u, v: u * v * dx + x * dx),
    "without a measure. Return a form": lambda: problem(cost=lambda t, x, u: x**2 + u**2),
    r"must take the arguments \(t, x, u\)": lambda: problem(cost=lambda x, u: u**2 * dx),
    "UFL symbols": lambda: problem(cost=lambda t, x, u: (u - np.sin(t)) ** 2 * dx),
    "use UFL's conditional": lambda: problem(
        cost=lambda t, x, u: (u - (1 if t > 1 else 0)) ** 2 * dx
    ),
    "`dirichlet` uses boundary tag 7, .* are: 1, 2": lambda: problem(dirichlet={7: 0}),
    "`cost` uses boundary tag 3": lambda: problem(cost=lambda t, x, u: u**2 * dx + x * ds(3)),
    "`cost` uses cell tag 3, .* are: none": lambda: problem(cost=lambda t, x, u: u**2 * dx(3)),
    "control uses cell tag 2": lambda: problem(control=fg.Distributed(2)),
    "Give an integer tag": lambda: problem(dirichlet={"left": 0}),
    "never use the control u. Add": lambda: problem(dynamics=lambda t, x, u, v: x * v * dx),
    "no cost and no bounds.* Add": lambda: problem(cost=lambda t, x, u: x**2 * dx),
    "part of the control has no quadratic cost": lambda: solved(
        dynamics=lambda t, x, u, v: (u[0] + S * u[1]) * v * dx,
        cost=lambda t, x, u: (x**2 + u[0] ** 2) * dx,
        control=fg.Actuators(2),
    ),
    "Use it under ds": lambda: problem(control=fg.Boundary()),
    r"Pass control=Boundary\(\)": lambda: problem(
        dynamics=lambda t, x, u, v: u * v * ds, cost=lambda t, x, u: u**2 * ds
    ),
    "initial state holds NaN or infinite data": lambda: problem(initial=NAN),
    "The initial state holds NaN": lambda: problem(initial=Function(P1, val=np.full(9, NAN))),
    "cost holds NaN or infinite": lambda: problem(
        cost=lambda t, x, u: Constant(np.inf) * u**2 * dx
    ),
    "Dirichlet value on 1 holds NaN": lambda: problem(dirichlet={1: np.inf}),
    "Constant or Function .* holds NaN": spoilt_later,
    "NaN or infinite at t = 1.* logarithm": lambda: solved(
        cost=lambda t, x, u: (ln(0.7 - t) * x + u**2) * dx
    ),
    "capacity must be positive": lambda: solved(capacity=Constant(-1)),
    r"has shape \(2,\)": lambda: problem(initial=(0, 1)),
    "must increase strictly, but 1 is followed by 1. Sort": lambda: fg.Grid(MESH, [0, 1, 1, 2]),
    "but 2 is followed by 1": lambda: fg.Grid(MESH, [2, 1]),
    "at least two numbers": lambda: fg.Grid(MESH, 5),
    "`times` holds NaN": lambda: fg.Grid(MESH, [0, NAN]),
    "tau must be positive, not 0": lambda: fg.TruncatedCost(0),
    "tau must be positive, not -1": lambda: fg.Controller(problem(), 1, -1),
    "beyond the horizon of 1. Shorten": lambda: fg.Controller(problem(), 1, 2),
    "tau = 3 is beyond the horizon": lambda: adapted(fg.TruncatedCost(3)),
    r"not a time point.*with_times\(\[0.3\]\)": lambda: fg.estimate(
        solved(), fg.TruncatedCost(0.3)
    ),
    "must lie within the grid's": lambda: adapted(fg.Goal(lambda t, x, u: x * dx, 0.5, 2)),
    "max_dofs = 10 is below the starting grid's 18 .* Raise": lambda: adapted(max_dofs=10),
    "max_times = 2 is below": lambda: fg.Controller(problem(), 1, 0.3, max_times=2),
    "lower bound 2 is above its upper bound 1. Swap": lambda: fg.Distributed(lower=2, upper=1),
    "lower bound 3 is above": lambda: fg.Actuators(2, lower=[0, 3], upper=1),
    "lower bound is above": lambda: solved(control=fg.Distributed(lower=Constant(2), upper=1)),
    "has 3 entries, but the control has 2": lambda: fg.Actuators(2, lower=[0, 0, 0]),
    "quadrilateral cells. Use intervals, triangles": lambda: rod(
        mesh=UnitSquareMesh(2, 2, quadrilateral=True)
    ),
    "Periodic": lambda: rod(mesh=PeriodicUnitIntervalMesh(4)),
    "surfaces are not supported": lambda: rod(mesh=UnitIcosahedralSphereMesh()),
    "element .* is not supported. Use P1": lambda: problem(
        element=FiniteElement("CG", "interval", 3)
    ),
    "mesh unrelated to the problem's. Build": lambda: problem(
        cost=lambda t, x, u: SpatialCoordinate(OTHER)[0] * u**2 * dx
    ),
    "cost refers to a mesh unrelated": lambda: problem(
        cost=lambda t, x, u: u**2 * dx(domain=OTHER)
    ),
    "grid's mesh is unrelated": lambda: fg.solve(problem(), fg.Grid(IntervalMesh(4, 2.0), [0, 1])),
    "not a refinement": with_data_on_a_finer_mesh,
    "do not cover the same domain": lambda: solved(
        initial=Function(FunctionSpace(IntervalMesh(4, 0.5), "CG", 1))
    ),
    "Cannot read the mesh file .* Check the path": lambda: fg.read_mesh("nowhere.msh"),
    "not a Gmsh mesh": lambda: fg.read_mesh(DATA / "rod.py"),
    'use "time", "space", "both" or "none"': lambda: adapted(refine="all"),
    "Unknown solver option 'rtol'": lambda: adapted(solver_parameters={"rtol": 1e-3}),
    "PETSc refused": lambda: adapted(solver_parameters={"ksp_type": "magic"}),
    "max_dofs is .* past the size limit": lambda: adapted(max_dofs=10**10),
    "time points is .* past the size limit": lambda: fg.Grid(MESH, range(10**9)),
    "after 25 refinements .* past the size limit": lambda: fg.Plant(problem(), refinements=25),
    "actuators is 1,000, past the size limit": lambda: fg.Actuators(1000),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    with pytest.raises(fg.InputError, match=message):
        CASES[message]()


@pytest.mark.parametrize("name", ["part-2.2-text", "part-2.2-binary", "part-4.1-binary", "blocks"])
@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_truncated_mesh_file(name, share, tmp_path):
    content = (DATA / f"{name}.msh").read_bytes()
    (tmp_path / "cut.msh").write_bytes(content[: int(share * len(content))])
    with pytest.raises(fg.InputError, match=r"cut\.msh is .*truncated.*xport"):
        fg.read_mesh(tmp_path / "cut.msh")


def test_mesh_file_with_a_hole(tmp_path):
    lines = (DATA / "part-2.2-text.msh").read_text().splitlines()
    (tmp_path / "hole.msh").write_text("\n".join(lines[:-30] + lines[-10:]))
    with pytest.raises(fg.InputError, match="damaged"):
        fg.read_mesh(tmp_path / "hole.msh")
