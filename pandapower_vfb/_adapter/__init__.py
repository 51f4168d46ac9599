"""Layer 3: the only code that touches the internals of pandapower."""
