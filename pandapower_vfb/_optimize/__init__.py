"""Linear programs on exact sensitivities."""
