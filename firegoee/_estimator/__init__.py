"""The dual weighted residual estimate of the error in a goal."""
