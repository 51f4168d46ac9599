"""Matplotlib's Axes, labels and legends. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import shapely

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot.style import BASE_CASE, CAVEAT_COLOUR, one_line, shown_caveats
from pandapower_vfb._results import views
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.units import Scale

FIGURE: dict[str, Any] = {"figsize": (6.8, 6.2), "layout": "constrained"}
LABEL_WIDTH = 58
UPRIGHT_LABEL_WIDTH = 38  # the legend and the caveats take up part of the height
ENTRY_WIDTH = 80
CAVEAT_POINTS = 7.5
CAVEATS_ID = "pandapower_vfb caveats"
_COMPACT = {"columnspacing": 1.2, "handlelength": 1.7, "handletextpad": 0.6}


def axes_for(ax: Any, is_3d: bool = False) -> Any:
    """The user's Axes if they suit, or those of a new pyplot figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(**FIGURE).add_subplot(projection="3d" if is_3d else None)
    if not isinstance(ax, Axes):
        raise InvalidArgument(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}")
    if (ax.name == "3d") != is_3d:
        raise InvalidArgument(f"ax must {'' if is_3d else 'not '}be made with projection='3d' for this plot")
    return ax


def literal(text: object, width: int = LABEL_WIDTH, lines: int = 2) -> str:
    """Text that Matplotlib shows as it is, on a few lines at most."""
    wrapped = textwrap.fill(one_line(text, lines * (width - 3)), width).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore, unless a zero-width space comes first.
    return "\u200b" + wrapped if wrapped.startswith("_") else wrapped


def label_axes(ax: Any, labels: Sequence[str], scales: Sequence[Scale] = ()) -> None:
    """Label the axes. With ``scales`` a small grid reads in kW, while the data stay in MW for users to draw on."""
    axes = [ax.xaxis, ax.yaxis, *([ax.zaxis] if ax.name == "3d" else [])]
    for number, (axis, label) in enumerate(zip(axes, labels, strict=True)):
        if number < len(scales):
            label = scales[number].label(label)
            read_in(axis, scales[number])
        if ax.name == "3d":
            axis.set_label_text(literal(label, 36), fontsize="small")
        else:
            axis.set_label_text(literal(label, LABEL_WIDTH if axis is ax.xaxis else UPRIGHT_LABEL_WIDTH, lines=3))
    if ax.name == "3d":
        ax.locator_params(nbins=5)
        ax.tick_params(labelsize="small")
        ax.set_box_aspect(None, zoom=0.92)  # or the labels are cut off
    else:
        ax.set(axisbelow=True)
        ax.grid(True, color="black", alpha=0.08, linewidth=0.6)


def read_in(axis: Any, scale: Scale) -> None:
    """Show an axis's ticks in a scale's unit.

    Each tick carries it, and so stays true if the user replaces the label.
    """
    from matplotlib.ticker import FuncFormatter, MaxNLocator, ScalarFormatter

    if scale.factor != 1:
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(partial(_tick, scale)))
    elif getattr(getattr(axis.get_major_formatter(), "func", None), "func", None) is _tick:
        axis.set_major_formatter(ScalarFormatter())  # a larger region has joined a small one


def _tick(scale: Scale, value: float, position: int | None) -> str:
    return scale.amount(round(value, 12), 6).replace("-", "\N{MINUS SIGN}")


def shade(ax: Any, region: shapely.Geometry, **style: Any) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    # A hole stays empty only if it winds the other way round.
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(region)))
    if len(rings):
        path = Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))
        ax.add_patch(PathPatch(path, linewidth=0, zorder=0.4, **style))


def joined(paths: Sequence[np.ndarray]) -> np.ndarray:
    """The coordinates of several paths, a row for each axis, with NaN to lift the pen between them."""
    return np.vstack([part for path in paths for part in (path, np.full(path.shape[1], np.nan))][:-1]).T


def mark_base(ax: Any, x: float, y: float) -> None:
    ax.plot(x, y, "k*", markersize=12, markeredgecolor="white", markeredgewidth=0.6, zorder=4, label=BASE_CASE)


def add_legend(ax: Any, gap: float = 4.4) -> None:
    """Put the legend under the Axes, where it covers nothing, in as many columns as fit. ``gap`` is in lines."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if BASE_CASE in entries:
        entries[BASE_CASE] = entries.pop(BASE_CASE)
    if not entries:
        return
    below_label = gap + 1.6 * ax.get_xlabel().count("\n")
    style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": below_label, "frameon": False}
    for columns in (3, 2, 1):
        legend = ax.legend(entries.values(), entries.keys(), ncols=columns, fontsize="small", **style, **_COMPACT)
        if legend.get_window_extent().width <= 1.15 * ax.bbox.width:
            break
    _make_room(ax, legend)


@views.note_on_axes.register(Result)
def note_caveats(result: Result, ax: Any, label: str | None = None) -> Any:
    return write_caveats(ax, result.caveats, label)


def write_caveats(ax: Any, own: list[str], label: str | None = None) -> Any:
    """Write caveats under the legend, with those already there. One that holds for some results only names them."""
    results = [(label, own)]
    for note in [text for text in ax.texts if text.get_gid() == CAVEATS_ID]:
        results = note.results + results
        note.remove()
    caveats = []
    for caveat in dict.fromkeys(caveat for _, listed in results for caveat in listed):
        owners = [name for name, listed in results if caveat in listed]
        is_shared = len(owners) == len(results) or None in owners
        caveats.append(caveat if is_shared else f"{', '.join(map(str, owners))}: {caveat}")
    width = max(int(ax.bbox.width * 72 / ax.figure.dpi / (0.52 * CAVEAT_POINTS)), 30)
    text = "\n".join(literal(f"• {caveat}", width, lines=math.ceil(260 / width)) for caveat in shown_caveats(caveats))
    if ax.name == "3d":
        below, gap = "axes fraction", 22
    else:
        below, gap = ax.get_legend() or ax.xaxis.label, 4
    note = ax.annotate(
        text, (0.5, 0), (0, -gap), xycoords=below, textcoords="offset points", annotation_clip=False, gid=CAVEATS_ID,
        ha="center", va="top", multialignment="left", fontsize=CAVEAT_POINTS, color=CAVEAT_COLOUR, zorder=6,
    )  # fmt: skip
    note.results = results
    note.set_visible(bool(caveats))
    if caveats:
        _make_room(ax, note)
    return ax


def _make_room(ax: Any, lowest: Any) -> None:
    """Shrink the Axes so that what is under them stays on the figure, unless a layout engine does that."""
    if ax.figure.figure.get_layout_engine() is not None:
        return
    ax.xaxis.get_tightbbox()  # puts the label in its place
    box, spec = ax.get_position(), ax.get_subplotspec()
    floor = 0.025 if spec is None or spec.is_last_row() else spec.get_position(ax.figure).y0 - 0.03
    lift = floor - lowest.get_window_extent().transformed(ax.figure.transSubfigure.inverted()).y0
    if 0 < lift < 0.7 * box.height:
        ax.set_position((box.x0, box.y0 + lift, box.width, box.height - lift))
        ax.set_in_layout(True)  # set_position opts out of a later tight_layout
