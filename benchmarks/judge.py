"""A problem of tests/corpus.py for Ipopt: the same elements, quadrature and time steps, in CasADi.

Ipopt gets it without dimensions, with limits on the state as bounds, and one variable for a hold.
"""

from types import SimpleNamespace
from typing import Any

import casadi
import corpus
import numpy as np
import ufl
from FIAT import create_quadrature, ufc_simplex
from firedrake import Constant, Function, FunctionSpace
from peers import QUIET
from plain import TABLEAUX
from scipy import sparse
from ufl.algorithms import estimate_total_polynomial_degree


class Rule:
    """Quadrature on simplices, which are rows of vertex numbers. `values` maps P1 to its points."""

    def __init__(self, points: np.ndarray, simplices: np.ndarray, degree: int) -> None:
        corners, dimension = points[simplices], simplices.shape[1] - 1
        edges, nodes, weights = corners[:, 1:] - corners[:, :1], np.zeros((1, 0)), np.ones(1)
        if dimension:
            rule = create_quadrature(ufc_simplex(dimension), degree)
            nodes, weights = np.array(rule.get_points()), np.array(rule.get_weights())
        sizes = np.linalg.det(edges @ edges.swapaxes(1, 2)) ** 0.5
        self.weights = np.outer(sizes, weights).ravel()
        shapes = np.column_stack([1 - nodes.sum(axis=1), nodes])
        rows = np.arange(len(self.weights)).repeat(dimension + 1)
        places = rows, simplices.repeat(len(weights), axis=0).ravel()
        values = sparse.csc_matrix(
            (np.resize(shapes, len(rows)), places), (len(self.weights), len(points))
        )
        self.values, self.z = casadi.DM(values), values @ points[:, 0]

    def tested(self, density: Any) -> Any:
        return self.values.T @ (self.weights * density)

    def integral(self, density: Any) -> Any:
        return casadi.sum1(self.weights * density)


class Discrete:
    """The functions of one time. States have a column for each component."""

    def __init__(self, drawn: corpus.Draw) -> None:
        self.drawn, self.family = drawn, corpus.FAMILIES[drawn.family]
        self.p, mesh = SimpleNamespace(**drawn.parameters), corpus.mesh_of(drawn)
        points = mesh.coordinates.dat.data_ro.reshape(-1, drawn.dimension)
        cells = mesh.coordinates.function_space().cell_node_list
        sides = np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
        sides, counts = np.unique(np.sort(sides, axis=1), axis=0, return_counts=True)
        rim = sides[counts == 1]
        wall = rim[(points[rim, 0] == 0).all(axis=1)]
        self.inside, self.rim, self.wall = (
            Rule(points, each, corpus.DEGREE) for each in (cells, rim, wall)
        )
        self.stored = Rule(points, cells, self._storage_degree(mesh))
        self.vertices, self.on_wall = len(points), np.unique(wall).tolist()
        corners = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
        places = np.arange(len(cells)).repeat(cells.shape[1]), cells.ravel()
        self.slopes = [
            casadi.DM(sparse.csc_matrix((each.ravel(), places)))
            for each in np.linalg.inv(corners).swapaxes(0, 1)[1:]
        ]
        count = len(self.inside.weights) // len(cells)
        self.per_cell = casadi.DM(sparse.csc_matrix(np.eye(len(cells)).repeat(count, axis=1)))
        self.acting = self.wall if drawn.control == "boundary" else self.inside
        self.nodes = self.on_wall if drawn.control == "boundary" else list(range(len(points)))
        self.controls = 2 if drawn.control == "actuators" else len(self.nodes)

    def _storage_degree(self, mesh: Any) -> int:
        """firegoee tests a storage with polynomials of one degree more than the state's."""
        if not self.family.storage:
            return 2
        p = SimpleNamespace(**dict.fromkeys(self.drawn.parameters, Constant(1)))
        x = Function(FunctionSpace(mesh, "CG", 1))
        return estimate_total_polynomial_degree(self.family.storage(ufl, p, x)) + 2

    def content(self, x: Any) -> Any:
        at = self.stored.values @ x
        stored = self.family.storage(casadi, self.p, at) if self.family.storage else at
        return casadi.horzcat(*map(self.stored.tested, casadi.horzsplit(stored)))

    def dynamics(self, x: Any, u: Any) -> Any:
        family, p, inside, columns = self.family, self.p, self.inside, []
        at = casadi.horzsplit(inside.values @ x)
        conductance = self.per_cell @ (inside.weights * family.conductivity(casadi, p, at[0]))
        for i, source in enumerate(family.source(casadi, p, at)):
            slopes = [each @ x[:, i] for each in self.slopes]
            column = inside.tested(p.flow * self.per_cell.T @ slopes[0] - source)
            slopes[0] -= p.gravity
            for matrix, slope in zip(self.slopes, slopes, strict=True):
                column += matrix.T @ (conductance * slope)
            excess = self.wall.values @ x[:, i] - family.inflow[i]
            columns.append(column + (p.flow + p.robin) * self.wall.tested(excess))
        if self.drawn.control == "actuators":
            w = np.transpose(corpus.heaters(np, inside.z)) @ u
        else:
            w = self.acting.values[:, self.nodes] @ u
        gain = family.gain(casadi, p, self.acting.values @ x[:, 0]) * (1 + p.robin)
        columns[0] += self.rim.tested(family.loss(casadi, p, self.rim.values @ x[:, 0]))
        columns[0] -= self.acting.tested(gain * w)
        return casadi.horzcat(*columns)

    def moment(self, u: Any, power: int) -> Any:
        if self.drawn.control == "actuators":
            return casadi.sum1(u**power)
        return self.acting.integral((self.acting.values[:, self.nodes] @ u) ** power)

    def cost(self, t: float, x: Any, u: Any) -> Any:
        if self.drawn.is_economic:
            return self.p.price * self.moment(u, 1)
        error = self.inside.values @ x[:, 0] - corpus.target(np, self.p, self.inside.z, t)
        return self.inside.integral(error**2) + self.p.alpha * self.moment(u, 2)


class Programme:
    """An NLP, with each variable's and each row's bounds."""

    def __init__(self) -> None:
        self.cost, self.parts = 0, {name: list[Any]() for name in ("x", "g")}
        self.bounds = {name: list[float]() for name in ("lbx", "ubx", "lbg", "ubg")}

    def add(self, name: str, item: Any, lower: Any = None, upper: Any = None) -> Any:
        self.parts[name].append(casadi.vec(item))
        for side, value, missing in (("lb", lower, -np.inf), ("ub", upper, np.inf)):
            self.bounds[side + name] += [
                *np.resize(missing if value is None else value, item.numel())
            ]
        return item

    def variable(self, shape: tuple[int, ...], lower: Any = None, upper: Any = None) -> Any:
        return self.add("x", casadi.SX.sym("y", *shape), lower, upper)


def _as_start(model: Discrete, solution: Any) -> np.ndarray:
    """firegoee's solution, in the order of the variables. Inner stages get the end's state."""
    drawn, units, values = model.drawn, model.drawn.units, list[np.ndarray]()
    for step, (x, u) in enumerate(zip(solution.states, solution.controls, strict=True)):
        if step % drawn.hold == 0:
            rows = [0] if drawn.control == "actuators" else model.nodes
            values.append(u.dat.data_ro[rows] / units["control"])
        state = x.dat.data_ro.reshape(model.vertices, -1).T.copy()
        state[0] = state[0] / units["state"] - units["zero"]
        state[1:] /= units["second"]
        values += [state] * (drawn.time_degree + 1)
        if drawn.limit == "soft":
            values.append(np.maximum(state[0] - model.p.ceiling, 0))
    return np.concatenate([each.ravel() for each in values])


def by_ipopt(drawn: corpus.Draw, near: Any = None) -> Any:
    """A job that returns the cost, or NaN if Ipopt fails.

    It starts from zero, as firegoee does, or with hardly a barrier `near` a solution.
    """
    model, nlp, tableau = Discrete(drawn), Programme(), TABLEAUX[drawn.time_degree]
    p, shape = model.p, (model.vertices, len(model.family.inflow))
    k, old, u = p.horizon / drawn.steps, casadi.DM.zeros(*shape), 0
    ceiling, shares = np.full(shape, np.inf), model.inside.tested(1)
    if drawn.limit in ("ceiling", "band", "wall"):
        ceiling[model.on_wall if drawn.limit == "wall" else slice(None), 0] = p.ceiling
    content = model.content(old)
    for step in range(drawn.steps):
        if step % drawn.hold == 0:
            before, u = u, nlp.variable((model.controls,), *drawn.bounds)
            length = k * min(drawn.hold, drawn.steps - step)
            if "rates" in drawn.timing:
                nlp.cost += p.rate_cost * model.moment(u - before, 2) / length
            if "limit" in drawn.timing:
                nlp.add("g", u - before, -length * p.max_rate, length * p.max_rate)
            if drawn.limit == "supply":
                nlp.add("g", casadi.sum1(u), None, p.supply)
        stages = [nlp.variable(shape) for _ in tableau[1:]]
        stages.append(end := nlp.variable(shape, None, ceiling.T))
        forces, inflow = [model.dynamics(x, u) for x in stages], content
        for x, row, weight in zip(stages, tableau, tableau[-1], strict=True):
            content = model.content(x)
            change = content - inflow + k * sum(a * f for a, f in zip(row, forces, strict=True))
            nlp.add("g", change * model.vertices, 0, 0)
            nlp.cost += k * weight * model.cost(k * (step + row.sum()), x, u)
        if drawn.limit in ("floor", "band"):
            nlp.add("g", casadi.dot(shares, end[:, 0]), corpus.floor(np, p, k * (step + 1)))
        if drawn.limit == "soft":
            excess = nlp.variable((model.vertices,), 0)
            nlp.add("g", end[:, 0] - excess, None, p.ceiling)
            nlp.cost += k * p.penalty * casadi.dot(shares, excess)
    problem = {name: casadi.vertcat(*parts) for name, parts in nlp.parts.items()} | {"f": nlp.cost}
    options = QUIET["ipopt"] | {"show_eval_warnings": False}
    if near:
        names = "mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"
        options |= {f"ipopt.{name}": 1e-9 for name in names}
    solver = casadi.nlpsol("judge", "ipopt", problem, options)
    start = _as_start(model, near) if near else 0

    def job() -> float:
        cost = float(solver(x0=start, **nlp.bounds)["f"])
        return cost if solver.stats()["success"] else np.nan

    return job
