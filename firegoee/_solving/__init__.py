"""The optimal control problem on one grid, as an NLP; and time stepping."""
