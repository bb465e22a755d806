"""Arrays, meshes and plans as HDF5 groups. docs/format.md describes the layout."""

from typing import Any

import h5py
import numpy as np

from firegoee._adaptivity.records import Plan
from firegoee._assembly.fields import Fields
from firegoee._estimator.indicators import Indicators
from firegoee._grid.mesh import Mesh, Root, interned
from firegoee._grid.partition import ByInterval
from firegoee._limits.tightening import Caution

FORMAT = 3
_MESH_ARRAYS = ("points", "cells", "keys", "depths", "facet_origins")
_FIELDS = ("state", "control", "control_cells", "adjoint")


def write(group: h5py.Group, **arrays: Any) -> None:
    for name, array in arrays.items():
        packed = {"compression": 1, "shuffle": True} if np.asarray(array).nbytes > 8192 else {}
        group.create_dataset(name, data=array, **packed)


def read(group: h5py.Group, names: tuple[str, ...]) -> list[Any]:
    return [group[name][()] for name in names]


def group_on(mesh: Mesh, file: h5py.File, name: str) -> h5py.Group:
    """A new group, whose attribute names its mesh."""
    root = mesh.root
    if f"meshes/{mesh.fingerprint}" not in file:
        group = file.create_group(f"meshes/{mesh.fingerprint}")
        group.attrs["root"] = root.fingerprint
        write(group, **{name: getattr(mesh, name) for name in _MESH_ARRAYS})
    if f"roots/{root.fingerprint}" not in file:
        group = file.create_group(f"roots/{root.fingerprint}")
        write(group, exterior=root.exterior)
        for kind in ("cell_tags", "facet_tags"):
            masks = {str(tag): mask for tag, mask in getattr(root, kind).items()}
            write(group.create_group(kind), **masks)
    group = file.create_group(name)
    group.attrs["mesh"] = mesh.fingerprint
    return group


def read_meshes(file: h5py.File) -> dict[str, Mesh]:
    return {name: _read_mesh(file, group) for name, group in file.get("meshes", {}).items()}


def _read_mesh(file: h5py.File, group: h5py.Group) -> Mesh:
    name = group.attrs["root"]
    root = file["roots"][name]
    cell_tags, facet_tags = (
        dict(sorted((int(tag), mask[()]) for tag, mask in root[kind].items()))
        for kind in ("cell_tags", "facet_tags")
    )
    return interned(
        Root(name, cell_tags, facet_tags, root["exterior"][()]), *read(group, _MESH_ARRAYS)
    )


def write_plan(file: h5py.File, plan: Plan) -> None:
    write(
        file.create_group("plan"),
        times=plan.times,
        time_indicators=plan.indicators.time,
        space_indicators=plan.indicators.space,
        time_sizes=plan.sizes.time,
        space_sizes=plan.sizes.space,
        **plan.caution._asdict() if plan.caution else {},
    )
    file["plan"].attrs.update(trusted=plan.trusted, aim=plan.aim, feasible=plan.is_feasible)
    if plan.memory:
        write(file.create_group("reduction"), **plan.memory)
    for i, fields in plan.fields.items():
        group = group_on(fields.mesh, file, f"plan/intervals/{i}")
        write(group, **{name: getattr(fields, name) for name in _FIELDS})
        if fields.inner is not None:
            write(group, inner=fields.inner)
        write(group, cell_indicators=plan.indicators.cells[i], cell_sizes=plan.sizes.cells[i])


def read_plan(file: h5py.File, meshes: dict[str, Mesh], dofs: np.ndarray) -> Plan:
    plan = file["plan"]
    times = plan["times"][()]
    groups = [plan[f"intervals/{i}"] for i in range(len(times) - 1)]
    fields = {
        i: Fields(meshes[g.attrs["mesh"]], *read(g, _FIELDS + ("inner",) * ("inner" in g)))
        for i, g in enumerate(groups)
    }
    indicators = _read_errors(plan, groups, "indicators")
    is_assessed = file.attrs["format"] >= 2
    sizes = _read_errors(plan, groups, "sizes") if is_assessed else indicators.sizes()
    trusted, aim = bool(is_assessed and plan.attrs["trusted"]), float(plan.attrs.get("aim", 0))
    caution = Caution(*read(plan, Caution._fields)) if "tightening" in plan else None
    memory = _read_all(file["reduction"]) if "reduction" in file else None
    carried = caution, memory, bool(plan.attrs.get("feasible", True))
    return Plan(times, dofs, ByInterval(fields), indicators, sizes, trusted, aim, *carried)


def _read_all(group: h5py.Group) -> dict[str, np.ndarray]:
    """By their paths within it."""
    names: list[str] = []
    group.visit(names.append)
    return {name: group[name][()] for name in names if isinstance(group[name], h5py.Dataset)}


def _read_errors(plan: h5py.Group, intervals: list[h5py.Group], name: str) -> Indicators:
    cells = {i: group[f"cell_{name}"][()] for i, group in enumerate(intervals)}
    return Indicators(plan[f"time_{name}"][()], plan[f"space_{name}"][()], ByInterval(cells))
