"""The distribution of the totals that fit, as a histogram that is stacked by kind of limit."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from pandapower_vfb._plot import interactive
from pandapower_vfb._plot.canvas import add_legend, axes_for, label_axes, literal, read_in
from pandapower_vfb._plot.style import COLOURS
from pandapower_vfb._results import views
from pandapower_vfb._results.stochastic import StochasticHosting
from pandapower_vfb._results.summary import title

LABELS = "Total rating at the first limit [MW]", "Share of the draws [%]"
MARKED = {0.05: "dotted", 0.5: "dashed"}
MOST_BINS = 40


def _bars(result: StochasticHosting) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The edges of the bins, and for each entry of the legend the percentage of all draws in each."""
    totals, count = result._values, len(result._values)
    middle, is_spread = totals.mean(), np.ptp(totals) > 1e-6 * totals.max()
    ends = (totals.min(), totals.max()) if is_spread else (0.95 * middle, 1.05 * middle or 1.0)
    edges = np.linspace(*ends, 1 + (min(int(count**0.5) + 1, MOST_BINS) if is_spread else 9))
    by_kind = result._by_kind.items()
    return edges, {
        f"{kind} ({len(own) / count:.1%})": np.histogram(own, edges)[0] * 100 / count for kind, own in by_kind
    }


def _title(result: StochasticHosting) -> list[str]:
    return [title("Stochastic hosting capacity", result._context), result._studied]


def _marks(result: StochasticHosting) -> list[tuple[float, str, str]]:
    """For some quantiles: the total, the line's style, and its entry in the legend."""
    totals = result.quantiles(list(MARKED))["p_mw"]
    return [
        (p_mw, MARKED[share], f"{share:.0%} meet a limit below {result._scale.amount(p_mw)}")
        for share, p_mw in totals.items()
    ]


@views.draw_with_matplotlib.register(StochasticHosting)
def draw_distribution(result: StochasticHosting, ax: Any = None) -> Any:
    ax, (edges, bars), below = axes_for(ax), _bars(result), 0.0
    for number, (name, heights) in enumerate(bars.items()):
        look = {"color": COLOURS[number % len(COLOURS)], "edgecolor": "white", "linewidth": 0.4}
        ax.bar(edges[:-1], heights, np.diff(edges), below, align="edge", label=name, **look)
        below = below + heights
    for p_mw, style, name in _marks(result):
        ax.axvline(p_mw, color="black", linestyle=style, linewidth=1.0, label=name)
    ax.set_title("\n".join(literal(line, 70) for line in _title(result)), fontsize="medium")
    ax.set_ylim(0, 1.05 * np.max(below))
    label_axes(ax, (result._scale.label(LABELS[0]), LABELS[1]))
    read_in(ax.xaxis, result._scale)
    add_legend(ax)
    return ax


@views.draw_with_plotly.register(StochasticHosting)
def distribution_figure(result: StochasticHosting) -> Any:
    figure, (edges, bars), scale = interactive.new_figure(), _bars(result), result._scale
    spans = [f"{scale.number(low)} to {scale.amount(high)}" for low, high in pairwise(edges)]
    for number, (name, heights) in enumerate(bars.items()):
        look = {"marker": {"color": COLOURS[number % len(COLOURS)]}, "hovertemplate": "%{hovertext}: %{y:.1f}%"}
        figure.add_bar(x=edges[:-1], y=heights, width=np.diff(edges), offset=0, name=name, hovertext=spans, **look)
    top = np.sum(list(bars.values()), axis=0).max()
    for p_mw, style, name in _marks(result):
        line = {"color": "black", "dash": {"dotted": "dot", "dashed": "dash"}[style], "width": 1}
        figure.add_scatter(x=[p_mw, p_mw], y=[0, top], mode="lines", line=line, name=name, hoverinfo="name")
    x_axis = interactive.axis_layouts([LABELS[0]], [scale], [edges])["xaxis"]
    figure.update_layout(title={"text": "<br>".join(map(interactive.literal, _title(result))), "font": {"size": 14}})
    return figure.update_layout(barmode="stack", xaxis=x_axis, yaxis={"title": {"text": LABELS[1]}}, showlegend=True)
