"""pandapower in and out: checks, conversion, options, limits and axes."""
