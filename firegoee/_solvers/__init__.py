"""Newton's method on the optimality system, and the linear solvers beneath it."""
