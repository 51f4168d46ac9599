"""Boundaries in Matplotlib."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import shapely

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot.canvas import (
    ENTRY_WIDTH,
    add_legend,
    axes_for,
    joined,
    label_axes,
    literal,
    mark_base,
    shade,
    write_caveats,
)
from pandapower_vfb._plot.style import (
    COLOURS,
    GREY,
    OTHER_SHEETS,
    SHADE,
    TOO_SHORT,
    curves_of,
    region_name,
    stretches_of,
)
from pandapower_vfb._results import views
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.units import scales_of

OTHER_STYLE: dict[str, Any] = {"linewidth": 0.8, "linestyle": (0, (4, 2.5)), "zorder": 1.8}
UNEXPLORED_STYLE: dict[str, Any] = {"linewidth": 1.6, "linestyle": (0, (3, 2))}
_DASHES = ("-", "-.", ":")
_OWN_LINE = "pandapower_vfb"


@views.draw_with_matplotlib.register(Boundary)
def draw_boundary(boundary: Boundary, ax: Any = None, label: str | None = None) -> Any:
    ax = axes_for(ax)
    if label is None:
        _draw_by_limit(boundary, ax)
    else:
        style = _style_of(ax, literal(label, ENTRY_WIDTH))
        shade(ax, boundary.region, facecolor=style["color"], alpha=0.12)
        _draw_in_one_style(boundary, ax, style)
    return _finish(ax, boundary)


def plot_boundaries(
    boundaries: Iterable[Boundary] | Mapping[Any, Boundary], labels: Iterable[Any] | None = None, ax: Any = None
) -> Any:
    """Draw several boundaries of the same axes over each other, each in its own colour, and return the Axes.

    Args:
        boundaries: A list of boundaries, or a dict of them by label.
        labels: One for each boundary. By default the dict's keys, or a count from 1.
        ax: Matplotlib Axes to draw on; by default those of a new figure.

    Example:
        >>> import pandapower_vfb as pp_vfb
        >>> net = pp_vfb.networks.ieee(9)
        >>> bands = {f"above {low} p.u.": pp_vfb.trace(net, "p_mw", 5, 9, min_vm_pu=low) for low in (0.9, 0.95)}
        >>> ax = plot_boundaries(bands)
    """
    if isinstance(boundaries, Mapping):
        labels = list(boundaries) if labels is None else labels
        boundaries = boundaries.values()
    listed = list(boundaries) if isinstance(boundaries, Iterable) else []
    if not listed or not all(isinstance(boundary, Boundary) for boundary in listed):
        raise InvalidArgument("boundaries must be a list or dict of at least one Boundary")
    if labels is None:
        labels = [f"boundary {number + 1}" for number in range(len(listed))]
    names = [str(label) for label in labels] if isinstance(labels, Iterable) and not isinstance(labels, str) else []
    if not len(names) == len(set(names)) == len(listed):
        raise InvalidArgument(f"labels must be a list of {len(listed)} different names, one for each boundary")
    _need_same_axes(listed)
    ax = axes_for(ax)
    for boundary, name in zip(listed, names, strict=True):
        boundary.plot(ax, name)
    return ax


def plot_regions(feasibility: Boundary, solvability: Boundary, ax: Any = None) -> Any:
    """Draw where the net is feasible, where it is solvable but beyond a limit, and where it is unsolvable.

    Args:
        feasibility: A boundary of that kind.
        solvability: The boundary of the same axes with ``kind="solvability"``.
        ax: Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes. Where ``bounds`` cut the solvable region, they show only what was searched. If that region is not
        ``complete``, it may go on anywhere beyond its outline, so nothing is marked as unsolvable.

    Example:
        >>> import pandapower_vfb as pp_vfb
        >>> net = pp_vfb.networks.ieee(9)
        >>> ax = plot_regions(pp_vfb.trace(net, "p_mw", 5, 9), pp_vfb.trace(net, "p_mw", 5, 9, kind="solvability"))
    """
    for kind, boundary in (("feasibility", feasibility), ("solvability", solvability)):
        if not (isinstance(boundary, Boundary) and boundary.kind == kind):
            raise InvalidArgument(f"{kind} must be a Boundary that was traced with kind={kind!r}")
    _need_same_axes([feasibility, solvability])
    ax = axes_for(ax)
    inside = "within relaxed limits" if len(feasibility.relaxed) else "feasible"
    between = "solvable, but beyond a limit" if feasibility.complete else "solvable"
    shade(ax, feasibility.region, facecolor="#BFDDF0", label=inside)
    shade(ax, solvability.region - feasibility.region, facecolor="#FCE9C4", label=between)
    _draw_in_one_style(solvability, ax, {"color": COLOURS[1]})
    _draw_in_one_style(feasibility, ax, {"color": COLOURS[0]})
    # Nothing is known outside the window that was searched, so the view ends there.
    lows, highs = np.transpose(solvability.bounds)
    view = np.clip(np.transpose([ax.get_xlim(), ax.get_ylim()]), lows, highs)
    if solvability.complete:
        shade(ax, shapely.box(*lows, *highs) - solvability.region, facecolor="#E4E4E4", label="unsolvable")
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    # That the outer region keeps no limit goes without saying here.
    incomplete = [f"Solvability: {caveat}" for caveat in solvability._own_caveats()]
    return write_caveats(_finish(ax, feasibility), feasibility.caveats + incomplete)


def _need_same_axes(boundaries: list[Boundary]) -> None:
    """Refuse boundaries with different axes. Two axes of one name may still differ, as in their sign."""
    firsts = boundaries[0]._meanings().values()
    for boundary in boundaries:
        for name, first, other in zip("xy", firsts, boundary._meanings().values(), strict=False):
            if first != other:
                raise InvalidArgument(f"The boundaries must have the same axes, but {name} is {first!r} and {other!r}")


def _draw_by_limit(boundary: Boundary, ax: Any) -> None:
    shade(ax, boundary.region, facecolor=SHADE, label=literal(region_name(boundary), ENTRY_WIDTH))
    stretches = stretches_of(boundary._outline)
    for entry in dict.fromkeys(stretch.entry for stretch in stretches):
        line = joined([stretch.path for stretch in stretches if stretch.entry == entry])
        name = literal(entry, ENTRY_WIDTH, lines=3)
        if entry == OTHER_SHEETS:
            ax.plot(*line, color=GREY, label=name, **OTHER_STYLE)
        elif entry == TOO_SHORT:
            ax.plot(*line, color=GREY, linewidth=2.2, solid_capstyle="round")
        elif entry == UNEXPLORED:
            ax.plot(*line, color="black", label=name, **UNEXPLORED_STYLE)
        elif entry == "bounds":
            ax.plot(*line, color=GREY, label=name, linewidth=1.5, linestyle=":")
        else:
            ax.plot(*line, linewidth=2.2, solid_capstyle="round", **_style_of(ax, name))


def _draw_in_one_style(boundary: Boundary, ax: Any, style: dict[str, Any]) -> None:
    operating, others, unexplored = curves_of(boundary._outline)
    if operating:
        ax.plot(*joined(operating), linewidth=1.8, **style)
    if unexplored:
        ax.plot(*joined(unexplored), color=style["color"], label=UNEXPLORED, **UNEXPLORED_STYLE)
    if others:
        ax.plot(*joined(others), **({"color": style["color"]} if operating else style) | OTHER_STYLE)


def _style_of(ax: Any, name: str) -> dict[str, Any]:
    """The style that this name already has on the Axes, or else the next free one."""
    names = list(dict.fromkeys([*(line.get_label() for line in ax.lines if line.get_gid() == _OWN_LINE), name]))
    turn, colour = divmod(names.index(name), len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)], "label": name, "gid": _OWN_LINE}


def _drawn_places(ax: Any) -> np.ndarray:
    """The x and the y of every line on the Axes, since the largest of several boundaries decides the unit."""
    return np.vstack([line.get_xydata() for line in ax.lines]).T


def _finish(ax: Any, boundary: Boundary) -> Any:
    mark_base(ax, *boundary.base)
    units = [coordinate.unit for coordinate in boundary._record.coordinates[:2]]
    label_axes(ax, boundary.labels, scales_of(units, _drawn_places(ax)))
    add_legend(ax)
    return ax
