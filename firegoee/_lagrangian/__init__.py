"""The Lagrangian of a space-time grid, on a pyadjoint tape."""
