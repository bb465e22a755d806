"""Estimating the state and parameters from sensors."""
