"""Layer 5: the command and the plots. Importing it registers the drawings with the results' hooks."""

from pandapower_vfb._front import pages, plots, plots_nose, plots_plotly, plots_slices

__all__ = ["pages", "plots", "plots_nose", "plots_plotly", "plots_slices"]
