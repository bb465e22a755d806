"""The optimal control problem on one grid as an NLP: the taped Lagrangian, its scaling and box."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from firegoee import _clock
from firegoee._caching import per_owner
from firegoee._kkt.condensing import Condensing
from firegoee._kkt.options import Options
from firegoee._kkt.solver import TapeKKTSolver
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTBlocks
from firegoee._lagrangian.scaling import Scaling
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation import nlp
from firegoee._optimisation.nlp import Evaluation, Group, Variables
from firegoee._solving.diagnosis import check_start


class OptimalControlNLP:
    """The full-space formulation: state, control and adjoint are all variables.

    Reducing it to the control would need a forward sweep, which unstable dynamics make useless.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray, options: Options) -> None:
        self.discretisation, self.options, model = discretisation, options, discretisation.model
        self.is_quadratic, self.has_linear_equalities = model.is_quadratic, model.is_linear
        self.lagrangian = TapedFunctional(discretisation, discretisation.lagrangian, y)
        self._evaluation: Evaluation | None = None
        check_start(self.lagrangian, self.evaluate(y).gradient)
        self.scaling = Scaling(discretisation, self.lagrangian.matrix)
        self.metric, self.residual_norm = self.scaling.metric, self.scaling.beyond_round_off
        self.variables, self.hessian = self._variables(), self.lagrangian.hessian
        self.kkt = TapeKKTSolver(self.lagrangian, self.variables, self.scaling, options)

    def _variables(self) -> Variables:
        discretisation = self.discretisation
        constraints = self.discretisation.model.problem.constraints
        kinds = np.full(discretisation.size, nlp.EQUALITY, dtype=np.int8)
        group = np.full(discretisation.size, len(constraints), dtype=np.int32)  # the rates' is last
        for batch in discretisation.batches:
            slab, rows = batch.slab, batch.rows(kinds)
            rows[:, slab.x], rows[:, slab.u] = nlp.STATE, nlp.CONTROL
            rows[:, slab.inequalities] = nlp.INEQUALITY
            for number, (_, span) in enumerate(slab.constraints):
                batch.rows(group)[:, span] = number
        groups = [*(Group(each.uses_state, each.degree > 0) for each in constraints), Group(False)]
        lower, upper = discretisation.box
        upper = np.where(
            self.scaling.is_idle & np.isinf(upper) & (kinds == nlp.INEQUALITY), 0, upper
        )
        arrays = kinds, lower, upper, self.scaling.unit, discretisation.free, group
        return Variables(
            *arrays, groups, discretisation.partition.sum, discretisation.partition.max
        )

    def evaluate(self, y: np.ndarray) -> Evaluation:
        tape = self.lagrangian
        if self._evaluation is None or tape.point is not y:
            tape.move_to(y)
            self._evaluation = Evaluation(y, tape.value, tape.objective, tape.derivative())
        return self._evaluation

    def cost(self, point: Evaluation) -> float:
        """With the penalties of soft constraints."""
        variables, penalties = self.variables, self.discretisation.box[1]
        soft = np.flatnonzero(variables.is_inequality & np.isfinite(penalties))
        return point.objective + variables.dot(penalties[soft], np.maximum(point.gradient[soft], 0))

    def rescale(self) -> None:
        self.scaling.measure_multipliers(self.lagrangian.matrix)

    def is_convex(self) -> bool:
        """Whether a quadratic cost is convex even without the dynamics."""
        blocks = self.lagrangian.matrix.blocks if self.is_quadratic else None
        return blocks is not None and not self.variables.any(not all(map(_has_convex_cost, blocks)))

    def condensed(self, gradient: np.ndarray) -> "CondensedProblem | None":
        condensing = self.kkt.condensing()
        return CondensedProblem(condensing, self.variables, gradient) if condensing else None


class CondensedProblem:
    """The QP in the controls and multipliers alone. Every rank has all of it."""

    def __init__(self, condensing: Condensing, variables: Variables, gradient: np.ndarray) -> None:
        self._condensing, self._rhs = condensing, -gradient
        self.restricted, self.hessian = condensing.restricted, condensing.dense.dot
        self.variables = variables.restricted(self.restricted)
        self.gradient = -condensing.condensed_rhs(self._rhs)

    @property
    def kkt(self) -> "CondensedProblem":
        return self

    def expanded(self, step: np.ndarray) -> np.ndarray:
        return self._condensing.expanded(step, self._rhs)

    def residual_norm(self, scaled: np.ndarray, y: np.ndarray) -> float:
        return self.variables.norm(scaled)

    def factor(
        self, free: np.ndarray, diagonal: np.ndarray | None = None, lagged: bool = False
    ) -> None:
        dual = nlp.DUAL_REGULARISATION * self.variables.is_inequality
        self._condensing.dense.regularise(free, (0 if diagonal is None else diagonal) - dual)

    def solve(
        self, rhs: np.ndarray, rtol: float, atol: float = 0.0, may_give_up: bool = False
    ) -> np.ndarray:
        _clock.check()
        return self._condensing.dense.solve(rhs, refines=rtol < 1e-3)


@per_owner
def _has_convex_cost(blocks: KKTBlocks) -> bool:
    slab, count = blocks.slab, len(blocks.diagonal.values)
    primal = (np.arange(slab.u.stop) + slab.size * np.arange(count)[:, None]).ravel()
    matrix = blocks.diagonal.matrix[primal][:, primal]
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (sums <= (2 + 1e-9) * diagonal).all():  # diagonal dominance, as of most mass matrices
        return True
    shifted = (matrix + sparse.diags_array(1e-10 * sums + (sums == 0))).tocsc()
    try:  # with pivots on the diagonal, unless one is exactly zero
        lu = splu(shifted, "MMD_AT_PLUS_A", 0, 1, 1, {"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())
