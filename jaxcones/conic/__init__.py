"""Flat vectors in the layout of conic solvers: packed matrices, and products of cones."""
