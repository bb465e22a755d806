"""ParaView time series. Firedrake's VTKFile cannot continue one, and needs Firedrake meshes."""

import base64
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from firegoee._files.atomic import write_atomically
from firegoee._grid.mesh import Mesh
from firegoee._grid.overlap import interpolate
from firegoee._records import WholeStep

_CELL_TYPES = {1: (3, 5, 10), 2: (21, 22, 24)}  # by degree: line, triangle and tetrahedron
_EDGES = np.array([(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)])  # in VTK's order

Entry = tuple[str, float, str]  # series, time, file


def entries(index: int, content: WholeStep) -> list[Entry]:
    """A step's frames: the plant's substeps, and the controller's intervals that were applied."""
    step, plan, trajectory, _ = content
    slack = 1e-9 * (step.end - step.start)
    applied = np.flatnonzero(
        (plan.times[1:] > step.start + slack) & (plan.times[:-1] < step.end - slack)
    )
    frames = [("controller", min(plan.times[i + 1], step.end), i) for i in applied.tolist()]
    frames += [("plant", t, i) for i, t in enumerate(trajectory.times if trajectory else [])]
    return [(series, float(t), f"{series}/{index:04d}_{i:04d}.vtu") for series, t, i in frames]


def write_frames(folder: Path, index: int, content: WholeStep) -> None:
    _, plan, trajectory, _ = content
    for series, _, name in entries(index, content):
        i = int(Path(name).stem.split("_")[1])
        if series == "plant" and trajectory:
            mesh, state, control, *_ = trajectory.fields[i]
            data = _vtu(mesh, {"state": state, "control": control}, {})
        else:
            values = plan.fields[i]
            on_points = {key: getattr(values, key) for key in ("state", "control", "adjoint")}
            on_cells = {
                "space_indicator": plan.indicators.cells[i],
                "time_indicator": np.full(len(values.mesh.cells), plan.indicators.time[i]),
            }
            data = _vtu(values.mesh, on_points, on_cells)
        write_atomically(folder / name, data)


def write_collections(folder: Path, frames: list[Entry]) -> None:
    for wanted in sorted({series for series, _, _ in frames}):
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for series, t, name in frames:
            if series == wanted:
                ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=name)
        ElementTree.indent(root)
        write_atomically(folder / f"{wanted}.pvd", ElementTree.tostring(root, xml_declaration=True))


def _vtu(mesh: Mesh, on_points: dict[str, np.ndarray], on_cells: dict[str, np.ndarray]) -> bytes:
    nodes, cells = mesh.nodes_for(on_points["state"]), mesh.cells.copy()
    inverted = np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    if nodes.degree == 2:
        edges = np.sort(cells[:, _EDGES[: nodes.cells.shape[1] - cells.shape[1]]], axis=2)
        cells = np.hstack([cells, nodes.numbers(edges)])
    on_points = {
        name: np.broadcast_to(rows, (nodes.count, rows.shape[1]))
        if len(rows) == 1
        else interpolate(rows, mesh, mesh, nodes.degree)
        for name, rows in on_points.items()
    }
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="0.1",
        byte_order="LittleEndian",
        compressor="vtkZLibDataCompressor",
    )
    piece = ElementTree.SubElement(
        ElementTree.SubElement(root, "UnstructuredGrid"),
        "Piece",
        NumberOfPoints=str(nodes.count),
        NumberOfCells=str(len(cells)),
    )
    sections = {
        "Points": {"points": np.pad(nodes.points, ((0, 0), (0, 3 - mesh.dimension)))},
        "Cells": {
            "connectivity": cells.ravel(),
            "offsets": cells.shape[1] * np.arange(1, len(cells) + 1),
            "types": np.full(len(cells), _CELL_TYPES[nodes.degree][mesh.dimension - 1]),
        },
        "PointData": on_points,
        "CellData": on_cells,
    }
    for title, arrays in sections.items():
        section = ElementTree.SubElement(piece, title)
        for name, array in arrays.items():
            _add_array(section, name, array)
    return ElementTree.tostring(root, xml_declaration=True)


def _add_array(section: ElementTree.Element, name: str, array: np.ndarray) -> None:
    kind, dtype = ("Float64", "<f8") if array.dtype.kind == "f" else ("Int32", "<i4")
    if name == "types":
        kind, dtype = "UInt8", "u1"
    raw = array.astype(dtype).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u4").tobytes()
    components = str(array.shape[1] if array.ndim > 1 else 1)
    element = ElementTree.SubElement(
        section, "DataArray", type=kind, Name=name, NumberOfComponents=components, format="binary"
    )
    element.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
