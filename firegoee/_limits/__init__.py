"""What the exact model does at the hard limits, under the control that was planned."""
