"""The power-flow equations, their devices and their limits, on arrays in per unit."""
