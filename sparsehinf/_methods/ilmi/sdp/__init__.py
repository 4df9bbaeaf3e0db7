"""Semidefinite programs as data, and the solvers that read them."""
