"""Exact feasibility and solvability boundaries of pandapower networks."""
