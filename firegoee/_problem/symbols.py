"""The UFL symbols with which the user's functions are called."""

from typing import Any

import finat.ufl
import firedrake
import ufl

from firegoee._errors import InputError
from firegoee._problem.controls import Control


class Symbol(ufl.Coefficient):
    """Refuses `float(t)`, which on a Constant would freeze time and on a Coefficient would hang."""

    def evaluate(self, *unused: Any) -> Any:
        raise TypeError("a UFL symbol has no numerical value")

    __float__ = evaluate


class Time(Symbol):
    pass


class FunctionSymbol(Symbol, firedrake.Function):
    """Passes for a Function with Firedrake's `derivative`, which takes nothing else."""

    subfunctions = ()

    def __init__(self, space: ufl.FunctionSpace) -> None:
        ufl.Coefficient.__init__(self, space)

    def function_space(self) -> ufl.FunctionSpace:
        return self.ufl_function_space()

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a UFL symbol has no attribute {name!r}")


class Symbols:
    """Time `t`, state `x`, control `u` and adjoint `adjoint`. They hold no values.

    A mixed state is stored as one P1 vector; `element` is the one the user sees.
    """

    def __init__(self, mesh: firedrake.MeshGeometry, element: Any, control: Control) -> None:
        self.mesh = mesh
        self.element = self.lagrange(()) if element is None else _checked(element, mesh)
        self.shape: tuple[int, ...] = self.space(self.element).value_shape
        self.components = self.shape[0] if self.shape else 1
        self.has_actuators = control.kind == "Actuators"
        self.on_boundary = control.kind == "Boundary"
        self.t = Time(self.space(finat.ufl.FiniteElement("Real", mesh.ufl_cell(), 0)))
        self.x = self.coefficient(self.lagrange(self.shape))
        self.u = self.coefficient(self.lagrange(control.shape, 0 if self.has_actuators else 1))
        self.adjoint = self.coefficient(self.lagrange(self.shape))
        self.fields = (self.x, self.u, self.adjoint)
        self.directions = tuple(self.coefficient(field.ufl_element()) for field in self.fields)

    def lagrange(self, shape: tuple[int, ...], degree: int = 1) -> Any:
        family = "Lagrange" if degree else "DG"
        scalar = finat.ufl.FiniteElement(family, self.mesh.ufl_cell(), degree)
        return finat.ufl.VectorElement(scalar, dim=shape[0]) if shape else scalar

    def space(self, element: Any) -> ufl.FunctionSpace:
        if type(element) is finat.ufl.MixedElement:
            return ufl.FunctionSpace(
                ufl.MeshSequence([self.mesh] * element.num_sub_elements), element
            )
        return ufl.FunctionSpace(self.mesh, element)

    def coefficient(self, element: Any) -> ufl.Coefficient:
        return Symbol(self.space(element))


def _checked(element: Any, mesh: firedrake.MeshGeometry) -> Any:
    if hasattr(element, "ufl_element"):
        element = element.ufl_element()
    if not _is_p1(element, mesh.ufl_cell()):
        raise InputError(
            f"The state's element {element} is not supported. Use P1 on the mesh's cells: "
            'FiniteElement("CG", mesh.ufl_cell(), 1), or a VectorElement or MixedElement of it.'
        )
    return element


def _is_p1(element: Any, cell: ufl.Cell) -> bool:
    if type(element) in (finat.ufl.MixedElement, finat.ufl.VectorElement):
        parts = element.sub_elements
        return all(
            type(part) is not finat.ufl.MixedElement and _is_p1(part, cell) for part in parts
        )
    return (
        type(element) is finat.ufl.FiniteElement
        and (element.family(), element.degree(), element.cell) == ("Lagrange", 1, cell)
        and element.variant() in (None, "equispaced", "spectral")
    )
