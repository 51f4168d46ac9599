"""The P and Q that a grid can draw at its interface, with all its units."""
