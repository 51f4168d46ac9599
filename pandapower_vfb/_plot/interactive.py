"""Results as Plotly figures. Plotly is optional, and is imported only when one is made."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from pandapower_vfb._errors import VfbError
from pandapower_vfb._plot.style import (
    BASE_CASE,
    COLOUR_MAP,
    COLOURS,
    GREY,
    OTHER_SHEETS,
    SHADE,
    one_line,
    raised,
    region_name,
    stretches_of,
)
from pandapower_vfb._results import views
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.contours import BoundarySurface, Contours

HOVER_POINTS = 500
"""Plotly hovers on points, not on lines, so edges get this many points over the extent."""
SLICE_HOVER_POINTS = 60
_PLACE = "x = %{x:.6g}<br>y = %{y:.6g}"
# Plotly reads tags and entities, MathJax reads dollars, and hover templates read percent signs.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "%": "&#37;"})


def new_figure() -> Any:
    try:
        from plotly.graph_objects import Figure
    except ImportError as error:
        raise VfbError("This needs Plotly. Install the plotly extra: pip install 'pandapower-vfb[plotly]'") from error
    return Figure(layout={"template": "plotly_white", "hovermode": "closest", "margin": {"t": 30}})


def literal(text: object) -> str:
    """Text that Plotly shows as it is."""
    return one_line(text).translate(_ENTITIES)


def axis_titles(labels: Sequence[str]) -> dict[str, Any]:
    return {f"{name}axis": {"title": {"text": literal(label)}} for name, label in zip("xyz", labels, strict=False)}


def densified(path: np.ndarray, extent: np.ndarray, count: int = HOVER_POINTS) -> np.ndarray:
    counts = np.ceil(count * np.hypot(*(np.diff(path, axis=0) / np.where(extent > 0, extent, 1)).T)).astype(int)
    edges = zip(path, path[1:], counts, strict=False)
    return np.vstack([*(np.linspace(start, end, steps, endpoint=False) for start, end, steps in edges), path[-1]])


@views.draw_with_plotly.register(Boundary)
def draw_boundary(boundary: Boundary) -> Any:
    figure, outline = new_figure(), boundary._outline
    if not boundary.region.is_empty:
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(boundary.region)))
        paths = [shapely.get_coordinates(ring) for ring in rings]
        # Plotly would fill the holes of a broken line, so one line returns to its start after each ring.
        x, y = np.vstack([part for path in paths for part in (path, paths[0][0])]).T
        name = literal(region_name(boundary))
        figure.add_scatter(x=x, y=y, mode="none", fill="toself", fillcolor=SHADE, hoverinfo="skip", name=name)
    colours, extent = itertools.cycle(COLOURS), np.ptp(outline.xy, axis=0)
    lines: dict[str, dict[str, Any]] = {
        OTHER_SHEETS: {"color": GREY, "width": 1, "dash": "dash"},
        "bounds": {"color": GREY, "width": 2, "dash": "dot"},
    }
    listed = set()
    for path, name, entry in stretches_of(outline):
        if entry not in lines:
            lines[entry] = {"color": next(colours), "width": 3}
        x, y = densified(path, extent).T
        figure.add_scatter(
            x=x,
            y=y,
            mode="lines",
            line=lines[entry],
            name=literal(entry),
            legendgroup=entry,
            showlegend=entry not in listed,
            hovertemplate=f"<b>{literal(name)}</b><br>{_PLACE}<extra></extra>",
        )
        listed.add(entry)
    figure.add_scatter(
        x=[boundary.base[0]],
        y=[boundary.base[1]],
        mode="markers",
        marker={"symbol": "star", "size": 13, "color": "black"},
        name=BASE_CASE,
        hovertemplate=f"<b>{BASE_CASE}</b><br>{_PLACE}<extra></extra>",
    )
    # By itself, Plotly ends the x axis on the curve, and cuts the line in half there.
    places = np.append(outline.xy[:, 0], boundary.base[0])
    room = 0.05 * np.ptp(places)
    figure.update_xaxes(autorangeoptions={"include": [places.min() - room, places.max() + room]})
    return figure.update_layout(axis_titles(boundary.labels), legend={"tracegroupgap": 0})


@views.draw_with_plotly.register(Contours)
def draw_contours(contours: Contours) -> Any:
    figure = new_figure()
    _add_slices(figure, contours, width=4)
    return figure


@views.draw_with_plotly.register(BoundarySurface)
def draw_surface(surface: BoundarySurface) -> Any:
    figure, (x, y, z), (i, j, k) = new_figure(), surface.vertices.T, surface.faces.T
    figure.add_mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, intensity=z, coloraxis="coloraxis", opacity=0.45, hoverinfo="skip")
    _add_slices(figure, surface.contours, width=2)
    return figure


def _add_slices(figure: Any, contours: Contours, width: float) -> None:
    for boundary, level in zip(contours, contours.values, strict=True):
        extent, stretches = np.ptp(boundary._outline.xy, axis=0), stretches_of(boundary._outline)
        for is_other, style in ((False, {"width": width}), (True, {"width": 1.5, "dash": "dash"})):
            places: list[np.ndarray] = []
            names: list[str] = []
            for path, name, entry in stretches:
                if (entry == OTHER_SHEETS) == is_other:
                    places += [*raised(densified(path, extent, SLICE_HOVER_POINTS), level), np.full(3, np.nan)]
                    names += [literal(name)] * (len(places) - len(names))
            if places:
                x, y, z = np.transpose(places)
                line = {"color": np.full(len(z), level), "coloraxis": "coloraxis", **style}
                hover = f"<b>%{{text}}</b><br>{_PLACE}<br>z = %{{z:.6g}}<extra></extra>"
                figure.add_scatter3d(x=x, y=y, z=z, mode="lines", line=line, text=names, hovertemplate=hover)
    bar = {"title": {"text": literal(contours.labels[2]), "side": "right"}}
    figure.update_layout(
        scene={**axis_titles(contours.labels), "aspectmode": "cube"},
        coloraxis={"colorscale": COLOUR_MAP, "colorbar": bar},
        showlegend=False,
    )
