"""What saved runs and checkpoints are made of."""
