"""One step as an HDF5 file. docs/format.md describes the layout."""

import io
import json

import h5py
import numpy as np

from firegoee._assembly.fields import Fields
from firegoee._files import groups, strict
from firegoee._grid.mesh import Mesh
from firegoee._mpc.integrator import StateTrajectory
from firegoee._observer.state import read_state, write_state
from firegoee._records import WholeStep, as_dict, from_dict


def encode(whole: WholeStep) -> bytes:
    """The file's bytes. Made in memory, so that a full disk cannot strike inside HDF5."""
    buffer = io.BytesIO()
    step, plan, trajectory, observer = whole
    with h5py.File(buffer, "w") as file:
        file.attrs["format"] = groups.FORMAT
        file["record"] = strict.dumps(as_dict(step))
        groups.write_plan(file, plan)
        if trajectory is not None:
            groups.write(
                groups.group_on(trajectory.fields[0].mesh, file, "plant"),
                times=trajectory.times,
                costs=trajectory.costs,
                states=np.array([fields.state for fields in trajectory.fields]),
                controls=np.array([fields.control for fields in trajectory.fields]),
                control_cells=trajectory.fields[0].control_cells,
            )
        if observer is not None:
            write_state(groups.group_on(observer[0].mesh, file, "observer"), observer[1])
    return buffer.getvalue()


def decode(data: bytes) -> WholeStep:
    with h5py.File(io.BytesIO(data), "r") as file:
        meshes, observer = groups.read_meshes(file), None
        trajectory = _read_trajectory(file["plant"], meshes) if "plant" in file else None
        if "observer" in file:
            known, mesh = read_state(file["observer"]), meshes[file["observer"].attrs["mesh"]]
            observer = Fields(mesh, known.state, np.zeros(0), np.zeros(0)), known
        record, outcome = json.loads(file["record"][()]), trajectory.outcome if trajectory else None
        step = from_dict(record, outcome, observer[0] if observer else None)
        plan = groups.read_plan(file, meshes, np.array(step.dofs))
    return WholeStep(step, plan, trajectory, observer)


def _read_trajectory(group: h5py.Group, meshes: dict[str, Mesh]) -> StateTrajectory:
    names = "times", "costs", "states", "controls", "control_cells"
    times, costs, states, controls, cells = groups.read(group, names)
    mesh = meshes[group.attrs["mesh"]]
    fields = [Fields(mesh, x, u, cells) for x, u in zip(states, controls, strict=True)]
    return StateTrajectory(times, costs, fields)
