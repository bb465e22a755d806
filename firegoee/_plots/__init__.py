"""Figures and the animation."""
