"""What the user writes: problems, controls, goals and mesh files."""
