"""A plan's measures on the grid's map, and the staircase of cost against capacity."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import add_legend, axes_for, joined, label_axes, literal
from pandapower_vfb._plot.layout import MapLayout
from pandapower_vfb._plot.maps import BRANCH_COLOUR, _branches
from pandapower_vfb._plot.style import COLOURS, GREY
from pandapower_vfb._results import views
from pandapower_vfb._results.remedies import Remedies, money

APART = 0.03  # of the plot; the numbers of nearer steps would overlap
_HOVER = {"hovertemplate": "%{text}<extra></extra>"}
_SYMBOLS = {"o": "circle", "s": "square", "*": "star", "D": "diamond", "x": "x-thin-open"}


class _LegendEntry(NamedTuple):
    """One entry of the legend."""

    name: str
    colour: str
    paths: list[np.ndarray]
    """The lines to draw. A path of one point is drawn as the ``marker``."""
    words: list[str]
    marker: str = "o"
    size: float = 9
    is_dashed: bool = False


@views.draw_with_matplotlib.register(Remedies)
def draw_remedies(result: Remedies, ax: Any = None, plan: int | None = None) -> Any:
    ax = axes_for(ax)
    if plan is None:
        x, y = _stairs(result)
        ax.plot(x, y, color=COLOURS[0], drawstyle="steps-pre", marker="o", markevery=slice(1, None), markersize=4)
        places, last = np.column_stack([x[1:], y[1:]]), np.full(2, -np.inf)
        for number, place in enumerate(places):
            if (place - last > APART * places[-1]).any():
                ax.annotate(
                    str(number), last := place, (4, -10), textcoords="offset points", fontsize="x-small", color=GREY
                )
        label_axes(ax, [result._context.coordinates[0].label, "Cost"], [result._scale])
        ax.yaxis.set_major_formatter(lambda cost, _: money(cost))
        ax.set_xlim(left=0)
        return ax
    layout = MapLayout(result._before._sketch)
    for name, paths, style in _branches(layout):
        ax.plot(*joined(paths), style, color=BRANCH_COLOUR, linewidth=0.8, zorder=1, label=name)
    for mark in _marks(result, plan, layout):
        look = {"color": mark.colour, "label": literal(mark.name)}
        if lines := [path for path in mark.paths if len(path) > 1]:
            ax.plot(
                *joined(lines),
                linestyle=(0, (1, 0.8)) if mark.is_dashed else "-",
                linewidth=3,
                zorder=2 + mark.is_dashed,
                **look,
            )
        if points := [path[0] for path in mark.paths if len(path) == 1]:
            ax.plot(*np.transpose(points), mark.marker, markersize=mark.size, zorder=4, **look)
    ax.set_aspect(layout.aspect, "datalim")
    ax.set(xticks=[], yticks=[], xlabel="Generated layout" if layout.is_generated else "")
    ax.set_title(literal(_title(result, plan), 70), fontsize="medium")
    add_legend(ax, gap=2.0 if layout.is_generated else 0.6)
    return ax


@views.draw_with_plotly.register(Remedies)
def remedies_figure(result: Remedies, plan: int | None = None) -> Any:
    figure, scale = interactive.new_figure(), result._scale
    if plan is None:
        x, y = _stairs(result)
        texts = [
            "",
            *(f"<b>{_title(result, n)}</b><br>" + _lines(words) for n, words in result.table["measures"].items()),
        ]  # type: ignore[arg-type]
        line = {"color": COLOURS[0], "shape": "vh"}
        figure.add_scatter(x=scale.readings(x), y=y, mode="lines+markers", line=line, text=texts, **_HOVER)
        label = interactive.literal(scale.label(result._context.coordinates[0].label))
        return figure.update_layout(xaxis_title=label, yaxis_title="Cost", showlegend=False)
    layout = MapLayout(result._before._sketch)
    for _, paths, style in _branches(layout):
        (x, y), line = joined(paths), {"color": BRANCH_COLOUR, "dash": "solid" if style == "-" else "dot"}
        figure.add_scatter(x=x, y=y, mode="lines", line=line, line_width=1, hoverinfo="skip", showlegend=False)
    for mark in _marks(result, plan, layout):
        name, lines = interactive.literal(mark.name), [path for path in mark.paths if len(path) > 1]
        if lines:
            (x, y), line = joined(lines), {"color": mark.colour, "dash": "dot" if mark.is_dashed else "solid"}
            figure.add_scatter(
                x=x, y=y, mode="lines", line=line, line_width=4, name=name, legendgroup=name, hoverinfo="skip"
            )
        x, y = np.transpose([path[[(len(path) - 1) // 2, len(path) // 2]].mean(axis=0) for path in mark.paths])
        marker = {"color": mark.colour, "symbol": _SYMBOLS[mark.marker], "size": 5 if lines else 1.3 * mark.size}
        own = {"name": name, "legendgroup": name, "showlegend": not lines, "text": list(map(_lines, mark.words))}
        figure.add_scatter(x=x, y=y, mode="markers", marker=marker, **own, **_HOVER)
    return figure.update_layout(
        title=_title(result, plan),
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x", "scaleratio": layout.aspect},
        legend={"orientation": "h", "y": 0, "yanchor": "top"},
    )


def _lines(words: str) -> str:
    return "<br>".join(map(interactive.literal, words.split("; ")))


def _stairs(result: Remedies) -> tuple[np.ndarray, np.ndarray]:
    """The capacities and costs of the staircase, from 0 MW on. Each cost holds up to its capacity."""
    table = result.table[np.isfinite(result.table["p_mw"])]
    return np.append(0.0, table["p_mw"]), np.append(table["cost"].min(), table["cost"])


def _title(result: Remedies, number: int) -> str:
    plan = result._plans[number]
    size = result._scale.amount(min(result._reach(plan), result.p_mw or np.inf))
    return f"Plan {number}: {size} at a cost of {money(plan.cost)}" + ", which is not enough" * (not result._fits(plan))


def _marks(result: Remedies, number: int, layout: MapLayout) -> list[_LegendEntry]:
    plan, plant = result._plans[number], result._context.coordinates[0].plant
    assert plant is not None
    site, at_plant, marks = layout.place([plant.bus]), [], dict[str, _LegendEntry]()
    for one in plan.measures:
        words = result._describe([one], plan)
        if one.element is None:
            at_plant.append(words)
            continue
        if one.measure == "move":
            name, paths = f"new line, {one.std_type}", [np.vstack([site, layout.place([one.element_index])])]
        else:
            kind = {"replace": f"replace with {one.std_type}", "parallel": f"parallel {one.element}"}.get(one.measure)
            name, paths = kind or "tap controller", layout.paths_of(one.element, one.element_index)[:1]
            paths = [path[-1:] for path in paths] if one.element == "trafo" else paths
        marker, size = {"replace": ("o", 14), "parallel": ("o", 10)}.get(one.measure, ("D", 6))
        new = _LegendEntry(name, COLOURS[len(marks) % len(COLOURS)], [], [], marker, size, one.measure != "replace")
        mark = marks.setdefault(name, new)
        mark.paths.extend(paths)
        mark.words.extend([f"{words}; cost {money(one.cost)}"] * len(paths))
    slacks = layout.xy[layout.sketch.buses["is_slack"].to_numpy(bool)]
    name = ", ".join(["plant", *(words.removeprefix("run at a ").removeprefix("run with ") for words in at_plant)])
    return [
        _LegendEntry("slack", GREY, list(slacks[:, None]), ["slack"] * len(slacks), "s", 7),
        *(mark for mark in marks.values() if mark.paths),
        _LegendEntry(name, "#000000", [site], ["; ".join([result._context.coordinates[0].name, *at_plant])], "*", 14),
    ]
