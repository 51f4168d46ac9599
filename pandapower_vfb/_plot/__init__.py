"""Plots and pages. Importing it registers the drawings with the results' hooks."""

from pandapower_vfb._plot import boundaries, curves, interactive, pages, slices

__all__ = ["boundaries", "curves", "interactive", "pages", "slices"]
