"""Which Firedrake meshes are acceptable, their tags, and reading them from Gmsh files."""

from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import firedrake
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.petsc import PETSc

from firegoee import _checks
from firegoee._errors import InputError

Markers = tuple[int, ...] | None  # None is everywhere


def as_markers(value: Any, name: str) -> Markers:
    if value is None or (isinstance(value, str) and value in ("on_boundary", "everywhere")):
        return None
    markers = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    if not markers or not all(isinstance(marker, Integral) for marker in markers):
        raise InputError(
            f'{name} is {value!r}. Give an integer tag, a tuple of them, or "on_boundary".'
        )
    return tuple(sorted(int(marker) for marker in markers))


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, firedrake.MeshGeometry):
        raise InputError(
            f"Expected a Firedrake mesh, not {type(mesh).__name__}. "
            "Make one with, say, UnitSquareMesh(8, 8) or firegoee.read_mesh(path)."
        )
    cell = mesh.ufl_cell()
    if cell.cellname not in ("interval", "triangle", "tetrahedron"):
        raise InputError(
            f"The mesh has {cell.cellname} cells. Use intervals, triangles or tetrahedra."
        )
    element = mesh.ufl_coordinate_element()
    if element.family() != "Lagrange" or element.degree() != 1:
        raise InputError("Periodic and curved meshes are not supported. Use straight-sided cells.")
    if mesh.geometric_dimension != cell.topological_dimension:
        raise InputError(
            f"The mesh has {cell.cellname}s in {mesh.geometric_dimension} dimensions. "
            "Meshes of curves and surfaces are not supported; make it flat."
        )
    _checks.within_limit(
        mesh.comm.allreduce(mesh.cell_set.size), _checks.MAX_CELLS, "The mesh's number of cells"
    )


def tags_of(mesh: firedrake.MeshGeometry, kind: str) -> list[int]:
    """The mesh's "cell" or "facet" tags."""
    label = CELL_SETS_LABEL if kind == "cell" else FACE_SETS_LABEL
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def check_tags(markers: Markers, available: Any, kind: str, user: str) -> None:
    for marker in markers or ():
        if marker not in available:
            noun = "cell" if kind == "cell" else "boundary"
            listed = ", ".join(map(str, sorted(available))) or "none"
            raise InputError(
                f"{user} uses {noun} tag {marker}, which the mesh lacks. "
                f"The mesh's {noun} tags are: {listed}."
            )


def read_mesh(path: str | Path) -> firedrake.MeshGeometry:
    """Read a Gmsh file (format 2.2 or 4.1, text or binary). Physical groups become tags."""
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the mesh file {path}: {error.strerror}. Check the path."
        ) from None
    with TemporaryDirectory() as folder:
        clean = Path(folder, "mesh.msh")
        clean.write_bytes(_normalised(content, path))
        try:
            mesh = firedrake.Mesh(str(clean))
        except (PETSc.Error, ValueError) as error:
            reason = str(error).strip().splitlines()[-1]
            raise InputError(
                f"The mesh file {path} is damaged ({reason}). Export it from Gmsh again."
            ) from None
    check_mesh(mesh)
    return mesh


def _normalised(content: bytes, path: Path) -> bytes:
    """The file as PETSc's reader wants it: whole, and text in ASCII with Unix line ends."""
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    header = content[:100].split()
    if len(header) < 3 or header[0] != b"$MeshFormat":
        raise InputError(
            f"{path} is empty, truncated or not a Gmsh mesh: it lacks the $MeshFormat header. "
            "Export it from Gmsh as a .msh file."
        )
    if header[1] not in (b"2.2", b"4.1"):
        version = header[1].decode(errors="replace")
        raise InputError(f"{path} has Gmsh format {version}. Export it in format 2.2 or 4.1.")
    if b"$EndElements" not in content:
        raise InputError(
            f"The mesh file {path} is truncated: it ends before $EndElements. "
            "Copy or export it again."
        )
    if header[2] == b"0":
        return b"".join(line.strip() + b"\n" for line in content.splitlines() if line.strip())
    return content
