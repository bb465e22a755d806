"""The optimal control problem on one grid as an NLP: the taped Lagrangian, its scaling and box."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from firegoee._caching import per_owner
from firegoee._kkt.options import Options
from firegoee._kkt.solver import TapeKKTSolver
from firegoee._lagrangian.discretisation import Discretisation
from firegoee._lagrangian.functional import KKTBlocks
from firegoee._lagrangian.scaling import Scaling
from firegoee._lagrangian.tape import TapedFunctional
from firegoee._optimisation import nlp
from firegoee._optimisation.nlp import Evaluation, Group, Variables
from firegoee._solving.condensed import CondensedQP
from firegoee._solving.diagnosis import check_start
from firegoee._solving.simulation import simulate


class OptimalControlNLP:
    """The full-space formulation: state, control and adjoint are all variables.

    Reducing it to the control would need a forward sweep, which unstable dynamics make useless.
    """

    def __init__(self, discretisation: Discretisation, y: np.ndarray, options: Options) -> None:
        self.discretisation, self.options, model = discretisation, options, discretisation.model
        self.is_quadratic, self.has_linear_equalities = model.is_quadratic, model.is_linear
        extended = discretisation.with_ghost(y)
        discretisation.map(partial(discretisation.lagrangian.sum_quadratic_terms, y=extended))
        self.lagrangian = TapedFunctional(discretisation, discretisation.lagrangian, y)
        self._evaluation: Evaluation | None = None
        check_start(self.lagrangian, gradient := self.evaluate(y).gradient)
        self.scaling = Scaling(self.lagrangian, y, gradient)
        self.row_sizes, self.round_off = self.scaling.row_sizes, self.scaling.round_off
        self.variables, self.hessian = self._variables(), self.lagrangian.hessian
        self.kkt = TapeKKTSolver(self.lagrangian, self.variables, self.scaling, options)

    def _variables(self) -> Variables:
        discretisation = self.discretisation
        constraints = self.discretisation.model.problem.constraints
        kinds = np.full(discretisation.size, nlp.EQUALITY, dtype=np.int8)
        group = np.full(discretisation.size, len(constraints), dtype=np.int32)  # the rates' is last
        component = np.zeros(discretisation.size, dtype=np.int32)
        for batch in discretisation.batches:
            slab, rows, components = batch.slab, batch.rows(kinds), batch.rows(component)
            of_states = slab.at_each_stage(batch.space.layout.component)
            components[:, slab.x] = components[:, slab.adjoint] = of_states
            components[:, slab.u] = batch.space.control.layout.component
            components[:, slab.holds] = of_states.max() + 1
            rows[:, slab.x], rows[:, slab.u] = nlp.STATE, nlp.CONTROL
            rows[:, slab.inequalities] = nlp.INEQUALITY
            for number, (_, span) in enumerate(slab.constraints):
                batch.rows(group)[:, span] = number
        groups = [*(Group(each.uses_state, each.degree > 0) for each in constraints), Group(False)]
        block = kinds + nlp.KINDS * np.where(kinds == nlp.INEQUALITY, group, component)
        lower, upper = discretisation.box
        upper = np.where(
            self.scaling.is_idle & np.isinf(upper) & (kinds == nlp.INEQUALITY), 0, upper
        )
        arrays = kinds, lower, upper, self.scaling.unit, discretisation.free, block, group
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

    def rescale(self, point: Evaluation) -> bool:
        if has_changed := self.scaling.update(point.y, point.gradient):
            self.kkt.reset()
        return has_changed

    def restored(self, y: np.ndarray) -> np.ndarray:
        simulate(self.discretisation, y := y.copy())
        return y

    def is_convex(self) -> bool:
        """Whether a quadratic cost is convex even without the dynamics."""
        blocks = self.lagrangian.matrix.blocks if self.is_quadratic else None
        return blocks is not None and not self.variables.any(not all(map(_has_convex_cost, blocks)))

    def condensed(self, point: Evaluation) -> CondensedQP | None:
        condensing = self.kkt.condensing() if self.is_quadratic else None
        if not condensing:
            return None
        return CondensedQP(condensing, self.variables, point, self.is_convex())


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
