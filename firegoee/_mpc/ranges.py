"""How near the plant comes to its limits."""

from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from firegoee._assembly.fields import Fields
from firegoee._assembly.model import Model
from firegoee._assembly.modelspace import ModelSpace
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate
from firegoee._lagrangian.batch import in_batches


class Range(NamedTuple):
    """A quantity's extremes, its limits where it comes nearest to them, and how near that is."""

    least: float
    most: float
    lower: float | None
    upper: float | None
    margin: float | None  # negative beyond a limit


def range_of(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Range:
    values, lower, upper = map(np.ravel, np.broadcast_arrays(values, lower, upper))
    below, above = (values - lower).argmin(), (upper - values).argmin()
    margin = min(values[below] - lower[below], upper[above] - values[above])
    limits = (
        float(each) if np.isfinite(each) else None for each in (lower[below], upper[above], margin)
    )
    return Range(float(values.min()), float(values.max()), *limits)


def ranges(model: Model, base: Mesh, times: np.ndarray, fields: list[Fields]) -> dict[str, Range]:
    """Of a model's controls and constraints, over the plant's substeps.

    They are taken on the plant's mesh, or else, if that lacks the model's tags or data, on `base`.
    """
    with suppress(InputError):
        return _ranges(model, model.space(fields[0].mesh), times, fields)
    return _ranges(model, model.space(base), times, fields)


def _ranges(
    model: Model, space: ModelSpace, times: np.ndarray, fields: list[Fields]
) -> dict[str, Range]:
    tables: dict[str, list[Any]] = defaultdict(list)
    layout, support, names = space.layout, space.control, model.problem.control.names
    for steps in in_batches(range(len(times)), space):
        points, t = np.zeros((len(steps), space.u.stop)), times[steps, None]
        for point, (mesh, state, control, *_) in zip(points, fields[steps.start :], strict=False):
            if not support.has_actuators:
                control = interpolate(control, mesh, space.mesh)[support.nodes]
            point[space.x], point[space.u] = layout.interpolated(state, mesh), control.ravel()
        columns = np.array([points[:, space.u], *space.bounds(t)])
        for i, name in enumerate(names):
            tables[name].append(columns[..., i :: len(names)])
        for each in space.constraints:
            limits = {-1: np.array(-np.inf), 1: np.array(np.inf)}
            limits |= zip(each.compiled.signs.ravel(), each.limits(t).swapaxes(0, 1), strict=True)
            rows = np.broadcast_arrays(each.quantity(t, points), limits[-1], limits[1])
            tables[each.definition.name].append(rows)
    return {name: range_of(*np.concatenate(pieces, axis=1)) for name, pieces in tables.items()}
