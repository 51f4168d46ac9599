"""Layer 4: the public functions and their results."""
