"""Layer 1: continuation on a surface of solutions, and its linear algebra. It knows no buses."""
