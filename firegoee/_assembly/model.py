"""A problem made ready to compute with, and everything assembled that intervals can share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from scipy import sparse

from firegoee import _checks
from firegoee._assembly import nodal
from firegoee._assembly.coefficients import Coefficients
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.jumps import Capacity, Coupling, InitialState, check_capacity
from firegoee._assembly.space import Space, control_regions
from firegoee._errors import InputError
from firegoee._faces import core
from firegoee._grid.link import link
from firegoee._grid.mesh import Mesh
from firegoee._problem import forms
from firegoee._problem.definition import Definition
from firegoee._problem.goals import Goal
from firegoee._problem.problem import Problem

T = TypeVar("T")


class _Compiled:
    """The symbolic work on a problem, which outlasts changes to its data."""

    def __init__(self, problem: Definition) -> None:
        symbols, control = problem.symbols, problem.control
        self.dynamics = CompiledForm(problem.dynamics, symbols)
        self.cost = CompiledForm(problem.cost, symbols)
        self.terminal_cost = None
        if problem.terminal_cost is not None:
            self.terminal_cost = CompiledForm(problem.terminal_cost, symbols)
        self.capacity = Capacity(problem)
        self.control_regions = control_regions(problem)
        self.dirichlet = [
            (markers, component, nodal.NodalExpression(value, symbols))
            for markers, component, value in problem.dirichlet
        ]
        self.bounds = [
            [None if bound is None else nodal.NodalExpression(bound, symbols) for bound in side]
            for side in (control.lower, control.upper)
        ]
        self.sources = [
            *(term.form for term in (self.dynamics, self.cost, self.terminal_cost) if term),
            *problem.capacity.values(),
            *(value.expression for _, _, value in self.dirichlet),
            *(bound.expression for side in self.bounds for bound in side if bound),
        ]
        self.goals: WeakKeyDictionary[Goal, FrozenForm] = WeakKeyDictionary()


class Model:
    """A problem with the values that its Constants and Functions had at one moment.

    What it shares is held weakly, so it lives exactly as long as some solution needs it.
    """

    def __init__(self, problem: Definition, compiled: _Compiled) -> None:
        self.problem, self.compiled = problem, compiled
        self.data = Coefficients(compiled.sources, problem.mesh)
        self.dynamics = FrozenForm(compiled.dynamics, self.data)
        self.cost = FrozenForm(compiled.cost, self.data)
        self.terminal = (
            [FrozenForm(compiled.terminal_cost, self.data)] if compiled.terminal_cost else []
        )
        names = "dynamics", "cost", "terminal_cost"
        self.terms = dict(zip(names, (self.dynamics, self.cost, *self.terminal), strict=False))
        self.is_quadratic = all(term.compiled.is_quadratic for term in self.terms.values())
        self._shared: WeakValueDictionary[Any, Any] = WeakValueDictionary()

    def shared(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        found = self._shared.get(key)
        if found is None:
            found = self._shared[key] = make()
        return found

    def space(self, mesh: Mesh) -> "ModelSpace":
        return self.shared(("space", mesh.fingerprint), lambda: ModelSpace(self, mesh))

    def coupling(self, mesh: Mesh, source: Mesh) -> Coupling:
        return self.shared(
            ("coupling", mesh.fingerprint, source.fingerprint),
            lambda: Coupling(self.compiled.capacity, self.data, mesh, source),
        )

    def initial_state(self, state: Any) -> InitialState:
        return InitialState(self.compiled.capacity, self.data, state)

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

    def check_domain(self, mesh: Mesh) -> None:
        own = link(self.problem.mesh).mesh
        if mesh.dimension == own.dimension:
            extents = [np.stack([m.points.min(axis=0), m.points.max(axis=0)]) for m in (mesh, own)]
            shift = np.abs(extents[0] - extents[1]).max() / np.ptp(extents[1], axis=0).max()
            if max(shift, abs(mesh.volumes.sum() / own.volumes.sum() - 1)) < 1e-7:
                return
        raise InputError(
            "The grid's mesh is unrelated to the problem's: they cover different domains. "
            "Use the problem's mesh or a refinement of it."
        )


_models: WeakKeyDictionary[Problem, Model] = WeakKeyDictionary()


def model_of(problem: Problem) -> Model:
    """The model for the problem's present data; the same object while they do not change."""
    _checks.instance(problem, Problem, "`problem`", "a firegoee.Problem")
    model, definition = _models.get(problem), core(problem)
    if model is None or not model.data.is_current():
        model = Model(definition, _Compiled(definition) if model is None else model.compiled)
        for name, term in model.terms.items():
            check_sides(name, term, model)
        _models[problem] = model
    return model


def check_sides(name: str, term: FrozenForm, model: Model) -> None:
    """Which side of a facet is "+" is an accident of numbering, so it must not matter."""
    if term.compiled.form.integrals_by_type("interior_facet"):
        space = model.space(link(model.problem.mesh).mesh)
        y = np.random.default_rng(0).uniform(1, 2, space.size)
        if not term.is_symmetric_in_sides(space, 0.618, y):
            raise InputError(
                f'`{name}` changes under dS if the sides "+" and "-" are swapped, and which is '
                "which is arbitrary. Write it with avg, and with jump(..., n) or two jumps. A "
                "control on a subdomain has two values on that subdomain's rim."
            )


class ModelSpace(Space):
    """A space, with the model's mass matrix, Dirichlet conditions and bounds on it."""

    def __init__(self, model: Model, mesh: Mesh) -> None:
        super().__init__(model.problem, mesh, model.compiled.control_regions)
        self._model = model

    @cached_property
    def mass(self) -> Coupling:
        mass = self._model.coupling(self.mesh, self.mesh)
        check_capacity(self._model.compiled.capacity, self.mesh, mass.matrix)
        return mass

    @cached_property
    def jump(self) -> sparse.csr_array:
        """The Hessian of (capacity * x, adjoint)."""
        mass = self.mass.matrix.tocoo()
        shifted = mass.row + self.adjoint.start
        positions = np.concatenate([shifted, mass.col]), np.concatenate([mass.col, shifted])
        return sparse.csr_array((np.tile(mass.data, 2), positions), shape=(self.size,) * 2)

    @cached_property
    def dirichlet(self) -> nodal.Dirichlet:
        model = self._model
        return nodal.Dirichlet(self.mesh, self.components, model.compiled.dirichlet, model.data)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return nodal.bounds(self, self._model.compiled.bounds, self._model.data)

    @cached_property
    def free(self) -> np.ndarray:
        """The unknowns that no Dirichlet condition fixes."""
        free = np.ones(self.size, dtype=bool)
        free[self.x] = free[self.adjoint] = ~self.dirichlet.vertices
        return free
