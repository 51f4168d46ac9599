"""The hooks by which results draw themselves. The layer above registers a drawing for each kind of result."""

from __future__ import annotations

from functools import singledispatch
from typing import Any


@singledispatch
def draw_with_matplotlib(result: Any, ax: Any = None, **options: Any) -> Any:
    raise TypeError(f"there is no plot of a {type(result).__name__}")


@singledispatch
def draw_with_plotly(result: Any, **options: Any) -> Any:
    raise TypeError(f"there is no Plotly figure of a {type(result).__name__}")


@singledispatch
def notebook_view(result: Any) -> str:
    raise TypeError(f"there is no notebook view of a {type(result).__name__}")
