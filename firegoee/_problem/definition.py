"""A problem as checked UFL."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import ufl
from ufl.algorithms import extract_coefficients

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._problem import forms, vocabulary
from firegoee._problem.calling import call
from firegoee._problem.controls import Control
from firegoee._problem.meshes import Markers, tags_on
from firegoee._problem.symbols import Symbols
from firegoee._types import FiniteElement, State


class Definition:
    """The core of a `Problem`. Its forms are functionals of `symbols`."""

    def __init__(
        self,
        *,
        mesh: firedrake.MeshGeometry,
        dynamics: Callable[..., ufl.Form],
        cost: Callable[..., ufl.Form],
        terminal_cost: Callable[..., ufl.Form] | None,
        initial: Any,
        dirichlet: Mapping[Any, Any],
        control: Control,
        element: FiniteElement,
        capacity: Any,
    ) -> None:
        self.mesh, self.control = mesh, control
        self.symbols = symbols = Symbols(mesh, element, control)
        self.dynamics = forms.functional(dynamics, "dynamics", symbols)
        self.cost = forms.functional(cost, "cost", symbols)
        self.terminal_cost = None
        if terminal_cost is not None:
            self.terminal_cost = forms.functional(terminal_cost, "terminal_cost", symbols)
        self.initial = self.checked_state(initial, "The initial state")
        self.dirichlet = self._conditions(dirichlet)
        self.capacity = self._capacities(capacity)
        self._check_control()

    def checked_state(self, state: Any, name: str) -> State:
        if isinstance(state, firedrake.Function) and state.ufl_element().family() != "Real":
            if state.ufl_shape != self.symbols.shape:
                raise InputError(
                    f"{name} has shape {state.ufl_shape}; it must have the state's, "
                    f"{self.symbols.shape}."
                )
            vocabulary.check_function(state, name)
            forms.check_data(state, name, self.symbols)
            return state
        return forms.expression(state, name, self.symbols.shape, self.symbols)

    def _conditions(self, dirichlet: Mapping[Any, Any]) -> list[tuple[Markers, int, Any]]:
        """(markers, component, scalar expression) for every constrained component."""
        _checks.instance(dirichlet, Mapping, "`dirichlet`", 'a dict such as {"on_boundary": 0}')
        symbols = self.symbols
        conditions = []
        for key, value in dirichlet.items():
            name = f"The Dirichlet value on {key!r}"
            markers = tags_on(self.mesh, "facet", key, "`dirichlet`")
            if callable(value) and not isinstance(value, ufl.core.expr.Expr):
                value = call(value, f"dirichlet[{key!r}]", "t", symbols.t)
            free = set()
            if isinstance(value, list | tuple):
                free = {i for i, entry in enumerate(value) if entry is None}
                value = [0 if entry is None else entry for entry in value]
            value = forms.expression(value, name, symbols.shape, symbols, timed=True)
            conditions += [
                (markers, i, value[i] if symbols.shape else value)
                for i in range(symbols.components)
                if i not in free
            ]
        return conditions

    def _capacities(self, capacity: Any) -> dict[Markers, Any]:
        by_markers = {}
        for key, value in capacity.items() if isinstance(capacity, Mapping) else [(None, capacity)]:
            markers = tags_on(self.mesh, "cell", key, "`capacity`")
            by_markers[markers] = forms.expression(
                value, "The capacity", self.symbols.shape, self.symbols
            )
        return by_markers

    def _check_control(self) -> None:
        control, u = self.control, self.symbols.u
        kind = "facet" if control.kind == "Boundary" else "cell"
        self.control_tags = tags_on(self.mesh, kind, control.subdomain, "The control")
        for bound in control.lower + control.upper:
            if bound is not None:
                forms.expression(bound, "A bound on the control", (), self.symbols)

        def measures_with_control(form: ufl.Form) -> set[str]:
            return {i.integral_type() for i in form.integrals() if u in extract_coefficients(i)}

        in_dynamics, in_cost = map(measures_with_control, (self.dynamics, self.cost))
        if not in_dynamics:
            raise InputError(
                "The dynamics never use the control u. Add its effect, such as `- u * v * dx`. "
                "For a control of the boundary value, add `penalty * (x - u) * v * ds`."
            )
        if not in_cost and not control.is_bounded:
            raise InputError(
                "The control has no cost and no bounds, so there is no optimum. Add a term such "
                "as `1e-3 * u**2 * dx` to the cost, or give the control `lower` and `upper`."
            )
        if control.kind == "Boundary" and (in_dynamics | in_cost) != {"exterior_facet"}:
            raise InputError(
                "A Boundary control exists on the boundary only. Use it under ds, not dx or dS."
            )
        if control.kind == "Distributed" and "cell" not in in_dynamics | in_cost:
            raise InputError(
                "The forms use the control on facets only, but it is Distributed over cells. "
                "Pass control=Boundary()."
            )
