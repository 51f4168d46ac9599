"""Contours and surfaces in Matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot.boundaries import OTHER_STYLE, UNEXPLORED_STYLE
from pandapower_vfb._plot.canvas import (
    UPRIGHT_LABEL_WIDTH,
    add_legend,
    axes_for,
    joined,
    label_axes,
    literal,
    read_in,
    shade,
)
from pandapower_vfb._plot.style import COLOUR_MAP, GREY, OTHER_SHEETS, curves_of, raised
from pandapower_vfb._results import views
from pandapower_vfb._results.contours import BoundarySurface, Contours
from pandapower_vfb._results.labels import UNEXPLORED

_COLUMNS = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2], "3d": [0, 1, 2]}
SECTIONS = 17
MOST_TICKS = 12
LEAST_GAP = 0.02  # of the extent along z, between the slices that are drawn on a surface


@views.draw_with_matplotlib.register(Contours)
def draw_contours(contours: Contours, ax: Any = None, view: str = "xy") -> Any:
    ax = _axes(ax, view, contours)
    scale = _colours(ax, contours.values, contours, 2)
    if view == "xy":
        # Lines alone do not tell a ring from two nested regions.
        for boundary, level in zip(contours, contours.values, strict=True):
            shade(ax, boundary.region, facecolor=scale.to_rgba(level), alpha=min(0.15, 0.9 / len(contours)))
    _draw_slices(contours, ax, view, scale, linewidth=1.4)
    return ax


@views.draw_with_matplotlib.register(BoundarySurface)
def draw_surface(surface: BoundarySurface, ax: Any = None, view: str = "3d") -> Any:
    if isinstance(view, str) and view == "xy":
        return draw_contours(surface.contours, ax)
    ax = _axes(ax, view, surface.contours)
    if view == "3d":
        scale = _colours(ax, surface.contours.values, surface.contours, 2)
        # See-through, so that holes and folds show.
        style = {"cmap": scale.cmap, "norm": scale.norm, "alpha": 0.3, "linewidth": 0}
        ax.plot_trisurf(*surface.vertices.T, triangles=surface.faces, **style)
        _draw_slices(_spaced(surface.contours), ax, view, scale, linewidth=0.7)
        return ax
    # From the side, slices along z are mere bars. Cuts along the hidden axis show the shape.
    hidden = 1 if view == "xz" else 0
    depths = surface.vertices[:, hidden]
    scale = _colours(ax, depths, surface.contours, hidden)
    for level in np.linspace(depths.min(), depths.max(), SECTIONS + 2)[1:-1]:
        if cuts := list(_section(surface, hidden, level)):
            ax.plot(*joined(cuts)[_COLUMNS[view]], color=scale.to_rgba(level), linewidth=1.2, solid_capstyle="round")
    return ax


def _axes(ax: Any, view: str, contours: Contours) -> Any:
    if not (isinstance(view, str) and view in _COLUMNS):
        raise InvalidArgument(f"view must be one of {', '.join(map(repr, _COLUMNS))}, not {view!r}")
    ax = axes_for(ax, is_3d=view == "3d")
    columns, scales = _COLUMNS[view], contours._scales
    label_axes(ax, [contours.labels[column] for column in columns], [scales[column] for column in columns])
    return ax


def _colours(ax: Any, values: np.ndarray, contours: Contours, axis: int) -> Any:
    """A colour scale for the values, and its bar unless they have an axis of their own."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    colours = ListedColormap(colormaps[COLOUR_MAP](np.linspace(0, 0.78, 256)))  # the pale end is lost on white
    scale = ScalarMappable(Normalize(values.min(), values.max()), colours)
    if ax.name != "3d":
        levels = np.unique(values)
        has_room = (np.diff(levels) >= np.ptp(levels) / (2 * MOST_TICKS)).all() and len(levels) <= MOST_TICKS
        reading = contours._scales[axis]
        label = literal(reading.label(contours.labels[axis]), UPRIGHT_LABEL_WIDTH, lines=3)
        bar = ax.figure.colorbar(scale, ax=ax, label=label, format="%.4g")
        read_in(bar.ax.yaxis, reading)
        if has_room:
            bar.set_ticks(levels)
    return scale


def _draw_slices(contours: Contours, ax: Any, view: str, scale: Any, linewidth: float) -> None:
    styles = {"linewidth": linewidth}, OTHER_STYLE, UNEXPLORED_STYLE
    for boundary, level in zip(contours, contours.values, strict=True):
        for paths, style in zip(curves_of(boundary._outline), styles, strict=True):
            if paths:
                line = joined([raised(path, level) for path in paths])
                ax.plot(*line[_COLUMNS[view]], color=scale.to_rgba(level), **style)
    for kind, label in ((1, OTHER_SHEETS), (2, UNEXPLORED)):
        if view != "3d" and any(curves_of(boundary._outline)[kind] for boundary in contours):
            ax.plot([], [], color=GREY, label=label, **styles[kind])
            add_legend(ax)


def _spaced(contours: Contours) -> Contours:
    """The slices to draw, evenly spaced. They crowd where their shape changes, and would look like bands."""
    levels, kept = contours.values, [0]
    for row, level in enumerate(levels):
        if abs(level - levels[kept[-1]]) > LEAST_GAP * np.ptp(levels):
            kept.append(row)
    return Contours([contours[row] for row in kept])


def _section(surface: BoundarySurface, column: int, level: float) -> np.ndarray:
    """The line in which a plane cuts each triangle, as (n, 2, 3)."""
    starts = surface.vertices[surface.faces]
    ends = np.roll(starts, -1, axis=1)
    is_cut = (starts[..., column] > level) != (ends[..., column] > level)  # two sides of a triangle, or none
    starts, chords = starts[is_cut], (ends - starts)[is_cut]
    return (starts + ((level - starts[:, column]) / chords[:, column])[:, None] * chords).reshape(-1, 2, 3)
