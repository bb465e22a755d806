"""The problem as a time loop of Firedrake's own solves."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import firedrake
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, extract_type

from firegoee._assembly.model import Model
from firegoee._errors import InputError
from firegoee._grid.spacetime import SpaceTime
from firegoee._problem.definition import Definition
from firegoee._problem.facets import along_the_boundary
from firegoee._problem.forms import region_of
from firegoee._problem.meshes import tagged_points
from firegoee._problem.series import Lookup
from firegoee._problem.symbols import Symbols
from firegoee._types import Expr


def sources_of(problem: Definition) -> Iterator[Any]:
    forms = problem.dynamics, problem.cost, problem.terminal_cost, problem.storage
    yield from (form for form in forms if form is not None)
    yield from (problem.initial, *problem.capacity.values())
    yield from (value for _, _, value in problem.dirichlet)


def time_loop(model: Model, grid: SpaceTime, controls: list[list[firedrake.Function]]) -> Any:
    """The cost of these controls. One solve finds all stages of a step."""
    problem, scheme = model.problem, grid.scheme
    symbols, mesh = problem.symbols, problem.mesh
    if any(domain is not mesh for domain in ufl.domain.extract_domains(problem.initial)):
        raise InputError("A reduced functional needs the initial state on the problem's mesh.")
    spaces = [firedrake.FunctionSpace(mesh, e) for e in symbols.elements()] * scheme.stages
    space = firedrake.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    tests = _by_stage(firedrake.TestFunction(space), symbols)
    with stop_annotating():
        # A Function remembers its value from the first tape that it was on, so use new ones.
        copies = {
            function: function.copy(deepcopy=True)
            for source in sources_of(problem)
            for function in extract_type(source, firedrake.Function)
        }
        previous, cost = ufl.replace(problem.padded(problem.initial), copies), 0.0
        unknown = firedrake.Function(space)
        start = symbols.separated(ufl.as_vector(list(previous)) if symbols.shape else previous)
        for part, value in zip(unknown.subfunctions, start * scheme.stages, strict=True):
            part.interpolate(value)
        masks, pin = _Masks(mesh), _pin(model)
    dynamics, running = (_checked(problem, form) for form in (problem.dynamics, problem.cost))
    for (t, end), parts in zip(pairwise(grid.times), controls, strict=True):
        unknown, k = unknown.copy(deepcopy=True), firedrake.Constant(end - t)
        stages = _by_stage(unknown, symbols)
        states = list(map(symbols.joined, stages))
        u = ufl.as_vector(parts) if symbols.has_actuators else parts[0]
        residuals, costs, conditions = [], [], []
        for r, (node, weight) in enumerate(zip(scheme.nodes, scheme.weights, strict=True)):
            values = copies | _at_time(problem, end + (node - 1) * (end - t))
            values |= dict(zip(symbols.fields, (*stages[r], u, *tests[r]), strict=True))
            factors = [*scheme.derivative[r].tolist(), -float(scheme.start[r])]
            pairs = zip(factors, [*states, previous], strict=True)
            change = sum(factor * problem.stored(state) for factor, state in pairs)
            step = float(weight) * k * dynamics + _weighted(problem, change) + pin
            residuals.append(ufl.replace(step, values))
            costs.append(ufl.replace(float(weight) * k * running, values))
            conditions += _conditions(problem, space, r, values)
        firedrake.solve(
            masks.applied(sum(residuals)) == 0,
            unknown,
            bcs=conditions,
            solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14},
        )
        cost += firedrake.assemble(masks.applied(sum(costs)))
        previous = states[0]
    if problem.terminal_cost is not None:
        values = copies | dict(zip(symbols.states, stages[0], strict=True))
        cost += firedrake.assemble(masks.applied(ufl.replace(problem.terminal_cost, values)))
    return cost


def _by_stage(whole: Expr, symbols: Symbols) -> list[tuple[Expr, ...]]:
    """Each stage's groups."""
    parts = ufl.split(whole) if len(whole.function_space()) > 1 else (whole,)
    count = len(symbols.groups)
    return [parts[i : i + count] for i in range(0, len(parts), count)]


def _weighted(problem: Definition, change: Expr) -> ufl.Form:
    return sum(
        ufl.inner(
            ufl.elem_mult(weight, change) if change.ufl_shape else weight * change,
            problem.symbols.adjoint,
        )
        * ufl.dx(markers or "everywhere", domain=problem.mesh)
        for markers, weight in problem.capacity.items()
    )


def _pin(model: Model) -> Any:
    """Holds the floating components at zero at one vertex, which a cost must not notice."""
    problem, symbols = model.problem, model.problem.symbols
    if not model.floating:
        return 0
    marker = firedrake.Function(firedrake.FunctionSpace(problem.mesh, "CG", 1))
    marker.dat.data[:1] = problem.mesh.comm.rank == 0
    for component in model.floating:
        shift = symbols.separated(marker * ufl.unit_vector(component, symbols.components))
        for form in filter(None, (problem.cost, problem.terminal_cost)):
            slope = expand_indices(expand_derivatives(ufl.derivative(form, symbols.states, shift)))
            if not slope.empty():
                raise InputError(
                    f"A reduced functional cannot have a cost on component {component}, which is "
                    "fixed only up to a constant. Use `solve`."
                )
    at_vertices = ufl.dx(domain=problem.mesh, degree=1, scheme="KMV")
    pinned = sum(symbols.x[c] * symbols.adjoint[c] for c in model.floating)
    return marker * pinned / ufl.CellVolume(problem.mesh) * at_vertices


def _at_time(problem: Definition, t: float) -> dict[Any, Any]:
    """Firedrake's stand-ins for the time and for the values of series."""
    values = {problem.symbols.t: firedrake.Constant(t)}
    for lookup in {each for source in sources_of(problem) for each in extract_type(source, Lookup)}:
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


def control_functions(problem: Definition) -> list[firedrake.Function]:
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


def _conditions(problem: Definition, space: Any, stage: int, values: dict[Any, Any]) -> list[Any]:
    symbols, conditions = problem.symbols, []
    with stop_annotating():
        for markers, component, value in problem.dirichlet:
            degree = symbols.degrees[component]
            group = stage * len(symbols.groups) + list(symbols.groups).index(degree)
            part = space.sub(group) if len(space) > 1 else space
            part = part.sub(symbols.groups[degree].index(component)) if symbols.shape else part
            data = firedrake.Function(part)
            data.interpolate(ufl.replace(value, values))
            conditions.append(firedrake.DirichletBC(part, data, markers or "on_boundary"))
    return conditions
