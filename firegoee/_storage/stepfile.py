"""One step as an HDF5 file. docs/format.md describes the layout."""

import io
import json
from typing import Any, NamedTuple

import h5py
import numpy as np

from firegoee._estimator.indicators import Indicators
from firegoee._grid.mesh import Mesh, Root, interned
from firegoee._mpc.plant import Motion
from firegoee._mpc.run import Sample, Step
from firegoee._optimisation.solution import Fields
from firegoee._storage.plans import SavedPlan

FORMAT = 2
_MESH_ARRAYS = ("points", "cells", "keys", "depths", "facet_origins")
_FIELDS = ("state", "control", "adjoint", "control_cells")
_PLANT_ARRAYS = ("times", "states", "controls", "costs", "control_cells")


class SavedStep(NamedTuple):
    step: Step
    plan: SavedPlan
    motion: Motion | None


def encode(content: SavedStep) -> bytes:
    """The file's bytes. Made in memory, so that a full disk cannot strike inside HDF5."""
    buffer = io.BytesIO()
    step, plan, motion = content
    with h5py.File(buffer, "w") as file:
        file.attrs["format"] = FORMAT
        file["record"] = json.dumps(step._as_dict())
        _write(
            file.create_group("plan"),
            times=plan.times,
            time_indicators=plan.time_indicators,
            space_indicators=plan.space_indicators,
            time_sizes=plan._sizes.time,
            space_sizes=plan._sizes.space,
        )
        file["plan"].attrs["trusted"] = plan._trusted
        for i, values in enumerate(plan._values):
            group = file.create_group(f"plan/intervals/{i}")
            group.attrs["mesh"] = _write_mesh(file, values.mesh)
            _write(group, **{name: getattr(values, name) for name in _FIELDS})
            _write(
                group, cell_indicators=plan._indicators.cells[i], cell_sizes=plan._sizes.cells[i]
            )
        if motion is not None:
            group = file.create_group("plant")
            group.attrs["mesh"] = _write_mesh(file, motion.mesh)
            _write(group, **{name: getattr(motion, name) for name in _PLANT_ARRAYS})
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


def decode(data: bytes) -> SavedStep:
    with h5py.File(io.BytesIO(data), "r") as file:
        meshes = {name: _read_mesh(file, group) for name, group in file["meshes"].items()}
        plan = file["plan"]
        times = plan["times"][()]
        groups = [plan[f"intervals/{i}"] for i in range(len(times) - 1)]
        values = [Fields(meshes[g.attrs["mesh"]], *_read(g, _FIELDS)) for g in groups]
        indicators = _read_errors(plan, groups, "indicators")
        is_assessed = file.attrs["format"] >= 2
        sizes = _read_errors(plan, groups, "sizes") if is_assessed else indicators.sizes()
        trusted = bool(is_assessed and plan.attrs["trusted"])
        motion = None
        if "plant" in file:
            motion = Motion(
                meshes[file["plant"].attrs["mesh"]], *_read(file["plant"], _PLANT_ARRAYS)
            )
        step = Step(**json.loads(file["record"][()]), _sample=motion and sample_of(motion))
    return SavedStep(step, SavedPlan(times, values, indicators, sizes, trusted), motion)


def _read_errors(plan: h5py.Group, intervals: list[h5py.Group], name: str) -> Indicators:
    cells = {i: group[f"cell_{name}"][()] for i, group in enumerate(intervals)}
    return Indicators(plan[f"time_{name}"][()], plan[f"space_{name}"][()], cells)


def sample_of(motion: Motion) -> Sample:
    controls = motion.controls
    mean = np.clip(controls.mean(axis=0), controls.min(axis=0), controls.max(axis=0))
    return Sample(motion.mesh, motion.states[-1].copy(), mean)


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
