"""Where a control lives, and its bounds."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl

from firegoee import _checks
from firegoee._errors import InputError
from firegoee._faces import Face
from firegoee._problem.meshes import as_markers


class Control(NamedTuple):
    """The core of a control. A bound is a float, a scalar expression or None for each component."""

    kind: str
    subdomain: tuple[Any, ...] | None
    shape: tuple[int, ...]
    lower: list[Any]
    upper: list[Any]

    @property
    def components(self) -> int:
        return len(self.lower)

    @property
    def is_bounded(self) -> bool:
        return any(bound is not None for bound in self.lower + self.upper)


class ControlSpace(Face[Control], _checks.SetOnce):
    """Base of the three kinds of control."""

    _fixed = "lower", "upper", "subdomain", "n"
    _remedy = "For a bound that changes, give a Constant and assign to that."

    def __init__(
        self, kind: str, subdomain: Any, shape: tuple[int, ...], lower: Any, upper: Any
    ) -> None:
        self.subdomain = as_markers(subdomain, "The control's subdomain")
        self.lower, self.upper = (
            tuple(bound) if isinstance(bound, list | np.ndarray) and np.iterable(bound) else bound
            for bound in (lower, upper)
        )
        count = shape[0] if shape else 1
        lows = _per_component(lower, count, "lower", -np.inf)
        highs = _per_component(upper, count, "upper", np.inf)
        for low, high in zip(lows, highs, strict=True):
            if isinstance(low, float) and isinstance(high, float) and low > high:
                raise InputError(
                    f"The control's lower bound {low:g} is above its upper bound {high:g}. "
                    "Swap or correct them."
                )
        self._core = Control(kind, self.subdomain, shape, lows, highs)


def _per_component(bound: Any, count: int, name: str, absent: float) -> list[Any]:
    if isinstance(bound, ufl.core.expr.Expr) and bound.ufl_shape:
        bound = [bound[i] for i in range(bound.ufl_shape[0])]
    elif not isinstance(bound, list | tuple | np.ndarray):
        bound = [bound] * count
    if len(bound) != count:
        raise InputError(
            f"`{name}` has {len(bound)} entries, but the control has {count}. "
            "Give one bound for all, or one for each."
        )
    entries: list[Any] = []
    for entry in bound:
        if entry is None or (isinstance(entry, Real) and entry == absent):
            entries.append(None)
        elif isinstance(entry, ufl.core.expr.Expr):
            entries.append(entry)
        else:
            entries.append(_checks.finite(entry, f"The control's {name} bound"))
    return entries


class Distributed(ControlSpace):
    """A P1 control on the cells tagged `subdomain` (default: all), and zero elsewhere.

    It has no boundary condition of its own. Bounds hold at the nodes. `components` makes it a
    vector.
    """

    def __init__(
        self,
        subdomain: int | str | tuple[int | str, ...] | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        components: int | None = None,
    ) -> None:
        super().__init__("Distributed", subdomain, _shape(components), lower, upper)


class Boundary(ControlSpace):
    """A P1 control on the boundary facets tagged `subdomain`; the forms use it under `ds`."""

    def __init__(
        self,
        subdomain: int | str | tuple[int | str, ...] = "on_boundary",
        *,
        lower: Any = None,
        upper: Any = None,
        components: int | None = None,
    ) -> None:
        super().__init__("Boundary", subdomain, _shape(components), lower, upper)


class Actuators(ControlSpace):
    """`n` numbers per interval. The forms see `u[0]`, ..., `u[n - 1]`, constant in space."""

    def __init__(self, n: int, *, lower: Any = None, upper: Any = None) -> None:
        self.n = _checks.count(n, "The number of actuators", most=_checks.MAX_ACTUATORS)
        super().__init__("Actuators", None, (self.n,), lower, upper)


def _shape(components: int | None) -> tuple[int, ...]:
    return () if components is None else (_checks.count(components, "components"),)
