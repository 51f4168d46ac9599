"""Hosting capacities on the grid's map."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import ENTRY_WIDTH, add_legend, axes_for, joined, literal
from pandapower_vfb._plot.layout import MapLayout
from pandapower_vfb._plot.pictures import axes_on
from pandapower_vfb._plot.style import COLOUR_MAP, GREY
from pandapower_vfb._results import views
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.labels import Cause, causes_of, element_in_words
from pandapower_vfb._results.summary import steps_in_words, title
from pandapower_vfb._results.two_way import HEADINGS

BRANCH_COLOUR = "#9A9A9A"
# These keep clear of the colour map, which runs from violet through green to yellow.
_LOOKS = {
    "max_loading_percent": ("#D55E00", "X", "x"),
    "max_vm_pu": ("#000000", "^", "triangle-up-open"),
    "min_vm_pu": ("#CC79A7", "v", "triangle-down-open"),
}
_OTHER_LOOK = "#882255", "D", "diamond-open"
MOST_MARKED = 5
_NUMBER: dict[str, Any] = {
    "textcoords": "offset points",
    "ha": "center",
    "va": "center",
    "fontsize": "small",
    "bbox": {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.6},
    "arrowprops": {"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "shrinkA": 0},
}
WIDE_RANGE = 20.0  # the largest capacity over the least; beyond it the colours go by the logarithm


class _LimitingElement(NamedTuple):
    """One of the elements that limit the most buses."""

    name: str
    colour: str
    marker: str
    symbol: str
    """Plotly's name for the marker."""
    place: np.ndarray
    paths: list[np.ndarray]


@axes_on.register(HostingCapacity)
def tall_axes(capacity: HostingCapacity, figure: Any) -> Any:
    figure.set_figheight(1.25 * figure.get_figheight())  # the title and the legend take up much of it
    return figure.add_subplot()


@views.draw_with_matplotlib.register(HostingCapacity)
def draw_map(capacity: HostingCapacity, ax: Any = None) -> Any:
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax, layout, scale = axes_for(ax), MapLayout(capacity._sketch), capacity._scale
    size = float(np.clip(6000 / len(layout.xy), 3, 70))
    marks = _marks(capacity, layout)
    for mark in marks:
        if mark.paths:
            ax.plot(*joined(mark.paths), color=mark.colour, linewidth=2.4, zorder=1.5)
            look: dict[str, Any] = {"markersize": 8, "markeredgecolor": "white", "markeredgewidth": 0.4}
        else:
            look = {"markersize": 6 + size**0.5, "markerfacecolor": "none", "markeredgewidth": 1.2}
        ax.plot(*mark.place, mark.marker, color=mark.colour, label=literal(mark.name, ENTRY_WIDTH), zorder=3, **look)
    for number, mark in enumerate(marks, 1):
        # Each number stands in another direction, since the marks often crowd together.
        offset = 22 * np.exp(2j * np.pi * (0.1 + number / MOST_MARKED))
        ax.annotate(str(number), mark.place, (offset.real, offset.imag), **_NUMBER)
    for name, paths, style in _branches(layout):
        ax.plot(*joined(paths), style, color=BRANCH_COLOUR, linewidth=0.8, zorder=1, label=name)
    rows, places = _shown(capacity), layout.place(capacity._table.index)
    readings = capacity._values[rows] * scale.factor
    if len(rows):
        low, high = _colour_range(readings)
        norm, extend = (LogNorm if _is_wide(readings, low, high) else Normalize)(low, high), high < readings.max()
        dots = ax.scatter(*places[rows].T, size, readings, cmap=COLOUR_MAP, norm=norm, linewidths=0, zorder=2)
        label = literal(_bar_label(capacity), 50)
        bar = ax.figure.colorbar(dots, ax=ax, shrink=0.8, label=label, extend="max" if extend else "neither")
        if isinstance(norm, LogNorm):
            bar.set_ticks(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
            bar.ax.yaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"), minor_formatter=NullFormatter())
    if len(lost := places[(capacity._table["limit"] == "unsupplied").to_numpy()]):
        ax.plot(*lost.T, "o", markersize=size**0.5, markerfacecolor="white", color=GREY, label="unsupplied")
    slacks = layout.xy[capacity._sketch.buses["is_slack"].to_numpy(bool)]
    ax.plot(*slacks.T, "s", markersize=6 + size**0.5, markerfacecolor="none", color=GREY, zorder=2.5, label="slack")
    ax.set_title("\n".join(literal(line, 70) for line in _title(capacity)), fontsize="medium")
    ax.margins(0.08)  # room for the numbers
    ax.set_aspect(layout.aspect, "datalim")
    ax.set(xticks=[], yticks=[], xlabel="Generated layout" if layout.is_generated else "")
    add_legend(ax, gap=2.0 if layout.is_generated else 0.6)
    return ax


@views.draw_with_plotly.register(HostingCapacity)
def map_figure(capacity: HostingCapacity) -> Any:
    figure, layout, scale = interactive.new_figure(), MapLayout(capacity._sketch), capacity._scale
    size, named = float(np.clip(160 / len(layout.xy) ** 0.5, 4, 13)), {"hovertemplate": "%{text}<extra></extra>"}

    def add_lines(paths: list[np.ndarray], line: dict[str, Any], **details: Any) -> None:
        x, y = joined(paths)
        figure.add_scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", showlegend=False, **details)

    def add_points(places: np.ndarray, name: str, marker: dict[str, Any], **details: Any) -> None:
        figure.add_scatter(x=places[:, 0], y=places[:, 1], mode="markers", marker=marker, name=name, **details)

    for _, paths, style in _branches(layout):
        add_lines(paths, {"color": BRANCH_COLOUR, "width": 1, "dash": "solid" if style == "-" else "dot"})
    for mark in _marks(capacity, layout):
        name = interactive.literal(mark.name)
        if mark.paths:
            add_lines(mark.paths, {"color": mark.colour, "width": 3}, legendgroup=name)
        marker: dict[str, Any] = {"symbol": mark.symbol, "color": mark.colour, "size": 10 if mark.paths else size + 8}
        # At a bus, the hover is the bus's own.
        hover = {"text": [name], **named} if mark.paths else {"hoverinfo": "skip"}
        add_points(mark.place[None], name, marker, legendgroup=name, **hover)
    rows, places, texts = _shown(capacity), layout.place(capacity._table.index), np.array(_hover_texts(capacity))
    if len(others := np.flatnonzero(~np.isfinite(capacity._values))):
        marker = {"symbol": "square-open", "color": GREY, "size": size + 8}
        add_points(places[others], "slack or unsupplied", marker, text=texts[others], **named)
    readings = capacity._values[rows] * scale.factor
    bar: dict[str, Any] = {"title": {"text": interactive.literal(_bar_label(capacity)), "side": "right"}}
    low, high = _colour_range(readings) if len(rows) else (0.0, 1.0)
    if _is_wide(readings, low, high):
        ticks = np.outer(10.0 ** np.arange(-9, 9), [1, 2, 5]).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        readings, low, high = np.log10(readings), np.log10(low), np.log10(high)
        bar |= {"tickvals": np.log10(ticks), "ticktext": [f"{tick:g}" for tick in ticks]}
    marker = {
        "size": size,
        "color": readings,
        "colorscale": COLOUR_MAP,
        "colorbar": bar,
        "cmin": low,
        "cmax": high,
    }
    add_points(places[rows], "buses", marker, text=texts[rows], showlegend=False, **named)
    return figure.update_layout(
        title={"text": "<br>".join(map(interactive.literal, _title(capacity))), "font": {"size": 14}},
        margin={"t": 70},
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x", "scaleratio": layout.aspect},
        legend={"orientation": "h", "y": 0, "yanchor": "top"},
    )


def _title(capacity: HostingCapacity) -> list[str]:
    """Two lines that say what was studied."""
    context = capacity._context
    plant = context.coordinates[0].plant
    assert plant is not None
    parts = [HEADINGS[plant.sign] + ("" if plant.phase is None else f" on phase {plant.phase}")]
    parts += [f"power factor {plant.power_factor}"] * (plant.power_factor is not None)
    parts += ["with a Q model"] * (plant.q_model is not None)
    parts.append(steps_in_words(context))
    parts.append("intact grid" if context.outages is None else counted(len(context.outages), "outage"))
    parts += [counted(len(context.queue), "promised connection")] * bool(context.queue)
    parts += ["relaxed limits"] * bool(len(context.relaxed))
    return [title("Hosting capacity", context), ", ".join(parts)]


def _bar_label(capacity: HostingCapacity) -> str:
    return capacity._scale.label(capacity._context.coordinates[0].label)


def _shown(capacity: HostingCapacity) -> np.ndarray:
    """The rows that have a value, the least last, so that it lies on top where buses share a place."""
    rows = np.flatnonzero(np.isfinite(capacity._values))
    return rows[np.argsort(-capacity._values[rows], kind="stable")]


def _colour_range(readings: np.ndarray) -> tuple[float, float]:
    """The ends of the colour scale, without the few buses beside a substation that would use up the colours."""
    low, high = float(readings.min()), float(np.quantile(readings, 0.95, method="higher"))
    return (low, high) if high > 1.001 * low else (0.0, float(readings.max()) or 1.0)


def _is_wide(readings: np.ndarray, low: float, high: float) -> bool:
    """Whether the capacities need a logarithmic scale. A few buses with next to nothing are no reason for one."""
    return 0 < WIDE_RANGE * low < high and np.median(readings) < high / 5


def _branches(layout: MapLayout) -> list[tuple[str, list[np.ndarray], str]]:
    is_closed = layout.sketch.links["closed"].to_numpy(bool)
    kinds = (
        ("_closed", layout.paths(np.flatnonzero(is_closed)), "-"),
        ("open", layout.paths(np.flatnonzero(~is_closed)), ":"),
    )
    return [kind for kind in kinds if kind[1]]


def _marks(capacity: HostingCapacity, layout: MapLayout) -> list[_LimitingElement]:
    """The few elements that limit the most buses, each with its commonest outage. Among equals, the tightest lead."""
    causes = causes_of(capacity._table.iloc[_shown(capacity)[::-1]])
    marks: list[_LimitingElement] = []
    for cause, count in Counter(Cause(*cause[:3]) for cause in causes).most_common():
        paths = [layout.place([cause.element_index])] if cause.element == "bus" else layout.paths_of(*cause[1:3])
        if paths:
            states = Counter(Cause(*own[:7]) for own in causes if own[:3] == cause[:3])
            ((commonest, often),) = states.most_common(1)
            words = capacity._context.describe(commonest) + "," * bool(commonest.outage)
            name = f"{len(marks) + 1}: {words} limits {counted(often, 'bus')}"
            name += f", and {count - often} more in other states" * (often < count)
            middle = paths[0][[(len(paths[0]) - 1) // 2, len(paths[0]) // 2]].mean(axis=0)
            routes = [path for path in paths if len(path) > 1]
            marks.append(_LimitingElement(name, *_LOOKS.get(cause.limit, _OTHER_LOOK), middle, routes))
        if len(marks) == MOST_MARKED:
            break
    return marks


def _hover_texts(capacity: HostingCapacity) -> list[str]:
    context, scale, table = capacity._context, capacity._scale, capacity._table
    texts = []
    for bus, value, words, note in zip(table.index, capacity._values, capacity._all_words, table["note"], strict=True):
        amount = f": {scale.amount(value)}" if np.isfinite(value) else ""
        head = interactive.literal(element_in_words("bus", bus, context.names))
        lines = map(interactive.literal, [words, note] if isinstance(note, str) else [words])
        texts.append("<br>".join([f"<b>{head}{amount}</b>", *lines]))
    return texts
