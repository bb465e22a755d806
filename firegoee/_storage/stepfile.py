"""One step as an HDF5 file. docs/format.md describes the layout."""

import io
import json
from typing import Any

import h5py
import numpy as np

from firegoee._adaptivity.records import Plan
from firegoee._assembly.fields import Fields
from firegoee._estimator.indicators import Indicators
from firegoee._grid.mesh import Mesh, Root, interned
from firegoee._grid.partition import ByInterval
from firegoee._limits.tightening import Caution
from firegoee._mpc.integrator import StateTrajectory
from firegoee._observer.filter import FilterState
from firegoee._records import WholeStep, as_dict, from_dict

FORMAT = 3
_MESH_ARRAYS = ("points", "cells", "keys", "depths", "facet_origins")
_FIELDS = ("state", "control", "control_cells", "adjoint")


def encode(whole: WholeStep) -> bytes:
    """The file's bytes. Made in memory, so that a full disk cannot strike inside HDF5."""
    buffer = io.BytesIO()
    step, plan, trajectory, observer = whole
    with h5py.File(buffer, "w") as file:
        file.attrs["format"] = FORMAT
        file["record"] = json.dumps(as_dict(step))
        _write(
            file.create_group("plan"),
            times=plan.times,
            time_indicators=plan.indicators.time,
            space_indicators=plan.indicators.space,
            time_sizes=plan.sizes.time,
            space_sizes=plan.sizes.space,
        )
        file["plan"].attrs.update(trusted=plan.trusted, aim=plan.aim)
        if plan.caution:
            _write(file["plan"], **plan.caution._asdict())
        for i, fields in plan.fields.items():
            group = file.create_group(f"plan/intervals/{i}")
            group.attrs["mesh"] = _write_mesh(file, fields.mesh)
            _write(group, **{name: getattr(fields, name) for name in _FIELDS})
            if fields.inner is not None:
                _write(group, inner=fields.inner)
            _write(group, cell_indicators=plan.indicators.cells[i], cell_sizes=plan.sizes.cells[i])
        if trajectory is not None:
            group = file.create_group("plant")
            group.attrs["mesh"] = _write_mesh(file, trajectory.fields[0].mesh)
            _write(
                group,
                times=trajectory.times,
                costs=trajectory.costs,
                states=np.array([fields.state for fields in trajectory.fields]),
                controls=np.array([fields.control for fields in trajectory.fields]),
                control_cells=trajectory.fields[0].control_cells,
            )
        if observer is not None:
            group = file.create_group("observer")
            group.attrs["mesh"] = _write_mesh(file, observer[0].mesh)
            _write(
                group, **{name: np.asarray(part) for name, part in observer[1]._asdict().items()}
            )
    return buffer.getvalue()


def _write(group: h5py.Group, **arrays: np.ndarray) -> None:
    for name, array in arrays.items():
        packed = {"compression": 1, "shuffle": True} if array.nbytes > 8192 else {}
        group.create_dataset(name, data=array, **packed)


def _write_mesh(file: h5py.File, mesh: Mesh) -> str:
    root = mesh.root
    if f"meshes/{mesh.fingerprint}" not in file:
        group = file.create_group(f"meshes/{mesh.fingerprint}")
        group.attrs["root"] = root.fingerprint
        _write(group, **{name: getattr(mesh, name) for name in _MESH_ARRAYS})
    if f"roots/{root.fingerprint}" not in file:
        group = file.create_group(f"roots/{root.fingerprint}")
        _write(group, exterior=root.exterior)
        for kind in ("cell_tags", "facet_tags"):
            masks = {str(tag): mask for tag, mask in getattr(root, kind).items()}
            _write(group.create_group(kind), **masks)
    return mesh.fingerprint


def decode(data: bytes) -> WholeStep:
    with h5py.File(io.BytesIO(data), "r") as file:
        meshes = {name: _read_mesh(file, group) for name, group in file["meshes"].items()}
        trajectory = _read_trajectory(file["plant"], meshes) if "plant" in file else None
        observer = _read_observer(file["observer"], meshes) if "observer" in file else None
        record, outcome = json.loads(file["record"][()]), trajectory.outcome if trajectory else None
        step = from_dict(record, outcome, observer[0] if observer else None)
        plan = file["plan"]
        times = plan["times"][()]
        groups = [plan[f"intervals/{i}"] for i in range(len(times) - 1)]
        fields = {
            i: Fields(meshes[g.attrs["mesh"]], *_read(g, _FIELDS + ("inner",) * ("inner" in g)))
            for i, g in enumerate(groups)
        }
        indicators = _read_errors(plan, groups, "indicators")
        is_assessed = file.attrs["format"] >= 2
        sizes = _read_errors(plan, groups, "sizes") if is_assessed else indicators.sizes()
        trusted = bool(is_assessed and plan.attrs["trusted"])
        aim = float(plan.attrs.get("aim", 0))
        caution = Caution(*_read(plan, Caution._fields)) if "tightening" in plan else None
    dofs = np.array(step.dofs)
    return WholeStep(
        step,
        Plan(times, dofs, ByInterval(fields), indicators, sizes, trusted, aim, caution),
        trajectory,
        observer,
    )


def _read_trajectory(group: h5py.Group, meshes: dict[str, Mesh]) -> StateTrajectory:
    names = "times", "costs", "states", "controls", "control_cells"
    times, costs, states, controls, cells = _read(group, names)
    mesh = meshes[group.attrs["mesh"]]
    fields = [Fields(mesh, x, u, cells) for x, u in zip(states, controls, strict=True)]
    return StateTrajectory(times, costs, fields)


def _read_observer(group: h5py.Group, meshes: dict[str, Mesh]) -> tuple[Fields, FilterState]:
    time, *arrays = _read(group, FilterState._fields)
    posterior = FilterState(float(time), *arrays)
    return Fields(meshes[group.attrs["mesh"]], posterior.state, np.zeros(0), np.zeros(0)), posterior


def _read_errors(plan: h5py.Group, intervals: list[h5py.Group], name: str) -> Indicators:
    cells = {i: group[f"cell_{name}"][()] for i, group in enumerate(intervals)}
    return Indicators(plan[f"time_{name}"][()], plan[f"space_{name}"][()], ByInterval(cells))


def _read(group: h5py.Group, names: tuple[str, ...]) -> list[Any]:
    return [group[name][()] for name in names]


def _read_mesh(file: h5py.File, group: h5py.Group) -> Mesh:
    name = group.attrs["root"]
    root = file["roots"][name]
    cell_tags, facet_tags = (
        dict(sorted((int(tag), mask[()]) for tag, mask in root[kind].items()))
        for kind in ("cell_tags", "facet_tags")
    )
    return interned(
        Root(name, cell_tags, facet_tags, root["exterior"][()]), *_read(group, _MESH_ARRAYS)
    )
