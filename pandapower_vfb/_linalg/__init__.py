"""Sparse LU, and products without overhead."""
