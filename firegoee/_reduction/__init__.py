"""Solving on a reduced basis that is built, checked and enriched as the controller runs."""
