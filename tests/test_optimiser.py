"""The optimiser on textbook NLPs, with no mesh. The numbered ones are Hock and Schittkowski's."""

import numpy as np
import pytest
import sympy
from scipy import linalg

from firegoee import SolverError
from firegoee._optimisation import active_set, nlp
from firegoee._optimisation.optimiser import Optimiser

a, b, c, d = Z = sympy.symbols("a:d")


class DenseNLP:
    """Minimise `cost` with `equal` = 0 and `below` ≤ 0. It is its own KKT solver."""

    def __init__(
        self, cost, start, equal=(), below=(), lower=-np.inf, upper=np.inf, penalty=np.inf
    ):
        n, rows = len(start), [*equal, *below]
        y = [*Z[:n], *sympy.symbols(f"m:{len(rows)}")]
        lagrangian = cost + sum(m * row for m, row in zip(y[n:], rows, strict=True))
        gradient = sympy.Matrix([lagrangian]).jacobian(y)
        self._functions = sympy.lambdify([y], [lagrangian, cost, gradient, gradient.jacobian(y)])
        self.is_quadratic = not gradient.jacobian(y).free_symbols
        self.has_linear_equalities = not any(sympy.hessian(row, y).norm() for row in equal)
        kinds = np.repeat([nlp.CONTROL, nlp.EQUALITY, nlp.INEQUALITY], [n, len(equal), len(below)])
        box = np.where(kinds == nlp.INEQUALITY, [[0], [penalty]], [[-np.inf], [np.inf]])
        box[0, :n], box[1, :n] = lower, upper
        ones = np.ones(len(y))
        self.variables = nlp.Variables(kinds, *box, ones, ones > 0, kinds, 0 * kinds)
        self.start = np.append(start, np.zeros(len(rows)))

    kkt = property(lambda self: self)

    def evaluate(self, y):
        value, cost, gradient, self._hessian = self._functions(y)
        return nlp.Evaluation(y, float(value), float(cost), gradient.ravel())

    def hessian(self, direction):
        return self._hessian @ direction

    def row_sizes(self, y):
        return np.abs(self._hessian) @ np.abs(y)

    def round_off(self, y):
        return 0 * y

    def restored(self, y):
        """By the Gauss-Newton method."""
        rows, columns = self.variables.is_equality, self.variables.is_primal
        for _ in range(50):
            defects, y = self.evaluate(y).gradient[rows], y.copy()
            y[columns] -= np.linalg.pinv(self._hessian[rows][:, columns]) @ defects
            y = y.clip(self.variables.lower, self.variables.upper)
        return y

    def rescale(self, point):
        return False

    def is_convex(self):
        return False

    def condensed(self, point):
        return None

    def factor(self, free, diagonal=None, lagged=False):
        diagonal = 0 if diagonal is None else diagonal
        diagonal = diagonal - nlp.DUAL_REGULARISATION * self.variables.is_inequality
        self.free, self._matrix = free, (self._hessian + np.diag(diagonal))[free][:, free]

    def solve(self, rhs, rtol=0.0, atol=0.0, may_give_up=False):
        solution = np.zeros_like(rhs)
        try:
            solution[self.free] = np.linalg.solve(self._matrix, rhs[self.free])
        except np.linalg.LinAlgError:
            raise SolverError("singular") from None
        return solution

    approximation = correction = solve

    def has_wrong_inertia(self):
        return False

    def negative_curvature(self):
        primal = self.variables.is_primal[self.free]
        if not primal.any():
            return None
        basis = linalg.null_space(self._matrix[:, primal] * ~primal[:, None])
        values, vectors = np.linalg.eigh(basis.T @ self._matrix[primal][:, primal] @ basis)
        if not (values < -1e-9).any():
            return None
        direction = np.zeros(len(self.free))
        direction[self.free & self.variables.is_primal] = basis @ vectors[:, 0]
        return direction


def solved(problem):
    optimiser = Optimiser(problem, problem.start, rtol=1e-10, atol=1e-12)
    for _ in range(200):
        optimiser.iterate()
        if optimiser.has_converged:
            return optimiser.point
    raise AssertionError("no convergence")


ROSENBROCK = 100 * (b - a**2) ** 2 + (1 - a) ** 2
HS35 = 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
TEXTBOOK = {
    "1": (ROSENBROCK, [-2, 1], {"lower": [-np.inf, -1.5]}, 0),
    "6": ((1 - a) ** 2, [-1.2, 1], {"equal": [10 * (b - a**2)]}, 0),
    "7": (sympy.log(1 + a**2) - b, [2, 2], {"equal": [(1 + a**2) ** 2 + b**2 - 4]}, -(3**0.5)),
    "14": (
        (a - 2) ** 2 + (b - 1) ** 2,
        [2, 2],
        {"equal": [a - 2 * b + 1], "below": [a**2 / 4 + b**2 - 1]},
        9 - 2.875 * 7**0.5,
    ),
    "22": ((a - 2) ** 2 + (b - 1) ** 2, [2, 2], {"below": [a + b - 2, a**2 - b]}, 1),
    "35": (HS35, [0.5] * 3, {"below": [a + b + 2 * c - 3], "lower": 0}, 1 / 9),
    "71": (
        a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        {
            "equal": [a**2 + b**2 + c**2 + d**2 - 40],
            "below": [25 - a * b * c * d],
            "lower": 1,
            "upper": 5,
        },
        17.0140173,
    ),
}


@pytest.mark.parametrize("number", TEXTBOOK)
def test_published_optima(number):
    cost, start, constraints, least = TEXTBOOK[number]
    assert solved(DenseNLP(cost, start, **constraints)).objective == pytest.approx(least, abs=1e-7)


def test_the_interior_point_method_alone(monkeypatch):
    monkeypatch.setattr(active_set, "_MAX_CHANGES", 0)
    cost, start, constraints, _ = TEXTBOOK["35"]
    point = solved(DenseNLP(cost, start, **constraints))
    assert point.y == pytest.approx([4 / 3, 7 / 9, 4 / 9, 2 / 9], abs=1e-6)


def test_waechter_and_bieglers_example_does_not_jam():
    """Without a restoration phase, an interior point method would end at an infeasible point."""
    problem = DenseNLP(a, [-2, 1, 1], equal=[a**2 - b - 1, a - c - 0.5], lower=[-np.inf, 0, 0])
    assert solved(problem).y[:3] == pytest.approx([1, 0, 0.5], abs=1e-7)


def test_a_linear_programme_ends_at_its_vertex():
    problem = DenseNLP(-a - 2 * b, [0, 0], below=[a + b - 4, b - a - 2], lower=0)
    assert solved(problem).y == pytest.approx([1, 3, 1.5, 0.5])


def test_constraints_that_repeat_each_other_share_their_multiplier():
    problem = DenseNLP((a - 3) ** 2, [0], below=[a - 1, 2 * a - 2])
    problem.start[1] = 1
    assert solved(problem).y == pytest.approx([1, 0.8, 1.6], rel=1e-3)


def test_a_penalty_is_raised_as_needed():
    point = solved(DenseNLP(a**2, [0], below=[1e-4 - 1e-4 * a]))
    assert point.y == pytest.approx([1, 2e4], rel=1e-4)


def test_it_leaves_a_saddle_point():
    point = solved(DenseNLP(a**2 + (b**2 - 1) ** 2, [0, 0]))
    assert np.abs(point.y) == pytest.approx([0, 1], abs=1e-8)


def test_a_soft_constraint_gives_way_at_its_penalty():
    point = solved(DenseNLP((a - 3) ** 2, [0], below=[a - 1], penalty=2))
    assert point.y == pytest.approx([2, 2])


def test_a_hopeless_problem_ends_at_its_least_violation():
    point = solved(DenseNLP(a**2 + b**2, [0.5, 0.5], below=[3 - a - b], lower=0, upper=1))
    assert point.y[:2] == pytest.approx([1, 1])


def test_a_concave_quadratic_has_no_minimum():
    with pytest.raises(SolverError, match="not convex"):
        solved(DenseNLP(a**2 - b**2, [1, 1]))


def test_it_imports_nothing_of_the_discretisation(run_process):
    code = "import sys, firegoee._optimisation.optimiser; print(*sys.modules)"
    modules = run_process("-c", code).stdout.split()
    layers = {name.split(".")[1] for name in modules if name.startswith("firegoee.")}
    assert layers == {"_optimisation", "_errors", "_requirements"}
    assert not {"firedrake", "mpi4py", "petsc4py"} & set(modules)
