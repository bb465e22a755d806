"""The controller, the simulated plant, and the record of a closed loop."""
