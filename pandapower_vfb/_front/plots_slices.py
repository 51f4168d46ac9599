"""Contours and surfaces in Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pandapower_vfb._api import views
from pandapower_vfb._api.contours import BoundarySurface, Contours
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._front.plots import OTHER_STYLE
from pandapower_vfb._front.plots_canvas import axes_for, joined, label_axes, literal
from pandapower_vfb._front.plots_style import COLOUR_MAP, curves_of, raised

_COLUMNS = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2], "3d": [0, 1, 2]}
SECTIONS = 17


@views.draw_with_matplotlib.register(Contours)
def draw_contours(contours: Contours, ax: Any = None, view: str = "xy") -> Any:
    ax = _axes(ax, view, contours.labels)
    _draw_slices(contours, ax, view, _colour_bar(ax, contours.values, contours.labels[2]), linewidth=1.4)
    return ax


@views.draw_with_matplotlib.register(BoundarySurface)
def draw_surface(surface: BoundarySurface, ax: Any = None, view: str = "3d") -> Any:
    if isinstance(view, str) and view == "xy":
        return draw_contours(surface.contours, ax)
    ax = _axes(ax, view, surface.labels)
    if view == "3d":
        scale = _colour_bar(ax, surface.contours.values, surface.labels[2])
        # See-through, so that holes and folds show.
        style = {"cmap": scale.cmap, "norm": scale.norm, "alpha": 0.3, "linewidth": 0}
        ax.plot_trisurf(*surface.vertices.T, triangles=surface.faces, **style)
        _draw_slices(surface.contours, ax, view, scale, linewidth=0.7)
        return ax
    # From the side, slices along z are mere bars. Cuts along the hidden axis show the shape.
    hidden = 1 if view == "xz" else 0
    depths = surface.vertices[:, hidden]
    scale = _colour_bar(ax, depths, surface.labels[hidden])
    for level in np.linspace(depths.min(), depths.max(), SECTIONS + 2)[1:-1]:
        if cuts := list(_section(surface, hidden, level)):
            ax.plot(*joined(cuts)[_COLUMNS[view]], color=scale.to_rgba(level), linewidth=1.2, solid_capstyle="round")
    return ax


def _axes(ax: Any, view: str, labels: Sequence[str]) -> Any:
    if not (isinstance(view, str) and view in _COLUMNS):
        raise InvalidArgument(f"view must be one of {', '.join(map(repr, _COLUMNS))}, not {view!r}")
    ax = axes_for(ax, is_3d=view == "3d")
    label_axes(ax, [labels[column] for column in _COLUMNS[view]])
    return ax


def _colour_bar(ax: Any, values: np.ndarray, label: str) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(values.min(), values.max()), COLOUR_MAP)
    ax.figure.colorbar(scale, ax=ax, label=literal(label), **({"shrink": 0.6, "pad": 0.08} if ax.name == "3d" else {}))
    return scale


def _draw_slices(contours: Contours, ax: Any, view: str, scale: Any, linewidth: float) -> None:
    for boundary, level in zip(contours, contours.values, strict=True):
        for paths, style in zip(curves_of(boundary._outline), ({"linewidth": linewidth}, OTHER_STYLE), strict=True):
            if paths:
                line = joined([raised(path, level) for path in paths])
                ax.plot(*line[_COLUMNS[view]], color=scale.to_rgba(level), **style)


def _section(surface: BoundarySurface, column: int, level: float) -> np.ndarray:
    """The line in which a plane cuts each triangle, as (n, 2, 3)."""
    starts = surface.vertices[surface.faces]
    ends = np.roll(starts, -1, axis=1)
    is_cut = (starts[..., column] > level) != (ends[..., column] > level)  # two sides of a triangle, or none
    starts, chords = starts[is_cut], (ends - starts)[is_cut]
    return (starts + ((level - starts[:, column]) / chords[:, column])[:, None] * chords).reshape(-1, 2, 3)
