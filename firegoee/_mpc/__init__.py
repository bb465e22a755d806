"""The controller and the simulated plant."""
