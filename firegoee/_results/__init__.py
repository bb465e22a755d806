"""Running a closed loop to disk: saving, resuming, ParaView files and plots."""
