"""Marking, refining and coarsening, and the solve-estimate-mark-refine loop."""
