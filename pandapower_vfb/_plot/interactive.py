"""Results as Plotly figures. Plotly is optional, and is imported only when one is made."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from pandapower_vfb._errors import VfbError
from pandapower_vfb._plot.style import (
    BASE_CASE,
    CAVEAT_COLOUR,
    COLOUR_MAP,
    COLOURS,
    GREY,
    LONGEST_TEXT,
    OTHER_SHEETS,
    SHADE,
    TOO_SHORT,
    one_line,
    raised,
    region_name,
    shown_caveats,
    stretches_of,
)
from pandapower_vfb._results import views
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.contours import BoundarySurface, Contours
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.units import Scale

HOVER_POINTS = 500
"""Plotly hovers on points, not on lines, so edges get this many points over the extent."""
SLICE_HOVER_POINTS = 60
CAVEAT_WIDTH = 110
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
    return one_line(text, 2 * LONGEST_TEXT).translate(_ENTITIES)


def axis_layouts(labels: Sequence[str], scales: Sequence[Scale], values: Iterable[Any]) -> dict[str, Any]:
    """Titles, and ticks in kW for a small grid. The data stay in MW, so that users can draw on top of them."""
    from matplotlib.ticker import MaxNLocator

    layouts: dict[str, Any] = {}
    for name, label, scale, shown in zip("xyz", labels, scales, values, strict=False):
        layout = layouts[f"{name}axis"] = {"title": {"text": literal(scale.label(label))}}
        if scale.factor != 1:
            ticks = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(np.nanmin(shown), np.nanmax(shown))
            layout |= {"tickvals": ticks, "ticktext": [scale.amount(round(tick, 12), 6) for tick in ticks]}
    return layouts


def hover(title: str, places: np.ndarray, scales: Sequence[Scale]) -> dict[str, Any]:
    """A trace's options that show a title, which is already literal, and each place's coordinates."""
    lines = [
        f"{name} = %{{customdata[{number}]:.6g}} {literal(scale.unit)}"
        for number, (name, scale) in enumerate(zip("xyz", scales, strict=False))
    ]
    readings = np.column_stack(
        [scale.readings(own) for scale, own in zip(scales, np.atleast_2d(places).T, strict=True)]
    )
    return {"customdata": readings, "hovertemplate": f"<b>{title}</b><br>{'<br>'.join(lines)}<extra></extra>"}


def add_base_case(figure: Any, x: float, y: float, scales: Sequence[Scale]) -> None:
    marker = {"symbol": "star", "size": 13, "color": "black"}
    details = hover(BASE_CASE, np.array([x, y]), scales)
    figure.add_scatter(x=[x], y=[y], mode="markers", marker=marker, name=BASE_CASE, **details)


@views.note_on_figure.register(Result)
def note_caveats(result: Result, figure: Any) -> Any:
    caveats = [one_line(f"• {caveat}", 3 * CAVEAT_WIDTH) for caveat in shown_caveats(result.caveats)]
    if lines := [line.translate(_ENTITIES) for caveat in caveats for line in textwrap.wrap(caveat, CAVEAT_WIDTH)]:
        place = {"x": 0, "y": 0, "xref": "paper", "yref": "paper", "xanchor": "left", "yanchor": "top", "yshift": -55}
        font = {"size": 11, "color": CAVEAT_COLOUR}
        figure.add_annotation(text="<br>".join(lines), showarrow=False, align="left", font=font, **place)
        figure.update_layout(margin={"b": 70 + 15 * len(lines)})
    return figure


def densified(path: np.ndarray, extent: np.ndarray, count: int = HOVER_POINTS) -> np.ndarray:
    counts = np.ceil(count * np.hypot(*(np.diff(path, axis=0) / np.where(extent > 0, extent, 1)).T)).astype(int)
    edges = zip(path, path[1:], counts, strict=False)
    return np.vstack([*(np.linspace(start, end, steps, endpoint=False) for start, end, steps in edges), path[-1]])


@views.draw_with_plotly.register(Boundary)
def draw_boundary(boundary: Boundary) -> Any:
    figure, outline, scales = new_figure(), boundary._outline, boundary._outline.scales[:2]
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
        UNEXPLORED: {"color": "black", "width": 2, "dash": "dash"},
        TOO_SHORT: {"color": GREY, "width": 3},
    }
    listed = {TOO_SHORT}
    for path, cause, entry in stretches_of(outline):
        if entry not in lines:
            lines[entry] = {"color": next(colours), "width": 3}
        places = densified(path, extent)
        x, y = places.T
        figure.add_scatter(
            x=x,
            y=y,
            mode="lines",
            line=lines[entry],
            name=literal(entry),
            legendgroup=entry,
            showlegend=entry not in listed,
            **hover(literal(outline.words(cause)), places, scales),
        )
        listed.add(entry)
    add_base_case(figure, *boundary.base, scales)
    # By itself, Plotly ends the x axis on the curve, and cuts the line in half there.
    places = np.append(outline.xy[:, 0], boundary.base[0])
    room = 0.05 * np.ptp(places)
    figure.update_xaxes(autorangeoptions={"include": [places.min() - room, places.max() + room]})
    return figure.update_layout(axis_layouts(boundary.labels, scales, outline.xy.T), legend={"tracegroupgap": 0})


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
    scales = contours._scales
    for boundary, level in zip(contours, contours.values, strict=True):
        extent, stretches = np.ptp(boundary._outline.xy, axis=0), stretches_of(boundary._outline)
        for is_dashed, style in ((False, {"width": width}), (True, {"width": 1.5, "dash": "dash"})):
            places: list[np.ndarray] = []
            names: list[str] = []
            for path, cause, entry in stretches:
                if (entry in (OTHER_SHEETS, UNEXPLORED)) == is_dashed:
                    places += [*raised(densified(path, extent, SLICE_HOVER_POINTS), level), np.full(3, np.nan)]
                    names += [literal(boundary._record.describe(cause))] * (len(places) - len(names))
            if places:
                x, y, z = np.transpose(places)
                line = {"color": np.full(len(z), level), "coloraxis": "coloraxis", **style}
                details = hover("%{text}", np.array(places), scales)
                figure.add_scatter3d(x=x, y=y, z=z, mode="lines", line=line, text=names, **details)
    x, y = np.vstack([boundary._outline.xy for boundary in contours]).T
    layouts = axis_layouts(contours.labels, scales, [x, y, contours.values])
    bar = layouts["zaxis"] | {"title": layouts["zaxis"]["title"] | {"side": "right"}}
    figure.update_layout(
        scene={**layouts, "aspectmode": "cube"},
        coloraxis={"colorscale": COLOUR_MAP, "colorbar": bar},
        showlegend=False,
    )
