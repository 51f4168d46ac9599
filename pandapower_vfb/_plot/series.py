"""A series of limits, over time or as a duration curve."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import ENTRY_WIDTH, add_legend, axes_for, label_axes, literal, read_in
from pandapower_vfb._plot.style import COLOURS, legend_entries
from pandapower_vfb._results import views
from pandapower_vfb._results.labels import step_in_words
from pandapower_vfb._results.series import BoundarySeries

MOST_JOINED = 2000  # steps; a line through more would only fill the picture
MOST_NAMED_STEPS = 30


class _SeriesCurve(NamedTuple):
    """A series as it is drawn. Each array has an entry for each step, in the order of drawing."""

    rows: np.ndarray
    x: pd.Index
    y: np.ndarray
    """The limit at each step; NaN where nothing limits."""
    labels: tuple[str, str]
    groups: dict[str, np.ndarray]
    """For each entry of the legend, which steps it has."""

    @classmethod
    def of(cls, series: BoundarySeries, duration: bool) -> _SeriesCurve:
        steps, y = series._table.index, np.where(np.isfinite(series._values), series._values, np.nan)
        rows, label = np.arange(len(y)), "Time step"
        if duration:
            rows, label = np.argsort(-np.abs(series._values), kind="stable"), "Time steps that allow this much [%]"
            x = pd.Index(100 * np.arange(1, len(y) + 1) / len(y))
        elif isinstance(steps, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(steps):
            rows = steps.argsort()
            x = steps[rows].tz_localize(None) if isinstance(steps, pd.DatetimeIndex) else steps[rows]
        else:
            x = pd.Index(map(str, steps)) if len(steps) <= MOST_NAMED_STEPS else pd.Index(rows)
        codes, causes = series._limits
        codes = np.where(np.isnan(y), -1, codes)[rows]
        entries = legend_entries([causes[code] for code in np.unique(codes[codes >= 0])], series._context.describe)
        names = np.array([*map(entries.get, causes), None])[codes]
        groups = {name: names == name for name in dict.fromkeys(entries.values())}
        return cls(rows, x, y[rows], (label, series._context.coordinates[0].label), groups)

    @property
    def size(self) -> float:
        return float(np.clip(60 / len(self.y) ** 0.5, 1.2, 7))

    @property
    def is_named(self) -> bool:
        return pd.api.types.is_string_dtype(self.x)


@views.draw_with_matplotlib.register(BoundarySeries)
def draw_series(series: BoundarySeries, ax: Any = None, duration: bool = False) -> Any:
    from matplotlib.dates import ConciseDateFormatter

    ax, curve, scale = axes_for(ax), _SeriesCurve.of(series, duration), series._scale
    x = np.arange(len(curve.x)) if curve.is_named else curve.x.to_numpy()
    if len(x) <= MOST_JOINED and not curve.is_named:
        ax.plot(x, curve.y, color="#BBBBBB", linewidth=0.8, drawstyle="steps-pre" if duration else "steps-mid")
    for colour, (name, own) in zip(COLOURS, curve.groups.items(), strict=False):
        look = {"color": colour, "markeredgewidth": 0, "rasterized": len(x) > MOST_JOINED, "clip_on": False}
        ax.plot(x[own], curve.y[own], "o", markersize=curve.size, label=literal(name, ENTRY_WIDTH), **look)
    ax.update_datalim([(ax.dataLim.x0, 0.0)] if curve.groups else [], updatex=False)
    label_axes(ax, (curve.labels[0], scale.label(curve.labels[1])))
    read_in(ax.yaxis, scale)
    if curve.is_named:
        ax.set_xticks(x, [literal(name, 16, lines=1) for name in curve.x], rotation=0 if len(x) <= 8 else 90)
    elif isinstance(curve.x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif duration:
        ax.set_xlim(0, 100)
    else:
        ax.locator_params(axis="x", integer=pd.api.types.is_integer_dtype(curve.x))
    add_legend(ax)
    for handle in ax.get_legend().legend_handles if ax.get_legend() else ():
        handle.set_markersize(6)
    return ax


@views.draw_with_plotly.register(BoundarySeries)
def series_figure(series: BoundarySeries, duration: bool = False) -> Any:
    figure, curve, scale = interactive.new_figure(), _SeriesCurve.of(series, duration), series._scale
    x = curve.x.map(interactive.literal) if curve.is_named else curve.x
    add = figure.add_scattergl if len(x) > MOST_JOINED else figure.add_scatter
    steps = np.array([step_in_words(step, series._context.needs_year) for step in series._table.index[curve.rows]])
    words = np.array(series._all_words, object)[curve.rows]
    for colour, (name, own) in zip(COLOURS, curve.groups.items(), strict=False):
        cells = zip(curve.y[own], words[own], steps[own], strict=True)
        add(
            x=x[own],
            y=curve.y[own],
            mode="markers",
            marker={"color": colour, "size": 1.5 + 1.3 * curve.size},
            name=interactive.literal(name),
            text=[interactive.literal(f"{scale.amount(y, 6)}: {text}, {step}") for y, text, step in cells],
            hovertemplate="%{text}<extra></extra>",
        )
    shown = np.append(curve.y, 0.0)
    y_axis = interactive.axis_layouts([curve.labels[1]], [scale], [shown])["xaxis"] | {"rangemode": "tozero"}
    x_axis: dict = {"title": {"text": interactive.literal(curve.labels[0])}}
    x_axis |= {"type": "category", "categoryarray": x} if curve.is_named else {}
    return figure.update_layout(xaxis=x_axis, yaxis=y_axis, legend={"itemsizing": "constant"}, showlegend=True)
