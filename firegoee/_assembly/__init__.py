"""Finite element assembly on array meshes, with Firedrake's kernels."""
