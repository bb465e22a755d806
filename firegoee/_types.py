"""Names for what untyped libraries pass around."""

from typing import Any, TypeAlias

Expr: TypeAlias = Any  # a UFL expression or terminal
FiniteElement: TypeAlias = Any  # of finat.ufl
State: TypeAlias = Any  # an expression, a Function or a Piecewise
