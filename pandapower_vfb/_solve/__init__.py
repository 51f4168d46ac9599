"""Power flows of a grid, one or a million, with their margins and sensitivities."""
