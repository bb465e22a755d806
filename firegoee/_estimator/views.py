"""A batch as the estimator sees it: the forms of L and of I, with the constraints among them.

A multiplier that is spread over time or space makes its constraint one more form. Where the state
just touches a limit, the multiplier sits at a point instead, and the error is in what happens
between the points.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from firegoee._assembly.constraints import DiscreteConstraint
from firegoee._assembly.forms import CompiledForm, FrozenForm
from firegoee._assembly.space import Numbering, Space
from firegoee._lagrangian.backoff import MovedLimits
from firegoee._lagrangian.batch import Batch
from firegoee._lagrangian.functional import Functional, KKTBlocks
from firegoee._lagrangian.terms import Integral, PathConstraints, Sample


class ConstraintForm(FrozenForm):
    """A constraint times fixed multipliers, as a form of state and control."""

    def __init__(
        self,
        constraint: DiscreteConstraint,
        multipliers: np.ndarray,
        form: FrozenForm | None = None,
    ) -> None:
        self._constraint, self._multipliers = constraint, multipliers
        self._form = form or constraint.form
        super().__init__(self._form.compiled, self._form.data)
        self.depends_on_time = constraint.compiled.depends_on_time

    def variant(self, compiled: CompiledForm) -> "ConstraintForm":
        return ConstraintForm(self._constraint, self._multipliers, self._form.variant(compiled))

    def _at(self, t: np.ndarray, y: np.ndarray, *directions: np.ndarray) -> tuple[Any, ...]:
        point = self._constraint.point
        return self._constraint.space, t, point(y, self._multipliers), *map(point, directions)

    def value(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        each = self._constraint
        return each.parts.sum(self._multipliers * each.all_weights * each.excess(t, y))

    def per_cell(
        self, space: Space, t: np.ndarray, y: np.ndarray, *direction: np.ndarray
    ) -> np.ndarray:
        return self._form.per_cell(*self._at(t, y, *direction))

    def gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _primal(self._form.gradient(*self._at(t, y)), space)

    def hessian_action(self, space: Space, t: np.ndarray, y: np.ndarray) -> Any:
        stack, point = self._form.hessian(*self._at(t, y)), self._constraint.point
        return lambda direction: _primal(stack.dot(point(direction)), space)

    def enriched_gradient(self, space: Space, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _primal(self._form.enriched_gradient(*self._at(t, y)), space.enriched)

    def enriched_hessian(
        self, space: Space, t: np.ndarray, y: np.ndarray, dy: np.ndarray
    ) -> np.ndarray:
        return _primal(self._form.enriched_hessian(*self._at(t, y, dy)), space.enriched)


def _primal(vectors: np.ndarray, numbering: Numbering) -> np.ndarray:
    padded = np.zeros((len(vectors), numbering.size))
    padded[:, : numbering.u.stop] = vectors[:, : numbering.u.stop]
    return padded


Running = dict[
    FrozenForm, np.ndarray
]  # forms that are integrated over time, and on which intervals


class Forms(NamedTuple):
    """Of a functional. The constraints that are `spread` in time are among the `running` ones."""

    running: Running
    samples: list[Sample]
    spread: Running


class TouchPoints(NamedTuple):
    """A constraint's multipliers and the goal's sensitivities, where they sit at time points.

    `at_nodes` has both where they sit at points in space.
    """

    number: int
    constraint: DiscreteConstraint
    multipliers: np.ndarray
    sensitivities: np.ndarray
    at_nodes: np.ndarray


class View:
    """`y`, `chi` and `free` have a row for each copy. Only the constraints `numbers` count.

    `is_held` marks the grid's intervals within which no finer control could change.
    """

    def __init__(
        self,
        batch: Batch,
        blocks: Callable[[], KKTBlocks],
        functionals: tuple[Functional, Functional],
        vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
        numbers: Collection[int],
        moved: MovedLimits | None,
        is_held: np.ndarray,
    ) -> None:
        self.moved = moved
        self.batch, self._blocks, self.slab, self.space = batch, blocks, batch.slab, batch.space
        self.y, self.chi, self.free = y, chi, free = tuple(map(batch.rows, vectors))
        self.lagrangian, self.goal = (_forms(batch, functional) for functional in functionals)
        self.touch_points: list[TouchPoints] = []
        terms = (term for term in functionals[1].terms if isinstance(term, PathConstraints))
        in_goal = {number for term in terms for number in term.numbers}
        has_actuators = batch.space.control.has_actuators
        for number in numbers:
            constraint, span = batch.slab.constraints[number]
            definition = constraint.definition
            pair = (y[:, span], chi[:, span] + y[:, span] * (number in in_goal))
            is_paying = ~free[:, span] & (y[:, span] > 0)
            is_spread = is_paying | definition.uses_control
            # Actuators can keep a limit at all times, but not in all places.
            is_dense = is_paying if definition.uses_state and has_actuators else is_spread
            # Under a control that is held, the state only touches its limit.
            is_touched = constraint.parts.spread(is_held[batch.indices]) & definition.uses_state
            is_spread = (is_paying | (is_spread & ~is_touched)) & (definition.at is None)
            at_times, at_nodes = (np.array(pair) * ~each for each in (is_spread, is_dense))
            self.touch_points.append(
                TouchPoints(number, constraint, at_times[0], at_times[1], at_nodes)
            )
            is_whole = not definition.degree or definition.is_broken
            for forms, multipliers in zip((self.lagrangian, self.goal), pair, strict=True):
                if (in_time := multipliers * is_spread).any():
                    form = ConstraintForm(constraint, in_time)
                    forms.running[form] = forms.spread[form] = constraint.parts.any(in_time)
                if (in_space := multipliers * (is_dense | is_whole)).any():
                    forms.samples.append(Sample(batch.k, ConstraintForm(constraint, in_space), 0))

    @property
    def blocks(self) -> KKTBlocks:
        return self._blocks()

    def excess(self, number: int, fraction: float, y: np.ndarray) -> np.ndarray:
        """A constraint's left-hand sides within the intervals, against the limits of this solve."""
        excess = self.space.constraints[number].excess(self.batch.time_at(fraction), y)
        return excess + self.moved.within(self.batch, number, fraction) if self.moved else excess

    def at_stage(self, stage: int, *vectors: np.ndarray) -> tuple[Any, ...]:
        """What a form is evaluated with."""
        return self.space, self.batch.times[stage], *(self.slab.stage(v, stage) for v in vectors)


def _forms(batch: Batch, functional: Functional) -> Forms:
    integrals = [term for term in functional.terms if isinstance(term, Integral)]
    running = {term.form: batch.select(term.running) for term in integrals}
    samples = [sample for term in integrals for sample in term.samples(batch)]
    return Forms({form: mask for form, mask in running.items() if mask.any()}, samples, {})
