"""Refinement, coarsening, tags and transfer, judged by Firedrake."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import rod
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    dS,
    ds,
    dx,
)
from firedrake.supermeshing import assemble_mixed_mass_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import firegoee as fg
from firegoee._assembly.model import model_of
from firegoee._grid import bisection
from firegoee._grid.link import export, link
from firegoee._grid.overlap import interpolate

DATA = Path(__file__).parent / "data"
PART = Path(__file__).parents[1] / "demos/heated_part.msh"
MESHES = {
    "interval": lambda: UnitIntervalMesh(3),
    "square": lambda: UnitSquareMesh(2, 2),
    "cube": lambda: UnitCubeMesh(1, 1, 1),
    "part": lambda: fg.read_mesh(PART),
    "blocks": lambda: fg.read_mesh(DATA / "blocks.msh"),
}
sequences = st.lists(
    st.tuples(st.integers(0, 2**16), st.sampled_from([True, True, False])), min_size=1, max_size=3
)


@cache
def source(name):
    return MESHES[name]()


def adapted(name, sequence):
    base = mesh = link(source(name)).mesh
    for seed, finer in sequence:
        random, count = np.random.default_rng(seed), len(mesh.cells)
        if finer:
            mesh = bisection.refine(mesh, np.isin(np.arange(count), random.integers(count, size=2)))
        else:
            mesh = bisection.coarsen(mesh, random.random(count) < 0.9, base)
    return mesh


def measures(mesh, root):
    weight = 1 + SpatialCoordinate(mesh)[0]
    regions = [
        dx,
        ds,
        *map(dx, root.cell_tags),
        *(m(tag) for tag in root.facet_tags for m in (ds, dS)),
    ]
    return [assemble(weight * region) for region in regions]


@pytest.mark.parametrize("name", ["interval", "part", "blocks"])
@given(sequence=sequences)
def test_meshes_stay_conforming_and_tags_keep_their_measure(name, sequence):
    # A hanging node would leave unmatched facets, which Firedrake counts as boundary.
    mesh = adapted(name, sequence)
    assert measures(export(mesh).source, mesh.root) == pytest.approx(
        measures(source(name), mesh.root), rel=1e-12
    )


def as_vector(mesh, seed):
    values = np.random.default_rng(seed).random(len(mesh.points))
    space = FunctionSpace(export(mesh).source, "CG", 1)
    return values, export(mesh).function(space.ufl_element(), values, "f")


def assert_matches_supermesh(problem, first, second):
    ours = model_of(problem).coupling(first, second).matrix
    (a, f), (b, g) = as_vector(first, 0), as_vector(second, 1)
    theirs = assemble_mixed_mass_matrix(g.function_space(), f.function_space())[:, :]
    order = [
        np.argsort(function.dat.data_ro)[np.argsort(np.argsort(v))]
        for v, function in ((a, f), (b, g))
    ]
    assert ours.toarray() == pytest.approx(theirs[np.ix_(*order)], abs=1e-12)


@pytest.mark.parametrize("name", ["square", "cube"])
@settings(max_examples=5)
@given(first=sequences, second=sequences)
def test_cross_mesh_mass_matrix_equals_firedrakes_supermesh(name, first, second):
    assert_matches_supermesh(
        rod(mesh=source(name)), adapted(name, first[:2]), adapted(name, second[:2])
    )


@pytest.mark.parametrize(("name", "other"), [("square", (3, 5)), ("cube", (2, 3, 1))])
def test_mass_matrix_between_unrelated_meshes(name, other):
    foreign = link((UnitSquareMesh if name == "square" else UnitCubeMesh)(*other)).mesh
    assert_matches_supermesh(rod(mesh=source(name)), adapted(name, [(0, True)]), foreign)


@pytest.mark.parametrize("name", MESHES)
@given(first=sequences, second=sequences)
def test_interpolation_keeps_linear_functions(name, first, second):
    a, b = adapted(name, first), adapted(name, second)
    assert interpolate(a.points, a, b) == pytest.approx(b.points, abs=1e-12)


@pytest.mark.parametrize("name", MESHES)
def test_coarsening_undoes_refinement_and_equal_meshes_are_one_object(name):
    base = link(source(name)).mesh
    fine = bisection.refine(base, np.ones(len(base.cells), dtype=bool))
    assert fine.volumes.max() <= base.volumes.max() / 2**base.dimension * (1 + 1e-12)
    assert bisection.refine(base, np.ones(len(base.cells), dtype=bool)) is fine
    for _ in range(4):
        fine = bisection.coarsen(fine, np.ones(len(fine.cells), dtype=bool), base)
    assert fine is base


def test_grid_methods():
    mesh = source("square")
    grid = fg.Grid(mesh, [0, 1, 2])
    assert grid.dofs == 18 and all(each is mesh for each in grid.meshes)
    everywhere = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    finer = grid.refined({1: everywhere}).with_times([1 + 1e-14, 1.5])
    assert finer.times.tolist() == [0, 1, 1.5, 2]
    assert finer.interval_dofs.tolist() == [9, 25, 25] and grid.dofs == 18
    assert finer.meshes[1] is finer.meshes[2]


def test_a_moved_mesh_is_read_again():
    mesh = UnitIntervalMesh(4)
    fg.Grid(mesh, [0, 1])
    mesh.coordinates.dat.data[:] *= 2
    assert link(mesh).mesh.volumes.sum() == pytest.approx(2)


REWRITES = {
    "as written": lambda text: text,
    "Windows": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
    "old Mac": lambda text: text.replace(b"\n", b"\r").rstrip(),
    "UTF-16": lambda text: text.decode().encode("utf-16"),
}


@pytest.mark.parametrize(
    ("file", "rewrite"),
    [(file, name) for file in (PART, DATA / "part-2.2-text.msh") for name in REWRITES]
    + [(DATA / f"part-{version}-binary.msh", "as written") for version in ("2.2", "4.1")],
    ids=lambda value: getattr(value, "name", value),
)
def test_gmsh_formats(file, rewrite, tmp_path):
    copy = tmp_path / "my part.MSH"
    copy.write_bytes(REWRITES[rewrite](file.read_bytes()))
    mesh = fg.read_mesh(copy)
    sizes = [assemble(1 * region(domain=mesh)) for region in (dx, dx(2), dx(13), ds(21))]
    assert sizes == pytest.approx([0.2 * 0.1 - 0.06 * 0.03, 0.05 * 0.04, 0.02**2, 0.1])
