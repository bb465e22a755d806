"""Stacks of sparse matrices against dense algebra, and batches against single intervals."""

import tracemalloc

import limited
import numpy as np
import pytest
from cases import marker, rod, uneven
from firedrake import Constant, Function, FunctionSpace, UnitSquareMesh, dx, grad, inner, sin
from scipy import sparse

import firegoee as fg
from firegoee._assembly.kernels import Kernel
from firegoee._faces import core
from firegoee._grid import bisection
from firegoee._grid.link import link
from firegoee._grid.mesh import disjoint
from firegoee._grid.overlap import interpolate, interpolate_each, overlap
from firegoee._grid.simplices import volumes
from firegoee._kkt import local
from firegoee._sparse import Block, Scatter, Stack, Summation, dropped

RANDOM = np.random.default_rng(0)


def stack_of(count, height, width):
    pattern = Stack.of(sparse.csr_array(RANDOM.random((height, width)) > 0.5)).pattern
    stack = Stack(pattern, RANDOM.normal(size=(count, len(pattern.indices))))
    return stack, dense(stack)


def dense(stack):
    matrices = np.zeros((len(stack.values), *stack.pattern.shape))
    matrices[:, stack.pattern.rows, stack.pattern.indices] = stack.values
    return matrices


@pytest.mark.parametrize("count", [1, 3])
def test_a_stack_multiplies_each_vector_by_its_own_matrix(count):
    stack, matrices = stack_of(count, 4, 5)
    right, left = RANDOM.normal(size=(2, 3, 5)), RANDOM.normal(size=(3, 4))
    assert stack.dot(right) == pytest.approx((matrices @ right[..., None])[..., 0])
    assert stack.dot(left, transposed=True) == pytest.approx((left[:, None] @ matrices)[:, 0])
    outer = sparse.csr_array(stack_of(1, 6, 4)[1][0])
    product = Scatter.product(outer, stack.pattern)(stack.values)
    assert dense(product) == pytest.approx(outer.toarray() @ matrices)


def test_blocks_are_placed_mirrored_and_dropped():
    (first, a), (second, b) = stack_of(1, 2, 3), stack_of(2, 3, 3)
    expected, some = np.zeros((2, 5, 5)), (dropped(1), range(2))
    expected[:, 3:, :3] += a
    expected[:, :3, 3:] += a.swapaxes(1, 2)
    expected[:, :2, :2] += b[:, 1:, 1:]
    blocks = [Block(first, (range(3, 5),), (range(3),), True), Block(second, some, some)]
    assert dense(Summation((5, 5))(blocks)) == pytest.approx(expected)


def test_disjoint_meshes_overlap_and_interpolate_part_by_part():
    root = link(UnitSquareMesh(2, 2)).mesh
    meshes = [bisection.refine(root, RANDOM.integers(0, 3, len(root.cells))) for _ in range(3)]
    whole = disjoint(meshes)
    corners, later, earlier = overlap(whole, whole, shift=1)
    assert volumes(corners).sum() == pytest.approx(2)
    assert (whole.parts.index[later] == whole.parts.index[earlier] + 1).all()
    values, targets = [RANDOM.random((m.nodes(2).count, 2)) for m in meshes], meshes[::-1]
    for i, found in enumerate(interpolate_each(values, meshes, targets, 2)):
        assert found == pytest.approx(interpolate(values[i], meshes[i], targets[i], 2))


def melting():
    return rod(
        cost=lambda t, x, u: ((x - 1 - sin(5 * t)) ** 2 + 1e-2 * u**2) * dx,
        storage=lambda x: x + 0.2 * x**3,
        dirichlet={1: lambda t: t},
        control=fg.Distributed(upper=lambda t: 6 + t, rate_cost=1e-4, previous=0),
        constraints=[fg.Constraint(lambda t, x, u: x, upper=1.4)],
    )


@pytest.mark.parametrize("time_degree", [0, 1])
def test_results_do_not_depend_on_how_the_intervals_are_batched(monkeypatch, time_degree):
    problem, times = melting(), [0, 0.1, 0.25, 0.3, 0.5, 0.6, 0.7, 0.8, 1]
    grid = uneven(fg.Grid(problem.mesh, times, time_degree=time_degree))
    grid = grid.refined({7: marker(grid.meshes[7], lambda X: X[0] > 0.3)})

    def results():
        solution = fg.solve(problem, grid)
        estimate = fg.estimate(solution, fg.TruncatedCost(0.5))
        shapes = [batch.indices.shape for batch in core(solution).discretisation.batches]
        return shapes, [solution.cost, *estimate.time_indicators, *estimate.space_indicators]

    joined = results()
    monkeypatch.setattr("firegoee._lagrangian.batch._WORTH_A_BATCH", 0)
    mixed = results()
    monkeypatch.setattr("firegoee._assembly.space._BATCH_ENTRIES", 0)
    single = results()
    assert (joined[0], mixed[0], single[0]) == ([(1, 8)], [(1, 2), (5, 1), (1, 1)], [(1, 1)] * 8)
    assert joined[1] == pytest.approx(single[1], rel=1e-5, abs=1e-10)
    assert mixed[1] == pytest.approx(single[1], rel=1e-5, abs=1e-10)


def test_equal_intervals_share_their_factors(monkeypatch):
    monkeypatch.setattr("firegoee._assembly.space._BATCH_ENTRIES", 10**4)
    problem = limited.rod()
    solution = core(fg.solve(problem, limited.grid(problem)))
    assert len(solution.discretisation.batches) > 2
    assert len(set(solution.nlp.kkt.method._schur.dynamics.factors)) == 1


def test_the_sweep_factorises_equal_intervals_once_across_batches(monkeypatch):
    made, factorised = [], local.factorised
    monkeypatch.setattr(local, "factorised", lambda *a, **k: made.append(1) or factorised(*a, **k))
    monkeypatch.setattr("firegoee._assembly.space._BATCH_ENTRIES", 10**4)
    problem = rod(cells=100)
    solution = core(fg.solve(problem, fg.Grid(problem.mesh, np.linspace(0, 10, 41))))
    assert 0 < len(made) < 5 < len(solution.discretisation.batches)


def test_the_work_is_in_proportion_to_the_number_of_constraints(monkeypatch):
    calls, run = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *given: calls.append(1) or run(*given))

    def kernel_calls(count):
        limits = [Constant(0.1 + i) for i in range(count)]
        means = [fg.Constraint(lambda t, x, u: x * dx, upper=limit) for limit in limits]
        calls.clear()
        fg.Controller(rod(constraints=means), 1, 0.5, max_dofs=60).step(0, 0)
        return len(calls)

    assert kernel_calls(24) < 4 * kernel_calls(6)


def test_a_long_table_of_fields_is_not_copied():
    mesh = UnitSquareMesh(12, 12)
    field = Function(FunctionSpace(mesh, "CG", 1)).assign(1)

    def peak(rows):
        table = fg.Series(np.arange(rows), [field] * rows)
        problem = rod(mesh=mesh, cost=lambda t, x, u: ((x - table(t)) ** 2 + u**2) * dx)
        tracemalloc.start()
        fg.solve(problem, fg.Grid(mesh, [0, 0.5, 1]))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(3)  # compiles the kernels
    assert peak(1000) - peak(3) < 1000 * field.dat.nbytes / 2


def test_a_run_of_time_steps_finds_the_root_that_single_steps_do():
    """Each step of x' = 6 (x - x³) + u has three solutions, and the one nearest the last counts."""
    problem = rod(
        dynamics=lambda t, x, u, v: (inner(grad(x), grad(v)) + (6 * (x**3 - x) - u) * v) * dx,
        initial=Constant(1.5),
        dirichlet=None,
        control=fg.Distributed(lower=-0.5, upper=-0.5),
    )
    plant, expected = fg.Plant(problem, substeps=10), 1.5
    plant.advance(fg.Controller(problem, 4, 4, refine="none").step(0, 1.5))
    for _ in range(10):
        expected = np.roots([2.4, 0, 1 - 2.4, 0.2 - expected]).real.max()
    assert plant.state.dat.data_ro == pytest.approx(expected, rel=1e-10)
