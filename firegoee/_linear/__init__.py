"""Linear solvers for the optimality system."""
