"""The maps for generation and for demand, side by side."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot.canvas import FIGURE, write_caveats
from pandapower_vfb._plot.maps import draw_map, map_figure
from pandapower_vfb._plot.pictures import axes_on
from pandapower_vfb._results import views
from pandapower_vfb._results.two_way import HEADINGS, TwoWayCapacity


@axes_on.register(TwoWayCapacity)
def two_axes(result: TwoWayCapacity, figure: Any) -> Any:
    figure.set_size_inches(np.multiply(FIGURE["figsize"], (2, 1.3)))
    return figure.subplots(1, 2)


@views.draw_with_matplotlib.register(TwoWayCapacity)
def draw_maps(result: TwoWayCapacity, ax: Any = None) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = two_axes(result, pyplot.figure(**FIGURE))
    if np.shape(ax) != (2,):
        raise InvalidArgument("ax must be a pair of Matplotlib Axes: one for generation, and one for demand")
    for part, own in zip(result._by_sign.values(), ax, strict=True):
        draw_map(part, own)
    return ax


@views.note_on_axes.register(TwoWayCapacity)
def note_caveats(result: TwoWayCapacity, ax: Any, label: str | None = None) -> Any:
    for part, own in zip(result._by_sign.values(), ax, strict=True):
        write_caveats(own, part.caveats)
    return ax


@views.draw_with_plotly.register(TwoWayCapacity)
def maps_figure(result: TwoWayCapacity) -> Any:
    """One map, with buttons that choose between generation and demand."""
    figure, demand = map_figure(result.generation), map_figure(result.load)
    is_generation = np.repeat([True, False], [len(figure.data), len(demand.data)])
    figure.add_traces(demand.update_traces(visible=False).data)
    choices = zip(HEADINGS.values(), (is_generation, ~is_generation), (figure, demand), strict=True)
    buttons = [
        {
            "label": name,
            "method": "update",
            "args": [{"visible": shown.tolist()}, {"title.text": own.layout.title.text}],
        }
        for name, shown, own in choices
    ]
    return figure.update_layout(updatemenus=[{"type": "buttons", "buttons": buttons, "x": 0, "xanchor": "left"}])
