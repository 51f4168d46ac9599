"""Plots and pages. Importing it registers the drawings with the results' hooks."""

from pandapower_vfb._plot import (
    boundaries,
    curves,
    envelopes,
    flexibility,
    flexibility_series,
    interactive,
    maps,
    pictures,
    remedies,
    report,
    series,
    slices,
    stochastic,
    two_way,
)

__all__ = [
    "boundaries",
    "curves",
    "envelopes",
    "flexibility",
    "flexibility_series",
    "interactive",
    "maps",
    "pictures",
    "remedies",
    "report",
    "series",
    "slices",
    "stochastic",
    "two_way",
]
