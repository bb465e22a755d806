"""The paper's MPC algorithm."""

from firegoee._adaptivity.loop import Monitor
from firegoee._mpc.planner import Planner
from firegoee._mpc.run import WholeStep
from firegoee._mpc.simulator import Simulator


def mpc_step(controller: Planner, plant: Simulator, t: float, monitor: Monitor) -> WholeStep:
    """Take the plant's state, solve adaptively over the horizon, and apply the first part."""
    state = plant.state_for(controller.task.problem)
    schedule = controller.step(t, state, monitor)
    motion = plant.advance(schedule)
    window, cost = (t, schedule.times[-1]), float(motion.costs.sum())
    return WholeStep.of(window, cost, schedule.plan, schedule.result, schedule.seconds, motion)
