"""PV and QV curves in Matplotlib."""

from __future__ import annotations

from typing import Any

from pandapower_vfb._plot.canvas import ENTRY_WIDTH, add_legend, axes_for, label_axes, literal, mark_base
from pandapower_vfb._plot.style import COLOURS, GREY
from pandapower_vfb._results import views
from pandapower_vfb._results.curves import NoseCurve
from pandapower_vfb._results.outline import describe
from pandapower_vfb._results.record import LABEL_COLUMNS

_EVENT_MARKERS = "osD^v"


@views.draw_with_matplotlib.register(NoseCurve)
def draw_nose_curve(curve: NoseCurve, ax: Any = None) -> Any:
    ax = axes_for(ax)
    xy, tip = curve.points[["x", "vm_pu"]].to_numpy(), int((curve.points["branch"] == "upper").sum()) - 1
    ax.plot(*xy[: tip + 1].T, color=COLOURS[0], linewidth=2, label="upper branch")
    if tip < len(xy) - 1:
        ax.plot(*xy[tip:].T, color=COLOURS[0], linewidth=1.4, linestyle="--", label="lower branch")
    labels = curve.events[LABEL_COLUMNS].to_numpy(object, na_value=None)
    events = curve.events.assign(name=[describe(*label) for label in labels])
    if curve.nose is not None:
        name = describe(curve.nose.limit, curve.nose.element, curve.nose.element_index)
        events = events[(events["point"] != tip) | (events["name"] != name)]
        style: dict[str, Any] = {"markersize": 10, "markeredgecolor": "white", "markeredgewidth": 0.6}
        _mark(ax, xy[tip], f"nose at {curve.nose.value:.5g}: {name}", "X", color=COLOURS[1], **style)
    # Names are in the legend, because events crowd together on the curve. The first of each kind tells the most.
    ranked = events.loc[events["limit"].duplicated().sort_values(kind="stable").index]
    named, rest = ranked[: len(_EVENT_MARKERS)].sort_index(), ranked["point"].to_numpy()[len(_EVENT_MARKERS) :]
    for point, name, marker, colour in zip(named["point"], named["name"], _EVENT_MARKERS, COLOURS[2:], strict=False):
        # Hollow, so that close events do not hide each other, and wide enough to go around the star.
        style = {"markersize": 9 if point else 15, "markerfacecolor": "none", "markeredgewidth": 1.6}
        _mark(ax, xy[point], f"{name} ({xy[point, 0]:.5g})", marker, color=colour, **style)
    if len(rest):
        ax.plot(*xy[rest].T, ".", color=GREY, markersize=4, label=f"{len(rest)} more (see .events)")
    mark_base(ax, *xy[0])
    label_axes(ax, curve.labels)
    add_legend(ax)
    return ax


def _mark(ax: Any, place: Any, name: str, marker: str, **style: Any) -> None:
    ax.plot(*place, marker, zorder=3, label=literal(name, ENTRY_WIDTH), **style)
