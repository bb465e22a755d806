"""The problem as stock pyadjoint sees it: Firedrake's time loop, reduced to the controls."""

from importlib import import_module
from typing import Any

import firedrake
import pyadjoint
import ufl
from pyadjoint import annotate_tape, continue_annotation, pause_annotation, stop_annotating

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._grid.grid import Grid, check_grid
from firegoee._problem.controls import Boundary
from firegoee._problem.forms import region_of
from firegoee._problem.problem import Problem


def reduced_functional(problem: Problem, grid: Grid) -> Any:
    """The cost as a `pyadjoint.ReducedFunctional` of the controls, taped by Firedrake's own blocks.

    Its controls are one Function per interval; for `Actuators(n)`, n real numbers per interval,
    interval by interval. They start at zero and know no bounds. The grid must have the problem's
    own mesh on every interval.

    On unstable dynamics the forward sweep amplifies round-off, and an optimiser may report
    convergence at a wrong cost. `solve` has no such limit.
    """
    _checks.instance(problem, Problem, "`problem`", "a firegoee.Problem")
    check_grid(grid)
    if (
        grid._base.source is not problem.mesh
        or (grid._vertices != len(grid._base.mesh.points)).any()
    ):
        raise InputError(
            "A reduced functional needs the problem's own mesh on every interval. "
            "Use Grid(problem.mesh, times), and write the problem on a finer mesh if need be."
        )
    was_annotating, users_tape = annotate_tape(), pyadjoint.get_working_tape()
    import_module("firedrake.adjoint")  # the first import replaces the working tape
    if users_tape is not None:
        pyadjoint.set_working_tape(users_tape)
    try:
        with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
            continue_annotation()
            cost, controls = _time_loop(problem, grid)
            return pyadjoint.ReducedFunctional(cost, controls, tape=tape)
    finally:
        continue_annotation() if was_annotating else pause_annotation()


def _time_loop(problem: Problem, grid: Grid) -> tuple[Any, list[Any]]:
    symbols, mesh = problem._symbols, problem.mesh
    space = firedrake.FunctionSpace(mesh, symbols.lagrange(symbols.shape))
    v = firedrake.TestFunction(space)
    previous, cost, controls = problem._initial, 0.0, []
    if any(domain is not mesh for domain in ufl.domain.extract_domains(previous)):
        raise InputError("A reduced functional needs the initial state on the problem's mesh.")
    x = firedrake.Function(space)
    with stop_annotating():
        x.interpolate(ufl.as_vector(list(previous)) if symbols.shape else previous)
    for start, end in zip(grid.times, grid.times[1:], strict=False):
        t, k = firedrake.Constant(end), firedrake.Constant(end - start)
        u, unknowns = _control(problem)
        controls += [pyadjoint.Control(unknown) for unknown in unknowns]
        x = x.copy(deepcopy=True)
        values = {symbols.t: t, symbols.x: x, symbols.adjoint: v}
        residual = k * _with_control(problem, problem._dynamics, u, values)
        for markers, weight in problem._capacity.items():
            change = (
                ufl.elem_mult(weight, x - previous) if symbols.shape else weight * (x - previous)
            )
            residual += ufl.inner(change, v) * ufl.dx(markers or "everywhere", domain=mesh)
        firedrake.solve(
            residual == 0,
            x,
            bcs=_conditions(problem, space, t),
            solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14},
        )
        cost += firedrake.assemble(k * _with_control(problem, problem._cost, u, values))
        previous = x
    if problem._terminal_cost is not None:
        cost += firedrake.assemble(ufl.replace(problem._terminal_cost, {symbols.x: x}))
    return cost, controls


def _control(problem: Problem) -> tuple[Any, list[firedrake.Function]]:
    symbols = problem._symbols
    if symbols.has_actuators:
        reals = firedrake.FunctionSpace(problem.mesh, "R", 0)
        unknowns = [firedrake.Function(reals) for _ in range(problem.control._components)]
        return ufl.as_vector(unknowns), unknowns
    u = firedrake.Function(firedrake.FunctionSpace(problem.mesh, symbols.u.ufl_element()))
    return u, [u]


def _with_control(problem: Problem, form: ufl.Form, u: Any, values: dict[Any, Any]) -> ufl.Form:
    """The form with its symbols replaced, and the control zero outside its subdomain."""
    symbol, subdomain = problem._symbols.u, problem.control.subdomain
    if subdomain is None:
        return ufl.replace(form, values | {symbol: u})
    own_kind = "exterior_facet" if isinstance(problem.control, Boundary) else "cell"
    for integral in form.integrals():
        kind, markers = region_of(integral)
        uses_control = symbol in ufl.algorithms.extract_coefficients(integral)
        if uses_control and (kind != own_kind or markers is None or set(markers) - set(subdomain)):
            raise InputError(
                f"For a reduced functional, use the control only under measures with the tags "
                f"{subdomain} of its subdomain."
            )
    return ufl.replace(form, values | {symbol: u})


def _conditions(problem: Problem, space: Any, t: firedrake.Constant) -> list[Any]:
    conditions = []
    with stop_annotating():
        for markers, component, value in problem._dirichlet:
            part = space.sub(component) if problem._symbols.shape else space
            data = firedrake.Function(part)
            data.interpolate(ufl.replace(value, {problem._symbols.t: t}))
            conditions.append(firedrake.DirichletBC(part, data, markers or "on_boundary"))
    return conditions
