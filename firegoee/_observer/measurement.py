"""The readings and the estimate at the end of a step, beside the truth."""

import re
from itertools import repeat
from typing import NamedTuple

import numpy as np

from firegoee._assembly import masses
from firegoee._assembly.estimated import as_given
from firegoee._assembly.fields import Fields
from firegoee._grid.overlap import interpolate
from firegoee._mpc.simulator import Simulator
from firegoee._observer.filter import Filter
from firegoee._observer.state import FilterState
from firegoee._observer.unknowns import name_of, terminal_of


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
    rejected: tuple[str, ...] = ()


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
    known, parameters = observer.posterior, dict[str, Parameter]()
    values, deviations = map(observer.unknowns.by_key, (known.parameters, known.deviations))
    for number, key in enumerate(observer.unknowns.keys):
        name = re.sub(r"^(constant|function)_\d+$", f"parameter {number}", name_of(key))
        suffixes = [f"[{i}]" * bool(key.ufl_shape) for i in range(len(values[key]))]
        while any(name + suffix in parameters for suffix in suffixes):
            name += f" ({number})"
        is_shared = plant.model.data.has(terminal := terminal_of(key))
        truths = as_given(terminal).ravel().tolist() if is_shared else repeat(None)
        rows = map(Parameter, values[key].tolist(), deviations[key].tolist(), truths)
        parameters |= zip((name + suffix for suffix in suffixes), rows, strict=True)
    return Measurement(
        readings,
        parameters,
        _state_error(plant, observer),
        observer.fields(),
        known,
        observer.rejected,
    )


def _state_error(plant: Simulator, observer: Filter) -> float:
    """The root mean square over the domain."""
    mesh, truth = plant.link.mesh, plant.values()
    degree = mesh.nodes_for(truth).degree
    error = interpolate(observer.posterior.state, observer.link.mesh, mesh, degree) - truth
    mass = masses.mass_matrix(mesh, mesh.cells, degree)
    return float(np.sqrt((error * (mass @ error)).sum() / mesh.volumes.sum()))
