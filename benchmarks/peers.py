"""The same discrete problems for PIQP, for Ipopt and Fatrop through CasADi, and for do-mpc.

Each function builds a model and returns a job, which solves it and returns the cost.
"""

import warnings
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import piqp
from baselines import Matrices, as_scipy
from common import ALPHA, HORIZON
from firedrake import Constant, FunctionSpace, TestFunction, TrialFunction, assemble, ds, dx
from scipy import sparse

from firegoee.models import paper

with warnings.catch_warnings(action="ignore"):  # about its optional features
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)  # in do-mpc

Job = Callable[[], float]

STEPS = 40
FREE = -np.inf, np.inf
QUIET = {
    "ipopt": {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False},
    "fatrop": {"fatrop.print_level": 0, "print_time": False},
}
KKT_SOLVERS = "sparse_ldlt", "sparse_multistage"


def heat_by_piqp(
    m: Matrices, kkt_solver: str, lower: float = -np.inf, upper: float = np.inf
) -> Job:
    """The unknowns are each step's control and state, in turn."""
    controls, states = m.full_mass.shape[0], len(m.inner)
    each, before = sparse.eye_array(m.steps), sparse.eye_array(m.steps, k=-1)
    hessian = sparse.kron(each, m.k * sparse.block_diag([ALPHA * m.full_mass, m.mass]), "csc")
    step = sparse.hstack([-m.k * m.full_mass[m.inner], m.step])
    inflow = sparse.hstack([sparse.csr_array((states, controls)), m.mass])
    dynamics = sparse.kron(each, step, "csc") - sparse.kron(before, inflow, "csc")
    slope = np.tile(np.append(np.zeros(controls), -m.k * m.load), m.steps)
    lows, highs = (
        np.tile(np.append([bound] * controls, [free] * states), m.steps)
        for bound, free in ((lower, -np.inf), (upper, np.inf))
    )
    hessian, dynamics = sparse.csc_matrix(hessian), sparse.csc_matrix(dynamics)

    def job() -> float:
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
        solver.setup(hessian, slope, dynamics, np.zeros(m.steps * states), x_l=lows, x_u=highs)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.info.primal_obj + HORIZON * m.constant / 2

    return job


def _job(solver: Any, arguments: dict[str, np.ndarray]) -> Job:
    def job() -> float:
        cost = float(solver(lbg=0, ubg=0, **arguments)["f"])
        assert solver.stats()["success"]
        return cost

    return job


def _constant(matrix: Any) -> casadi.DM:
    matrix = sparse.csc_matrix(matrix)
    matrix.eliminate_zeros()
    return casadi.DM(matrix)


def _by_fatrop(stage: Callable[..., tuple[Any, Any]], initial: np.ndarray, box: np.ndarray) -> Job:
    """Fatrop takes explicit dynamics only. So each new state is one more control, which its
    equations constrain. `box` has the bounds of a step's controls and new state."""
    n, cost, unknowns, rows = len(initial), 0, [], []
    old = casadi.SX.sym("x", n)
    for m in range(STEPS):
        inputs, following = casadi.SX.sym("u", box.shape[1]), casadi.SX.sym("x", n)
        term, equations = stage(m, old, inputs[-n:], inputs[:-n])
        rows += [following - inputs[-n:], equations] + [old - initial] * (m == 0)
        unknowns, cost, old = [*unknowns, old, inputs], cost + term, following
    problem = {"x": casadi.vertcat(*unknowns, old), "f": cost, "g": casadi.vertcat(*rows)}
    options = {"structure_detection": "auto", "equality": [True] * problem["g"].numel()}
    solver = casadi.nlpsol("peer", "fatrop", problem, options | QUIET["fatrop"])
    start = np.concatenate([initial, np.zeros(box.shape[1] - n), initial])
    lows, highs = (np.append(np.full(n, free), side) for free, side in zip(FREE, box, strict=True))
    arrays = (np.resize(each, problem["x"].numel()) for each in (start, lows, highs))
    return _job(solver, dict(zip(("x0", "lbx", "ubx"), arrays, strict=True)))


def _by_ipopt(
    stage: Callable[..., tuple[Any, Any]], initial: np.ndarray, box: np.ndarray, **options: str
) -> Job:
    n, unknowns = len(initial), casadi.SX.sym("y", box.shape[1], STEPS)
    controls, states = casadi.horzsplit(unknowns[:-n, :]), casadi.horzsplit(unknowns[-n:, :])
    costs, rows = zip(*map(stage, range(STEPS), [initial, *states], states, controls), strict=True)
    problem = {"x": casadi.vec(unknowns), "f": sum(costs), "g": casadi.vertcat(*rows)}
    settings = QUIET["ipopt"] | {f"ipopt.{name}": value for name, value in options.items()}
    arrays = (
        np.tile(each, STEPS) for each in (np.append(np.zeros(box.shape[1] - n), initial), *box)
    )
    solver = casadi.nlpsol("peer", "ipopt", problem, settings)
    return _job(solver, dict(zip(("x0", "lbx", "ubx"), arrays, strict=True)))


NLP_SOLVERS = {"Ipopt": _by_ipopt, "Fatrop": _by_fatrop}


def quasilinear(mesh: Any, solver: str) -> Job:
    space, k, t = FunctionSpace(mesh, "CG", 1), HORIZON / STEPS, Constant(0)
    trial, test, target = TrialFunction(space), TestFunction(space), paper.moving_target(mesh, t)
    mass, rim = (as_scipy(trial * test * measure) for measure in (dx, ds))
    edge = np.flatnonzero(rim.diagonal() > 1e-12)
    mass, source, price = map(_constant, (mass, rim[:, edge], 1e-2 * rim[edge][:, edge]))
    x, flux = casadi.SX.sym("x", space.dim()), casadi.SX.zeros(space.dim())
    for cell in space.cell_node_list.tolist():
        corners = np.column_stack([np.ones(3), mesh.coordinates.dat.data_ro[cell]])
        gradients, own = np.linalg.inv(corners)[1:], x[cell]
        mean_square = (casadi.sumsqr(own) + casadi.sum1(own) ** 2) / 12
        stiffness = abs(np.linalg.det(corners)) / 2 * gradients.T @ gradients
        flux[cell] += (0.1 * mean_square + 0.1) * (casadi.DM(stiffness) @ own)
    diffusion = casadi.Function("diffusion", [x], [flux])

    def stage(m: int, old: Any, x: Any, u: Any) -> tuple[Any, Any]:
        t.assign((m + 1) * k)
        load, size = (assemble(target * f * dx(degree=6)) for f in (test, target))
        squares = casadi.bilin(mass, x) + casadi.bilin(price, u) + size
        cost = k * (squares / 2 - casadi.dot(load.dat.data_ro.copy(), x))
        return cost, mass @ (x - old) + k * (diffusion(x) - source @ u)

    box = np.outer(FREE, np.ones(len(edge) + space.dim()))
    return NLP_SOLVERS[solver](stage, np.zeros(space.dim()), box)


class Rod:
    """The rod of tests/limited.py, with its nodes from left to right."""

    def __init__(self, radiation: float = 0.0) -> None:
        self.h, self.k, self.radiation = 0.01, 30.0, radiation
        self.left, self.right = (sparse.eye_array(30, 31, k=shift) for shift in (0, 1))
        sums, jumps = self.left + self.right, self.right - self.left
        self.mass = self.h * (sums.T @ sums / 4 + jumps.T @ jumps / 12)
        self.stiffness = 40 / self.h * jumps.T @ jumps
        pads = np.array([[a <= cell < a + 4 for a in (3, 20)] for cell in range(30)])
        self.heaters = 1e4 * self.h / 2 * sums.T @ pads

    def equations(self, old: Any, x: Any, u: Any) -> Any:
        """In kelvins."""
        mass = _constant(self.mass)
        losses = _constant(self.stiffness) @ x + 2e3 * mass @ (x - 20) - _constant(self.heaters) @ u
        for point, weight in zip(
            *np.polynomial.legendre.leggauss(3 if self.radiation else 1), strict=True
        ):
            at = _constant((1 - point) / 2 * self.left + (1 + point) / 2 * self.right)
            losses += self.radiation * weight * self.h / 2 * at.T @ ((at @ x + 273) ** 4 - 293**4)
        return (mass @ (x - old) + self.k / 3.8e6 * losses) / self.h

    def cost(self, x: Any, u: Any) -> Any:
        return self.k * (
            casadi.bilin(_constant(self.mass / 0.3), x - 200) + 1e-3 * casadi.sumsqr(u)
        )

    def stage(self, m: int, old: Any, x: Any, u: Any) -> tuple[Any, Any]:
        return self.cost(x, u), self.equations(old, x, u)


def rod(solver: str, radiation: float = 0.0, hot_spot: float = np.inf) -> Job:
    box = np.repeat([[0, -np.inf], [400, hot_spot]], [2, 31], axis=1)
    options = {} if radiation else {"hessian_constant": "yes", "jac_c_constant": "yes"}
    return NLP_SOLVERS[solver](Rod(radiation).stage, np.full(31, 20.0), box, **options)


def rod_by_do_mpc(radiation: float) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Maps a state to the plan's cost and the next state, which is algebraic to stay sparse."""
    rod, model = Rod(radiation), do_mpc.model.Model("discrete", "SX")
    old, x = (model.set_variable(kind, name, 31) for kind, name in (("_x", "old"), ("_z", "new")))
    u = model.set_variable("_u", "power", 2)
    model.set_alg("step", rod.equations(old, x, u))
    model.set_rhs("old", x)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(
        n_horizon=STEPS, t_step=rod.k, nlpsol_opts=QUIET["ipopt"], store_lagr_multiplier=False
    )
    mpc.set_objective(mterm=casadi.DM(0), lterm=rod.cost(model.z["new"], model.u["power"]))
    mpc.set_rterm(power=0)
    mpc.bounds["lower", "_u", "power"], mpc.bounds["upper", "_u", "power"] = 0, 400
    mpc.setup()
    mpc.x0 = mpc.z0 = np.full(31, 20.0)
    mpc.set_initial_guess()

    def step(state: np.ndarray) -> tuple[float, np.ndarray]:
        mpc.make_step(state)
        assert mpc.solver_stats["success"]
        return mpc.solver_stats["iterations"]["obj"][-1], np.ravel(mpc.opt_x_num["_x", 1, 0, -1])

    return step
