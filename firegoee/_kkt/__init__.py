"""KKT solvers: linear solvers for the Hessian of the Lagrangian, L''."""
