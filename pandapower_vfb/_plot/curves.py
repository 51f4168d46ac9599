"""Results along a single axis: PV and QV curves, and the voltages at a boundary point."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import ENTRY_WIDTH, add_legend, axes_for, label_axes, literal, mark_base
from pandapower_vfb._plot.style import COLOURS, GREY
from pandapower_vfb._results import views
from pandapower_vfb._results.curves import BoundaryPoint, NoseCurve
from pandapower_vfb._results.labels import limit_in_words
from pandapower_vfb._results.units import Scale

_EVENT_MARKERS = "osD^v"
_PER_UNIT = Scale("p.u.", "p.u.", 1)
_PROFILE_LABELS = "Bus", "Voltage [p.u.]"


@views.draw_with_matplotlib.register(NoseCurve)
def draw_nose_curve(curve: NoseCurve, ax: Any = None) -> Any:
    ax, scale = axes_for(ax), curve._scale
    xy, tip = _path_and_tip(curve)
    ax.plot(*xy[: tip + 1].T, color=COLOURS[0], linewidth=2, label="upper branch")
    if tip < len(xy) - 1:
        ax.plot(*xy[tip:].T, color=COLOURS[0], linewidth=1.4, linestyle="--", label="lower branch")
    events = curve._events
    if curve.nose is not None:
        events = events[(events["point"] != tip) | (events["limit"] != curve.nose.limit)]
        style: dict[str, Any] = {"markersize": 10, "markeredgecolor": "white", "markeredgewidth": 0.6}
        name = f"nose at {scale.amount(curve.nose.value, 5)}: {curve.nose._words}"
        _mark(ax, xy[tip], name, "X", color=COLOURS[1], **style)
    # Names are in the legend, because events crowd together on the curve. The first of each kind tells the most.
    ranked = events.loc[events["limit"].duplicated().sort_values(kind="stable").index]
    named, rest = ranked[: len(_EVENT_MARKERS)].sort_index(), ranked["point"].to_numpy()[len(_EVENT_MARKERS) :]
    for point, name, marker, colour in zip(named["point"], named["words"], _EVENT_MARKERS, COLOURS[2:], strict=False):
        # Hollow, so that close events do not hide each other, and wide enough to go around the star.
        style = {"markersize": 9 if point else 15, "markerfacecolor": "none", "markeredgewidth": 1.6}
        _mark(ax, xy[point], f"{name}: {scale.amount(xy[point, 0], 5)}", marker, color=colour, **style)
    if len(rest):
        ax.plot(*xy[rest].T, ".", color=GREY, markersize=4, label=f"{len(rest)} more (see .events)")
    mark_base(ax, *_base_case(curve))
    label_axes(ax, curve.labels, [scale])
    add_legend(ax)
    return ax


@views.draw_with_plotly.register(NoseCurve)
def nose_curve_figure(curve: NoseCurve) -> Any:
    figure, scales, (xy, tip) = interactive.new_figure(), [curve._scale, _PER_UNIT], _path_and_tip(curve)
    for name, path, dash in (("upper branch", xy[: tip + 1], "solid"), ("lower branch", xy[tip:], "dash")):
        if len(path) > 1:
            places, line = interactive.densified(path, np.ptp(xy, axis=0)), {"color": COLOURS[0], "dash": dash}
            details = interactive.hover(name, places, scales)
            figure.add_scatter(x=places[:, 0], y=places[:, 1], mode="lines", line=line, name=name, **details)
    for number, (limit, events) in enumerate(curve._events.groupby("limit", sort=False)):
        places = xy[events["point"]]
        figure.add_scatter(
            x=places[:, 0],
            y=places[:, 1],
            mode="markers",
            marker={"size": 9, "color": COLOURS[1 + number % (len(COLOURS) - 1)]},
            name=interactive.literal(limit_in_words(str(limit))),
            text=list(map(interactive.literal, events["words"])),
            **interactive.hover("%{text}", places, scales),
        )
    interactive.add_base_case(figure, *_base_case(curve), scales)
    return figure.update_layout(interactive.axis_layouts(curve.labels, scales, xy.T))


@views.draw_with_matplotlib.register(BoundaryPoint)
def draw_point(point: BoundaryPoint, ax: Any = None) -> Any:
    ax = axes_for(ax)
    for colour, (name, vm_pu) in zip(COLOURS, _profiles(point).items(), strict=False):
        ax.plot(vm_pu.index, vm_pu.to_numpy(), "o", markersize=4, color=colour, label=name)
    if point.limit.endswith("vm_pu") and np.isfinite(point.limit_value):
        ax.axhline(point.limit_value, color=GREY, linestyle=":", linewidth=1.2)
    if point.element == "bus":
        style = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.6, "color": "black"}
        _mark(ax, _binding_bus(point), point._words, "o", **style)
    ax.locator_params(axis="x", integer=True)
    ax.set_title("\n".join(literal(line, 70) for line in _title(point)), fontsize="medium")
    label_axes(ax, _PROFILE_LABELS)
    add_legend(ax)
    return ax


@views.draw_with_plotly.register(BoundaryPoint)
def point_figure(point: BoundaryPoint) -> Any:
    figure, details = interactive.new_figure(), {"hovertemplate": "bus %{x}<br>%{y:.5f} p.u.<extra></extra>"}
    for colour, (name, vm_pu) in zip(COLOURS, _profiles(point).items(), strict=False):
        figure.add_scatter(x=vm_pu.index, y=vm_pu, mode="markers", marker={"color": colour}, name=name, **details)
    if point.element == "bus":
        (x, y), marker = _binding_bus(point), {"symbol": "circle-open", "size": 15, "color": "black"}
        name = interactive.literal(point._words)
        figure.add_scatter(x=[x], y=[y], mode="markers", marker=marker, name=name, **details)
    title = {"text": "<br>".join(map(interactive.literal, _title(point))), "font": {"size": 14}}
    return figure.update_layout(
        title=title, margin={"t": 70}, xaxis_title=_PROFILE_LABELS[0], yaxis_title=_PROFILE_LABELS[1]
    )


def _path_and_tip(curve: NoseCurve) -> tuple[np.ndarray, int]:
    return curve.points[["x", "vm_pu"]].to_numpy(), int((curve.points["branch"] == "upper").sum()) - 1


def _base_case(curve: NoseCurve) -> tuple[float, float]:
    """Where the base case is marked. An overloaded one has no voltage, and is shown at the height of the nose."""
    xy, tip = _path_and_tip(curve)
    return curve.base, xy[0 if np.isclose(xy[0, 0], curve.base) else tip, 1]


def _profiles(point: BoundaryPoint) -> dict[str, pd.Series]:
    """The voltages by bus; for each phase, if they are by bus and phase."""
    if point.vm_pu.index.nlevels == 1:
        return {"voltage": point.vm_pu}
    return {f"phase {phase}": vm_pu.droplevel(1) for phase, vm_pu in point.vm_pu.groupby(level=1)}


def _binding_bus(point: BoundaryPoint) -> tuple[Any, float]:
    profiles = _profiles(point)
    vm_pu = profiles.get(f"phase {point.phase}", next(iter(profiles.values())))
    return point.element_index, float(vm_pu[point.element_index])


def _title(point: BoundaryPoint) -> list[str]:
    return [line.strip() for line in point._summary()[1:3]]


def _mark(ax: Any, place: Any, name: str, marker: str, **style: Any) -> None:
    ax.plot(*place, marker, zorder=3, label=literal(name, ENTRY_WIDTH, lines=3), **style)
