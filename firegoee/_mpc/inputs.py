"""An input that the user says was applied."""

from typing import Any

import firedrake
import numpy as np

from firegoee._assembly.coefficients import Coefficients, Piecewise
from firegoee._assembly.model import Model
from firegoee._assembly.nodal import NodalExpression, control_values
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import locate
from firegoee._problem import forms, vocabulary


def held_rows(model: Model, mesh: Mesh, control: Any, t: float, name: str) -> np.ndarray:
    """Of numbers, an expression, or a Function on any mesh of the domain."""
    symbols, space = model.problem.symbols, model.space(mesh)
    if isinstance(control, firedrake.Function) and control.ufl_shape == symbols.u.ufl_shape:
        vocabulary.check_function(control, name)
        field = Piecewise.from_function(control)
        rows = field.at(locate(field.mesh, mesh.points)[0], mesh.points[:, None])[:, 0]
        if not np.isfinite(rows).all():
            raise InputError(f"{name} holds NaN or infinite data. Give finite values.")
        return rows[:1] if symbols.has_actuators else rows
    value = forms.expression(control, name, symbols.u.ufl_shape, symbols)
    data = Coefficients([value], symbols.mesh)
    parts = [NodalExpression(part, symbols) for part in (value if value.ufl_shape else [value])]
    (values,) = control_values(space, parts, data, np.full((1, 1), t), name)
    return space.control.rows(values)
