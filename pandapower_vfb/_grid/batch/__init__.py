"""Many power flows of one grid at once, each with its own change of values, on shared factors."""
