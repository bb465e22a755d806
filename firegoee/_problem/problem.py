"""The optimal control problem."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import ufl
from ufl.algorithms import extract_coefficients

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._problem import forms, vocabulary
from firegoee._problem.calling import call
from firegoee._problem.controls import Boundary, ControlSpace, Distributed
from firegoee._problem.meshes import Markers, check_mesh, tags_on
from firegoee._problem.symbols import Symbols


class Problem(_checks.SetOnce):
    """Minimise the integral of `cost` over time, plus `terminal_cost`, subject to

        (capacity * dx/dt, v) + dynamics(t, x, u, v) = 0   for all v.

    Parameters
    ----------
    mesh
        The mesh on which the UFL is written. It works unchanged on every refinement.
    dynamics, cost, terminal_cost
        Functions of `(t, x, u, v)`, `(t, x, u)` and `(x)` that return UFL forms.
    initial
        A number, UFL expression or `Function`. A `Function` may be on any mesh of the domain.
    dirichlet
        Boundary tag or name -> number, expression or function of `t`. For a system, a sequence
        gives one value per component, and None leaves one free. Later entries win on overlaps.
    control
        `Distributed` (the default), `Boundary` or `Actuators`.
    element
        The state's element: P1 (the default), or a vector or mixed element of P1.
    capacity
        A positive weight on the time derivative: a number, an expression (a vector for one
        weight per component), or a mapping from cell tags to those.
    """

    _fixed = "mesh", "dynamics", "cost", "terminal_cost", "control"
    _remedy = "Make a new one; for a parameter that changes, use a Constant."

    def __init__(
        self,
        mesh: firedrake.MeshGeometry,
        dynamics: Callable[..., ufl.Form],
        cost: Callable[..., ufl.Form],
        *,
        initial: Any = 0,
        dirichlet: Mapping[Any, Any] | None = None,
        control: ControlSpace | None = None,
        terminal_cost: Callable[..., ufl.Form] | None = None,
        element: Any = None,
        capacity: Any = 1,
    ) -> None:
        check_mesh(mesh)
        control = Distributed() if control is None else control
        _checks.instance(
            control, ControlSpace, "`control`", "Distributed(), Boundary() or Actuators(n)"
        )
        self.mesh = mesh
        self.dynamics = dynamics
        self.cost = cost
        self.terminal_cost = terminal_cost
        self.control = control

        self._symbols = symbols = Symbols(mesh, element, control)
        self._dynamics = forms.functional(dynamics, "dynamics", symbols)
        self._cost = forms.functional(cost, "cost", symbols)
        self._terminal_cost = None
        if terminal_cost is not None:
            self._terminal_cost = forms.functional(terminal_cost, "terminal_cost", symbols)
        self._initial = self._checked_state(initial, "The initial state")
        self._dirichlet = self._conditions({} if dirichlet is None else dirichlet)
        self._capacity = self._capacities(capacity)
        self._check_control()
        self._compiled: dict[Any, Any] = {}  # filled by the layers above

    def _checked_state(self, state: Any, name: str) -> Any:
        if isinstance(state, firedrake.Function) and state.ufl_element().family() != "Real":
            if state.ufl_shape != self._symbols.shape:
                raise InputError(
                    f"{name} has shape {state.ufl_shape}; it must have the state's, "
                    f"{self._symbols.shape}."
                )
            vocabulary.check_function(state, name)
            forms.check_data(state, name, self._symbols)
            return state
        return forms.expression(state, name, self._symbols.shape, self._symbols)

    def _conditions(self, dirichlet: Mapping[Any, Any]) -> list[tuple[Markers, int, Any]]:
        """(markers, component, scalar expression) for every constrained component."""
        _checks.instance(dirichlet, Mapping, "`dirichlet`", 'a dict such as {"on_boundary": 0}')
        symbols = self._symbols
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
                value, "The capacity", self._symbols.shape, self._symbols
            )
        return by_markers

    def _check_control(self) -> None:
        control, u = self.control, self._symbols.u
        kind = "facet" if isinstance(control, Boundary) else "cell"
        self._control_tags = tags_on(self.mesh, kind, control.subdomain, "The control")
        for bound in control._lower + control._upper:
            if bound is not None:
                forms.expression(bound, "A bound on the control", (), self._symbols)

        def measures_with_control(form: ufl.Form) -> set[str]:
            return {i.integral_type() for i in form.integrals() if u in extract_coefficients(i)}

        in_dynamics, in_cost = map(measures_with_control, (self._dynamics, self._cost))
        if not in_dynamics:
            raise InputError(
                "The dynamics never use the control u. Add its effect, such as `- u * v * dx`. "
                "For a control of the boundary value, add `penalty * (x - u) * v * ds`."
            )
        if not in_cost and not control._bounded:
            raise InputError(
                "The control has no cost and no bounds, so there is no optimum. Add a term such "
                "as `1e-3 * u**2 * dx` to the cost, or give the control `lower` and `upper`."
            )
        if isinstance(control, Boundary) and (in_dynamics | in_cost) != {"exterior_facet"}:
            raise InputError(
                "A Boundary control exists on the boundary only. Use it under ds, not dx or dS."
            )
        if isinstance(control, Distributed) and "cell" not in in_dynamics | in_cost:
            raise InputError(
                "The forms use the control on facets only, but it is Distributed over cells. "
                "Pass control=Boundary()."
            )
