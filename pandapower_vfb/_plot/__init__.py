"""Plots and pages. Importing it registers the drawings with the results' hooks."""

from pandapower_vfb._plot import boundaries, interactive, nose, pages, slices

__all__ = ["boundaries", "interactive", "nose", "pages", "slices"]
