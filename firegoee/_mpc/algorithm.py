"""The paper's MPC algorithm."""

from firegoee import _parallel
from firegoee._adaptivity.loop import Monitor
from firegoee._assembly.model import model_of
from firegoee._mpc.planner import Planner
from firegoee._mpc.ranges import Range, ranges
from firegoee._mpc.run import WholeStep
from firegoee._mpc.simulator import Simulator


def mpc_step(controller: Planner, plant: Simulator, t: float, monitor: Monitor) -> WholeStep:
    """Take the plant's state, solve adaptively over the horizon, and apply the first part."""
    state = plant.state_for(controller.task.problem)
    schedule = controller.step(t, state, monitor)
    motion = plant.advance(schedule)
    window, cost = (t, schedule.times[-1]), float(motion.costs.sum())
    found: dict[str, Range] = {}
    for problem in dict.fromkeys([plant.problem, controller.task.problem]):  # the last one wins
        model, base = model_of(problem), controller.coarsest.base.mesh
        with _parallel.failing_together():
            found |= ranges(model, base, motion.times, motion.fields)
    return WholeStep.of(
        window, cost, schedule.plan, schedule.result, schedule.seconds, motion, found
    )
