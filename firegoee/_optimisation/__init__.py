"""Minimising on one grid: guesses, Newton's method and bounds."""
