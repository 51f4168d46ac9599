"""The hooks by which results draw themselves. The layer above registers a drawing for each kind of result."""

from __future__ import annotations

from functools import singledispatch
from typing import Any


def plot(result: Any, ax: Any = None, **options: Any) -> Any:
    return note_on_axes(result, draw_with_matplotlib(result, ax, **options), options.get("label"))


def plotly(result: Any, **options: Any) -> Any:
    return note_on_figure(result, draw_with_plotly(result, **options))


@singledispatch
def draw_with_matplotlib(result: Any, ax: Any = None, **options: Any) -> Any:
    raise TypeError(f"there is no plot of a {type(result).__name__}")


@singledispatch
def draw_with_plotly(result: Any, **options: Any) -> Any:
    raise TypeError(f"there is no Plotly figure of a {type(result).__name__}")


@singledispatch
def note_on_axes(result: Any, ax: Any, label: str | None = None) -> Any:
    """Write the caveats under Matplotlib's Axes, and return these."""
    raise TypeError(f"a {type(result).__name__} has no caveats")


@singledispatch
def note_on_figure(result: Any, figure: Any) -> Any:
    """Write the caveats under a Plotly Figure, and return it."""
    raise TypeError(f"a {type(result).__name__} has no caveats")


@singledispatch
def web_page(result: Any, net: Any = None, interactive: bool = False) -> str:
    raise TypeError(f"there is no page of a {type(result).__name__}")


@singledispatch
def notebook_view(result: Any) -> str:
    raise TypeError(f"there is no notebook view of a {type(result).__name__}")
