"""The discrete Lagrangian: element kernels, interval functionals, and their pyadjoint tape."""
