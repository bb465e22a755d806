"""The problem as stock pyadjoint sees it: Firedrake's time loop, reduced to the controls."""

from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from typing import Any

import firedrake
import numpy as np
import pyadjoint
import ufl
from pyadjoint import annotate_tape, continue_annotation, pause_annotation, stop_annotating
from ufl.algorithms import extract_coefficients, extract_type

from firegoee import _checks
from firegoee._assembly.coefficients import Coefficients
from firegoee._errors import InputError
from firegoee._faces import core
from firegoee._grid.grid import Grid, checked_grid
from firegoee._grid.spacetime import SpaceTime
from firegoee._problem.definition import Definition
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.forms import region_of
from firegoee._problem.meshes import tagged_points
from firegoee._problem.problem import Problem
from firegoee._problem.series import Lookup


def reduced_functional(problem: Problem, grid: Grid) -> Any:
    """The cost as a `pyadjoint.ReducedFunctional` of the controls, taped by Firedrake's own blocks.

    Its controls are one Function per interval; for `Actuators(n)`, n real numbers per interval,
    interval by interval. They start at zero and know no bounds. The grid must have the problem's
    own mesh on every interval. A later change to the problem's data takes effect.

    On unstable dynamics the forward sweep amplifies round-off, and an optimiser may report
    convergence at a wrong cost. `solve` has no such limit.
    """
    _checks.instance(problem, Problem, "`problem`", "a firegoee.Problem")
    spacetime = checked_grid(grid)
    base = spacetime.base
    if base.source is not problem.mesh or (spacetime.vertices != len(base.mesh.points)).any():
        raise InputError(
            "A reduced functional needs the problem's own mesh on every interval. "
            "Use Grid(problem.mesh, times), and write the problem on a finer mesh if need be."
        )
    return _Retaping(core(problem), spacetime)


class _Retaping(pyadjoint.ReducedFunctional):
    """A tape holds copies of the data, and is recorded again when the originals change."""

    def __init__(self, problem: Definition, grid: SpaceTime) -> None:
        users_tape = pyadjoint.get_working_tape()
        import_module("firedrake.adjoint")  # the first import replaces the working tape
        if users_tape is not None:
            pyadjoint.set_working_tape(users_tape)
        self._problem, self._grid = problem, grid
        self._unknowns = [_unknowns(problem) for _ in grid.times[1:]]
        controls = [pyadjoint.Control(part) for parts in self._unknowns for part in parts]
        cost, tape = self._record()
        super().__init__(cost, controls, tape=tape)

    def _record(self) -> tuple[Any, pyadjoint.Tape]:
        self._grid.base.check_current("Grid")
        problem, was_annotating = self._problem, annotate_tape()
        self._data = Coefficients(_sources(problem), problem.mesh)
        try:
            with pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
                continue_annotation()
                return _time_loop(problem, self._grid, self._unknowns), tape
        finally:
            continue_annotation() if was_annotating else pause_annotation()

    def _refresh(self) -> None:
        if not self._data.is_current():
            point = [control.tape_value() for control in self.controls]
            self.functional, self.tape = self._record()
            super().__call__(point)
            super().derivative()  # which a Hessian action builds on

    def __call__(self, values: Any) -> Any:
        self._refresh()
        return super().__call__(values)

    def derivative(self, *arguments: Any, **keywords: Any) -> Any:
        self._refresh()
        return super().derivative(*arguments, **keywords)

    def tlm(self, *arguments: Any, **keywords: Any) -> Any:
        self._refresh()
        return super().tlm(*arguments, **keywords)

    def hessian(self, *arguments: Any, **keywords: Any) -> Any:
        self._refresh()
        return super().hessian(*arguments, **keywords)


def _sources(problem: Definition) -> Iterator[Any]:
    forms = problem.dynamics, problem.cost, problem.terminal_cost
    yield from (form for form in forms if form is not None)
    yield from (problem.initial, *problem.capacity.values())
    yield from (value for _, _, value in problem.dirichlet)


def _time_loop(
    problem: Definition, grid: SpaceTime, unknowns: list[list[firedrake.Function]]
) -> Any:
    symbols, mesh = problem.symbols, problem.mesh
    space = firedrake.FunctionSpace(mesh, symbols.lagrange(symbols.shape))
    v = firedrake.TestFunction(space)
    if any(domain is not mesh for domain in ufl.domain.extract_domains(problem.initial)):
        raise InputError("A reduced functional needs the initial state on the problem's mesh.")
    with stop_annotating():
        # A Function remembers its value from the first tape that it was on, so use new ones.
        copies = {
            function: function.copy(deepcopy=True)
            for source in _sources(problem)
            for function in extract_type(source, firedrake.Function)
        }
        previous, cost = ufl.replace(problem.initial, copies), 0.0
        x = firedrake.Function(space)
        x.interpolate(ufl.as_vector(list(previous)) if symbols.shape else previous)
        masks = _Masks(mesh)
    dynamics, running = (_checked(problem, form) for form in (problem.dynamics, problem.cost))
    for (start, end), parts in zip(pairwise(grid.times), unknowns, strict=True):
        x, k = x.copy(deepcopy=True), firedrake.Constant(end - start)
        u = ufl.as_vector(parts) if symbols.has_actuators else parts[0]
        values = copies | _at_time(problem, end) | {symbols.x: x, symbols.u: u, symbols.adjoint: v}
        residual = k * ufl.replace(dynamics, values)
        for markers, weight in problem.capacity.items():
            weight = ufl.replace(weight, copies)
            change = (
                ufl.elem_mult(weight, x - previous) if symbols.shape else weight * (x - previous)
            )
            residual += ufl.inner(change, v) * ufl.dx(markers or "everywhere", domain=mesh)
        firedrake.solve(
            masks.applied(residual) == 0,
            x,
            bcs=_conditions(problem, space, values),
            solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14},
        )
        cost += firedrake.assemble(masks.applied(k * ufl.replace(running, values)))
        previous = x
    if problem.terminal_cost is not None:
        cost += firedrake.assemble(masks.applied(ufl.replace(problem.terminal_cost, values)))
    return cost


def _at_time(problem: Definition, t: float) -> dict[Any, Any]:
    """Firedrake's stand-ins for the time and for the values of series."""
    values = {problem.symbols.t: firedrake.Constant(t)}
    for lookup in {each for source in _sources(problem) for each in extract_type(source, Lookup)}:
        constants = extract_type(lookup.argument, firedrake.Constant)
        value = lookup.table.at(lookup.moment(t, {c: c.dat.data_ro for c in constants}))
        with stop_annotating():
            is_field = isinstance(lookup.table.values, list)
            values[lookup] = (
                firedrake.Function(lookup.ufl_function_space()).interpolate(value)
                if is_field
                else firedrake.Constant(value)
            )
    return values


class _Masks:
    """Firedrake adds a form's untagged integrals to each tagged one, and so twice where tags
    overlap. There we multiply by each tag's indicator function instead."""

    def __init__(self, mesh: firedrake.MeshGeometry) -> None:
        self._functions = {}
        for kind in ("cell", "facet"):
            tagged = tagged_points(mesh, kind)
            points = np.concatenate([[], *tagged.values()])
            if mesh.comm.allreduce(len(np.unique(points)) < len(points)):
                self._functions[kind] = {tag: _indicator(mesh, kind, tag) for tag in tagged}

    def applied(self, form: ufl.Form) -> ufl.Form:
        integrals = []
        for integral in form.integrals():
            kind, markers = region_of(integral)
            if markers and (masks := self._functions.get("cell" if kind == "cell" else "facet")):
                mask = masks[markers[0]]("+") if kind == "interior_facet" else masks[markers[0]]
                integral = integral.reconstruct(
                    mask * integral.integrand(), subdomain_id="everywhere"
                )
            integrals.append(integral)
        return ufl.Form(integrals)


def _indicator(mesh: firedrake.MeshGeometry, kind: str, tag: int) -> firedrake.Function:
    if kind == "cell":
        function = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
        return function.interpolate(firedrake.Constant(1), subset=mesh.cell_subset(tag))
    element = ("CG", 1) if mesh.topological_dimension == 1 else ("HDiv Trace", 0)
    function = firedrake.Function(firedrake.FunctionSpace(mesh, *element))
    firedrake.DirichletBC(function.function_space(), 1, tag).apply(function)
    return function


def _unknowns(problem: Definition) -> list[firedrake.Function]:
    symbols = problem.symbols
    if symbols.has_actuators:
        reals = firedrake.FunctionSpace(problem.mesh, "R", 0)
        return [firedrake.Function(reals) for _ in range(problem.control.components)]
    return [firedrake.Function(firedrake.FunctionSpace(problem.mesh, symbols.u.ufl_element()))]


def _checked(problem: Definition, form: ufl.Form) -> ufl.Form:
    """The form, if it does not need the control to be zero outside its subdomain."""
    symbols, subdomain = problem.symbols, problem.control_tags
    own_kind = "exterior_facet" if symbols.on_boundary else "cell"
    for integral in form.integrals() if subdomain else ():
        kind, markers = region_of(integral)
        is_inside = kind == own_kind and markers and set(markers) <= set(subdomain or ())
        if not is_inside and symbols.u in extract_coefficients(integral):
            raise InputError(
                f"For a reduced functional, use the control only under measures with the tags "
                f"{subdomain} of its subdomain."
            )
    return along_the_boundary(form, symbols)


def _conditions(problem: Definition, space: Any, values: dict[Any, Any]) -> list[Any]:
    conditions = []
    with stop_annotating():
        for markers, component, value in problem.dirichlet:
            part = space.sub(component) if problem.symbols.shape else space
            data = firedrake.Function(part)
            data.interpolate(ufl.replace(value, values))
            conditions.append(firedrake.DirichletBC(part, data, markers or "on_boundary"))
    return conditions
