"""How near the plant comes to its limits."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from firegoee._assembly.fields import Fields
from firegoee._assembly.model import Model
from firegoee._assembly.modelspace import ModelSpace
from firegoee._errors import InputError
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate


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
    points = []
    for mesh, state, control, *_ in fields:
        if not space.control.has_actuators:
            control = interpolate(control, mesh, space.mesh)[space.control.nodes]
        points.append(np.append(space.layout.interpolated(state, mesh), control))
    controls, bounds = np.array(points)[:, space.u], np.array([space.bounds(t) for t in times])
    names, found = model.problem.control.names, {}
    for i, name in enumerate(names):
        own = slice(i, None, len(names))
        found[name] = range_of(controls[:, own], bounds[:, 0, own], bounds[:, 1, own])
    for rows in space.limits:
        limits = {-1: np.array(-np.inf), 1: np.array(np.inf)}
        limits |= zip(
            rows.compiled.signs.ravel(), np.stack([*map(rows.limits, times)], axis=1), strict=True
        )
        values = np.array(list(map(rows.quantity, times, points)))
        found[rows.limit.name] = range_of(values, limits[-1], limits[1])
    return found
