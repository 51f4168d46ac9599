"""The ranges of P and Q that a grid can draw, as two bands over time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import add_legend, axes_for, label_axes, literal
from pandapower_vfb._plot.style import COLOURS
from pandapower_vfb._results import views
from pandapower_vfb._results.flexibility_series import QUANTITIES, FlexibilitySeries
from pandapower_vfb._results.units import scale_of

MOST_NAMED_STEPS = 30


class _Range(NamedTuple):
    """The range of P or Q over time, in the unit that is shown, with NaN at a step that has no dispatch."""

    letter: str
    unit: str
    colour: str
    low: np.ndarray
    high: np.ndarray
    base: np.ndarray


def _bands(series: FlexibilitySeries) -> Iterator[_Range]:
    """The bands of P and of Q. Their units have the same prefix, since they share an axis."""
    numbers = series._table.select_dtypes(float).fillna(0.0).to_numpy()
    for (letter, column, unit), colour in zip(QUANTITIES, COLOURS, strict=False):
        scale = scale_of(unit, numbers)
        own = (scale.factor * series._table[f"{part}_{column}"].to_numpy() for part in ("min", "max", "base"))
        yield _Range(letter, scale.unit, colour, *own)


def _times(series: FlexibilitySeries) -> pd.Index:
    """The steps' labels if they are ascending numbers or times, and otherwise their positions."""
    steps = series._table.index
    if steps.dtype.kind not in "iufM" or not steps.is_monotonic_increasing:
        return pd.RangeIndex(len(steps))
    return steps.tz_localize(None) if isinstance(steps, pd.DatetimeIndex) else steps


def _names(series: FlexibilitySeries) -> list[str] | None:
    steps = series._table.index
    return list(map(str, steps)) if steps.dtype.kind not in "iufM" and len(steps) <= MOST_NAMED_STEPS else None


def _y_label(bands: list[_Range]) -> str:
    return "Drawn " + " and ".join(f"{band.letter} [{band.unit}]" for band in bands)


@views.draw_with_matplotlib.register(FlexibilitySeries)
def draw_ranges(series: FlexibilitySeries, ax: Any = None) -> Any:
    from matplotlib.dates import ConciseDateFormatter

    ax, times, bands = axes_for(ax), _times(series), list(_bands(series))
    x = times.to_numpy()
    for band in bands:
        look = {"color": band.colour, "alpha": 0.25, "linewidth": 0}
        ax.fill_between(x, band.low, band.high, step="mid", label=f"range of {band.letter}", **look)
        ax.vlines(x, band.low, band.high, color=band.colour, alpha=0.5, linewidth=min(1.5, 30 / len(x)))
        ax.plot(
            x, band.base, ".-", color=band.colour, markersize=3, linewidth=1, label=f"{band.letter} at the base case"
        )
    label_axes(ax, ("Time step", _y_label(bands)))
    if names := _names(series):
        ax.set_xticks(x, [literal(name, 16, lines=1) for name in names], rotation=0 if len(x) <= 8 else 90)
    elif isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.locator_params(axis="x", integer=pd.api.types.is_integer_dtype(times))
    add_legend(ax)
    return ax


@views.draw_with_plotly.register(FlexibilitySeries)
def ranges_figure(series: FlexibilitySeries) -> Any:
    figure, times, bands = interactive.new_figure(), _times(series), list(_bands(series))
    for band in bands:
        hover = f"%{{y:.4g}} {band.unit}"
        # Bars leave a gap where a step has no range, which a filled line would bridge.
        figure.add_bar(
            x=times,
            base=band.low,
            y=band.high - band.low,
            customdata=np.column_stack([band.low, band.high]),
            marker={"color": band.colour, "opacity": 0.3, "line": {"width": 0}},
            name=f"range of {band.letter}",
            hovertemplate=f"%{{customdata[0]:.4g}} to %{{customdata[1]:.4g}} {band.unit}",
        )
        line = {"color": band.colour, "width": 1.5}
        figure.add_scatter(x=times, y=band.base, line=line, name=f"{band.letter} at the base case", hovertemplate=hover)
    x_axis: dict[str, Any] = {"title": {"text": "Time step"}}
    if names := _names(series):
        x_axis |= {"tickvals": list(times), "ticktext": list(map(interactive.literal, names))}
    y_axis = {"title": {"text": _y_label(bands)}}
    return figure.update_layout(xaxis=x_axis, yaxis=y_axis, barmode="overlay", bargap=0, hovermode="x unified")
