"""A problem made ready to compute with, and everything assembled that intervals can share."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from firegoee import _checks
from firegoee._assembly import algebraic, nodal
from firegoee._assembly.coefficients import Coefficients, Reader, present
from firegoee._assembly.constraints import CompiledConstraint
from firegoee._assembly.couplings import Coupling, Product, moment_coupling, weighted_coupling
from firegoee._assembly.dirichlet import BoundaryEquation, CompiledCondition
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.initial import InitialState
from firegoee._assembly.layout import Layout
from firegoee._assembly.modelspace import ModelSpace
from firegoee._assembly.slab import Multipliers, Slab
from firegoee._assembly.space import Space, control_regions
from firegoee._assembly.storage import storage_form
from firegoee._caching import Shared
from firegoee._errors import InputError, warn
from firegoee._faces import core
from firegoee._grid.link import link
from firegoee._grid.mesh import Mesh
from firegoee._grid.scheme import Scheme
from firegoee._problem import forms
from firegoee._problem.definition import Definition
from firegoee._problem.goals import Goal
from firegoee._problem.problem import Problem


class _Compiled:
    """The symbolic work on a problem, which outlasts changes to its data."""

    def __init__(self, problem: Definition) -> None:
        symbols, control = problem.symbols, problem.control
        self.dynamics = CompiledForm(problem.dynamics, symbols)
        self.cost = CompiledForm(problem.cost, symbols)
        self.terminal_cost = None
        if problem.terminal_cost is not None:
            self.terminal_cost = CompiledForm(problem.terminal_cost, symbols)
        self.stored = self.plain = Product(symbols, problem.capacity, problem.stored)
        self.storage = None if problem.storage is None else storage_form(self.stored)
        if self.storage or not problem.differential.all():
            self.plain = Product(symbols, _positive(problem))
        self.control_regions = control_regions(problem)
        self.dirichlet = [CompiledCondition(each, symbols) for each in problem.dirichlet]
        self.bounds = [
            [None if bound is None else nodal.NodalExpression(bound, symbols) for bound in side]
            for side in (control.lower, control.upper)
        ]
        self.has_moving_bounds = any(b.depends_on_time for side in self.bounds for b in side if b)
        self.previous = None
        if control.previous is not None:
            parts = control.previous if control.shape else [control.previous]
            self.previous = [nodal.NodalExpression(part, symbols) for part in parts]
        self.constraints = [CompiledConstraint(each, symbols) for each in problem.constraints]
        numbers = (
            *control.rate_cost,
            *control.max_rate,
            *(number for each in problem.constraints for number in (each.penalty, each.tolerance)),
        )
        self.sources = [
            *(each.expression for each in self.previous or ()),
            *(each.form for each in problem.constraints),
            *(value for each in problem.constraints for _, value in each.sides),
            *(number for number in numbers if isinstance(number, ufl.core.expr.Expr)),
            *(term.form for term in (self.dynamics, self.cost, self.terminal_cost) if term),
            *problem.capacity.values(),
            *([problem.storage] if self.storage else []),
            *(each.value for each in problem.dirichlet),
            *(bound.expression for side in self.bounds for bound in side if bound),
        ]
        self.goals: WeakKeyDictionary[Goal, FrozenForm] = WeakKeyDictionary()
        self.determined: set[str] = set()  # the meshes on which the equations fix the state


def _positive(problem: Definition) -> dict[Any, Any]:
    """The capacities, with one for the algebraic components."""
    if problem.differential.all():
        return problem.capacity
    return {
        markers: ufl.as_vector(
            [c if stores else 1 for c, stores in zip(weight, problem.differential, strict=True)]
        )
        for markers, weight in problem.capacity.items()
    }


def _numbers(values: list[Any], name: str, absent: float) -> np.ndarray:
    return np.array([absent if v is None else _checks.non_negative(v, f"`{name}`") for v in values])


class Model:
    """A problem with the values that its Constants and Functions had at one moment.

    What it shares is held weakly, so it lives exactly as long as some solution needs it. The
    `floating` components are those that the equations fix only up to a constant.
    """

    def __init__(
        self, problem: Definition, compiled: _Compiled, read: Reader, floating: tuple[int, ...] = ()
    ) -> None:
        self.problem, self.compiled, self.floating = problem, compiled, floating
        self.differential = np.append(problem.differential, np.zeros(len(floating), dtype=bool))
        self.data = Coefficients(compiled.sources, problem.mesh, read)
        self.dynamics = FrozenForm(compiled.dynamics, self.data)
        self.cost = FrozenForm(compiled.cost, self.data)
        self.terminal = (
            [FrozenForm(compiled.terminal_cost, self.data)] if compiled.terminal_cost else []
        )
        names = "dynamics", "cost", "terminal_cost"
        self.terms = dict(zip(names, (self.dynamics, self.cost, *self.terminal), strict=False))
        self.storage = FrozenForm(compiled.storage, self.data) if compiled.storage else None
        self.boundary_equations = [
            BoundaryEquation(each.equation, self.data, number)
            for number, each in enumerate(compiled.dirichlet)
            if each.equation
        ]
        self.equations = [self.dynamics, *self.boundary_equations]
        self.is_linear = all(f.compiled.is_quadratic for f in self.equations) and not self.storage
        self.constraints = [FrozenForm(each.form, self.data) for each in compiled.constraints]
        self.is_quadratic = self.is_linear and all(
            term.compiled.is_quadratic for term in (*self.terms.values(), *self.constraints)
        )
        self.penalties = _numbers([each.penalty for each in problem.constraints], "penalty", np.inf)
        self.tolerances = [
            None if each.tolerance is None else _checks.positive(each.tolerance, "`tolerance`")
            for each in problem.constraints
        ]
        self.rate_costs = _numbers(problem.control.rate_cost, "rate_cost", 0.0)
        self.max_rates = _numbers(problem.control.max_rate, "max_rate", np.inf)
        self.rated = np.flatnonzero(np.isfinite(self.max_rates))
        self._layouts: Shared[Layout] = Shared()
        self._spaces: Shared[ModelSpace] = Shared()
        self._slabs: Shared[Slab] = Shared()
        self._couplings: Shared[Coupling] = Shared()

    def layout(self, mesh: Mesh) -> Layout:
        degrees, extras = self.problem.symbols.degrees, len(self.floating)
        return self._layouts.get(mesh.fingerprint, lambda: Layout.of(mesh, degrees, extras))

    def cells(self, mesh: Mesh) -> int:
        """On how many its forms are evaluated."""
        return len(mesh.cells)

    def space(self, mesh: Mesh) -> ModelSpace:
        return self._spaces.get(mesh.fingerprint, lambda: ModelSpace(self, mesh))

    def slab(self, mesh: Mesh, scheme: Scheme, multipliers: Multipliers) -> Slab:
        key = mesh.fingerprint, scheme.degree, multipliers
        return self._slabs.get(key, lambda: Slab(self.space(mesh), scheme, multipliers))

    def coupling(self, mesh: Mesh, source: Mesh, shift: int = 0) -> Coupling:
        """Tests the content of a state on `source`, whose part i lies over part i + `shift`."""

        def make() -> Coupling:
            tests, trials = self.layout(mesh), self.layout(source)
            if self.storage:
                return moment_coupling(tests, trials.broken, shift)
            return weighted_coupling(self.compiled.stored, self.data, tests, trials, shift)

        return self._couplings.get((mesh.fingerprint, source.fingerprint, shift), make)

    def initial_state(self, state: Any) -> InitialState:
        compiled = self.compiled
        return InitialState(self.problem, compiled.stored, compiled.plain, self.data, state)

    def goal_term(self, goal: Goal) -> FrozenForm:
        known = self.compiled.goals.get(goal)
        if known is None:
            symbols = self.problem.symbols
            compiled = CompiledForm(forms.functional(goal.integrand, "integrand", symbols), symbols)
            if (
                goal.start is not None
                and goal.start == goal.end
                and symbols.u in compiled.form.coefficients()
            ):
                raise InputError(
                    "A goal at one time cannot use the control, whose error has an estimate only "
                    "in the mean. Give the goal a short window with `start` and `end`."
                )
        elif known.data.is_current():
            return known
        else:
            compiled = known.compiled
        term = FrozenForm(compiled, Coefficients([compiled.form], self.problem.mesh))
        check_sides("integrand", term, self)
        self.compiled.goals[goal] = term
        return term

    def check_determined(self, mesh: Mesh) -> None:
        if not self.differential.all() and mesh.fingerprint not in self.compiled.determined:
            algebraic.check_determined(self, self.space(mesh))
            self.compiled.determined.add(mesh.fingerprint)

    def check_domain(self, mesh: Mesh) -> None:
        original = self.data.link.mesh
        if mesh.dimension == original.dimension:
            extents = [
                np.stack([m.points.min(axis=0), m.points.max(axis=0)]) for m in (mesh, original)
            ]
            shift = np.abs(extents[0] - extents[1]).max() / np.ptp(extents[1], axis=0).max()
            if max(shift, abs(mesh.volumes.sum() / original.volumes.sum() - 1)) < 1e-7:
                return
        raise InputError(
            "The grid's mesh is unrelated to the problem's: they cover different domains. "
            "Use the problem's mesh or a refinement of it."
        )


_models: WeakKeyDictionary[Problem, Model] = WeakKeyDictionary()
_compiled: WeakKeyDictionary[Problem, _Compiled] = WeakKeyDictionary()


def model_of(problem: Problem) -> Model:
    """The model for the problem's present data; the same object while they do not change."""
    _checks.instance(problem, Problem, "`problem`", "a firegoee.Problem")
    model = _models[problem] = model_with(problem, present, _models.get(problem))
    return model


def model_with(problem: Problem, read: Reader, known: Model | None) -> Model:
    """The model for the data that `read` finds; `known`, if that still has them."""
    _checks.instance(problem, Problem, "`problem`", "a firegoee.Problem")
    definition = core(problem)
    if known is not None and known.problem is definition and known.data.is_current():
        return known
    if problem not in _compiled:
        _compiled[problem] = _Compiled(definition)
    model = Model(definition, _compiled[problem], read)
    for name, term in model.terms.items():
        check_sides(name, term, model)
    for each in model.space(link(definition.mesh).mesh).constraints if model.constraints else ():
        check_sides(each.definition.name, each.form, model, each.space)
    if model.boundary_equations and model.space(link(definition.mesh).mesh).dirichlet.has_lost:
        warn("A Dirichlet value that uses the control is overruled by later entries. Put it last.")
    return model if definition.differential.all() else _with_floating(model)


def _with_floating(model: Model) -> Model:
    problem = model.problem
    if (problem.with_time_derivative() != problem.differential).any():
        raise InputError(
            "A capacity has changed from or to zero, which makes another kind of equation. "
            "Make a new Problem."
        )
    floating = algebraic.floating_components(model, model.space(link(problem.mesh).mesh))
    return Model(problem, model.compiled, model.data.read, floating) if floating else model


def check_sides(name: str, term: FrozenForm, model: Model, space: Space | None = None) -> None:
    """Which side of a facet is "+" is an accident of numbering, so it must not matter."""
    if term.compiled.form.integrals_by_type("interior_facet"):
        space = space or model.space(link(model.problem.mesh).mesh)
        y = np.random.default_rng(0).uniform(1, 2, (1, space.size))
        if not term.is_symmetric_in_sides(space, algebraic.SOME_TIME, y):
            raise InputError(
                f'`{name}` changes under dS if the sides "+" and "-" are swapped, and which is '
                "which is arbitrary. Write it with avg, and with jump(..., n) or two jumps. A "
                "control on a subdomain has two values on that subdomain's rim."
            )
