"""The readings and the estimate at the end of a step, beside the truth."""

import re
from typing import NamedTuple

import numpy as np

from firegoee._assembly import masses
from firegoee._assembly.estimated import as_given
from firegoee._assembly.fields import Fields
from firegoee._grid.overlap import interpolate
from firegoee._mpc.simulator import Simulator
from firegoee._observer.filter import Filter, FilterState


class Reading(NamedTuple):
    measured: float
    true: float
    estimated: float | None


class Parameter(NamedTuple):
    estimated: float
    deviation: float
    true: float | None  # if the plant has the same Constant


class Measurement(NamedTuple):
    readings: dict[str, Reading]
    parameters: dict[str, Parameter]
    state_error: float | None = None
    estimate: Fields | None = None
    posterior: FilterState | None = None


def measurement(
    plant: Simulator, observer: Filter | None, measured: np.ndarray, true: np.ndarray
) -> Measurement:
    assert plant.sensors is not None
    estimated = observer.expected_readings().tolist() if observer else [None] * len(true)
    readings = dict(
        zip(
            plant.sensors.names,
            map(Reading, measured.tolist(), true.tolist(), estimated),
            strict=True,
        )
    )
    if observer is None:
        return Measurement(readings, {})
    known, parameters = observer.posterior, {}
    values, deviations = map(observer.by_constant, (known.parameters, known.deviations))
    for number, constant in enumerate(observer.unknown):
        name = (
            f"parameter {number}" if re.fullmatch(r"constant_\d+", constant.name) else constant.name
        )
        name += f" ({number})" * (name in parameters)
        truths = as_given(constant).ravel().tolist()
        for i, numbers in enumerate(
            zip(values[constant].tolist(), deviations[constant].tolist(), strict=True)
        ):
            truth = truths[i] if plant.model.data.has(constant) else None
            parameters[name + f"[{i}]" * bool(constant.ufl_shape)] = Parameter(*numbers, truth)
    return Measurement(
        readings, parameters, _state_error(plant, observer), observer.fields(), known
    )


def _state_error(plant: Simulator, observer: Filter) -> float:
    """The root mean square over the domain."""
    mesh, truth = plant.link.mesh, plant.values()
    degree = mesh.nodes_for(truth).degree
    error = interpolate(observer.posterior.state, observer.link.mesh, mesh, degree) - truth
    mass = masses.mass_matrix(mesh, mesh.cells, degree)
    return float(np.sqrt((error * (mass @ error)).sum() / mesh.volumes.sum()))
