"""Reliability checks: what the estimate cannot see, and whether refinement has confirmed it."""
