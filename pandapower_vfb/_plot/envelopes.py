"""Envelopes: a bar for each customer, or with time steps a band over time. Export is up, and import down."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import ENTRY_WIDTH, add_legend, axes_for, label_axes, literal, read_in
from pandapower_vfb._plot.style import COLOURS, legend_entries
from pandapower_vfb._results import views
from pandapower_vfb._results.envelopes import SIDES, Envelopes
from pandapower_vfb._results.units import Scale

MOST_TICKS = 12
_POWER = "Export (+) and import (\N{MINUS SIGN}) [MW]"
_PLAIN = Scale("", "", 1)


def _is_schedule(result: Envelopes) -> bool:
    return len(result._sizes) > 1


def _customers(result: Envelopes) -> list[str]:
    return [f"{plant.bus}{plant.phase or ''}" for plant in result._plants]


def _bars(result: Envelopes) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """For each entry of the legend: its colour, and the positions among the sizes with their signed heights."""
    reasons, count = result._limiting[0], len(result._plants)
    ranked = {result._causes[reason]: reason for reason, _ in Counter(reasons.tolist()).most_common()}
    entries = legend_entries(list(ranked), lambda cause: result._words(ranked[cause]))
    own = np.array([entries[result._causes[reason]] for reason in reasons])
    heights = result._sizes[0] * np.repeat([1, -1], count)
    for number, entry in enumerate(dict.fromkeys(entries[cause] for cause in ranked)):
        yield entry, COLOURS[number % len(COLOURS)], np.flatnonzero(own == entry), heights[own == entry]


def _times(result: Envelopes) -> Any:
    """The steps' labels if they are ascending numbers or times, and otherwise their positions."""
    steps = pd.Index([] if result._steps is None else result._steps)
    is_scale = steps.dtype.kind in "iufM" and steps.is_monotonic_increasing
    return steps if is_scale else np.arange(len(steps))


def _bands(result: Envelopes) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each side: the least, the mean and the greatest limit among the customers."""
    for side, colour, sizes, sign in zip(SIDES, COLOURS, result._by_side, (1, -1), strict=False):
        yield side, colour, sign * np.array([sizes.min(axis=1), sizes.mean(axis=1), sizes.max(axis=1)])


def _x_label(result: Envelopes) -> str:
    return "Time step" if _is_schedule(result) else "Bus" + " and phase" * any(one.phase for one in result._plants)


@views.draw_with_matplotlib.register(Envelopes)
def draw_envelopes(result: Envelopes, ax: Any = None) -> Any:
    ax = axes_for(ax)
    if _is_schedule(result):
        times = _times(result)
        for side, colour, (least, mean, most) in _bands(result):
            ax.plot(times, mean, color=colour, linewidth=1.5, label=f"{side}: mean of the customers")
            ax.fill_between(times, least, most, color=colour, alpha=0.25, linewidth=0, label=f"{side}: their range")
        if isinstance(times, pd.DatetimeIndex):
            from matplotlib.dates import ConciseDateFormatter

            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=times.tz))
    else:
        names = _customers(result)
        for entry, colour, places, heights in _bars(result):
            ax.bar(places % len(names), heights, color=colour, label=literal(entry, ENTRY_WIDTH))
        every = -(-len(names) // MOST_TICKS)
        ax.set_xticks(range(0, len(names), every), names[::every], fontsize="small")
    ax.axhline(0, color="black", linewidth=0.8)
    label_axes(ax, [_x_label(result), result._scale.label(_POWER)])
    read_in(ax.yaxis, result._scale)
    add_legend(ax)
    return ax


@views.draw_with_plotly.register(Envelopes)
def envelopes_figure(result: Envelopes) -> Any:
    figure, scale = interactive.new_figure(), result._scale
    extent = [-result._by_side[1].max(), result._by_side[0].max()]
    layout = interactive.axis_layouts([_x_label(result), _POWER], [_PLAIN, scale], [None, extent])
    if _is_schedule(result):
        times, reading = _times(result), f"%{{x}}<br>%{{customdata:.4g}} {scale.unit}"
        for side, colour, values in _bands(result):
            for name, own in zip(("least", "greatest", "mean"), values[[0, 2, 1]], strict=True):
                style = {"line": {"color": colour, "width": 2 if name == "mean" else 0.5}, "mode": "lines"}
                details = {"customdata": np.abs(own) * scale.factor, "hovertemplate": reading}
                fill = "tonexty" if name == "greatest" else None
                figure.add_scatter(x=times, y=own, name=f"{side}: {name}", fill=fill, **style, **details)
        return figure.update_layout(layout)
    names = _customers(result)
    for entry, colour, places, heights in _bars(result):
        texts = [
            f"bus {names[place % len(names)]}: {SIDES[place // len(names)]} {scale.amount(abs(height))}<br>"
            + interactive.literal(result._words(result._limiting[0, place]))
            for place, height in zip(places.tolist(), heights, strict=True)
        ]
        details = {"hovertext": texts, "hoverinfo": "text"}
        figure.add_bar(
            x=places % len(names), y=heights, name=interactive.literal(entry), marker_color=colour, **details
        )
    every = -(-len(names) // (2 * MOST_TICKS))
    layout["xaxis"] |= {"tickvals": list(range(0, len(names), every)), "ticktext": names[::every]}
    return figure.update_layout(layout, barmode="relative")
