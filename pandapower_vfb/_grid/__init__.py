"""Layer 2: the power-flow equations and their limits, in per unit on plain arrays."""
