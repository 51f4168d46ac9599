"""A flexibility area, inside the outline of what its units could do without the grid."""

from __future__ import annotations

from typing import Any

import shapely

from pandapower_vfb._plot import boundaries, interactive
from pandapower_vfb._plot.canvas import axes_for
from pandapower_vfb._plot.style import GREY
from pandapower_vfb._results import views
from pandapower_vfb._results.flexibility import FlexibilityArea

WITHOUT_GRID = "the units without the grid"


@views.draw_with_matplotlib.register(FlexibilityArea)
def draw_area(area: FlexibilityArea, ax: Any = None, label: str | None = None) -> Any:
    ax = axes_for(ax)
    if label is None:
        x, y = shapely.get_coordinates(area.without_grid).T
        ax.plot(x, y, color=GREY, linewidth=1.2, linestyle="--", label=WITHOUT_GRID)
    return boundaries.draw_boundary(area, ax, label)


@views.draw_with_plotly.register(FlexibilityArea)
def draw_area_with_plotly(area: FlexibilityArea) -> Any:
    x, y = shapely.get_coordinates(area.without_grid).T
    line = {"color": GREY, "width": 1.5, "dash": "dash"}
    figure = interactive.draw_boundary(area)
    return figure.add_scatter(x=x, y=y, mode="lines", line=line, name=WITHOUT_GRID, hoverinfo="skip")
