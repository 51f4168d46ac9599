"""A result as a picture file, and as a notebook's view."""

from __future__ import annotations

import base64
import html
import io
from functools import singledispatch
from typing import Any

from pandapower_vfb._plot.canvas import CAVEATS_ID, FIGURE
from pandapower_vfb._results import views
from pandapower_vfb._results.contours import BoundarySurface
from pandapower_vfb._results.result import Result


@singledispatch
def axes_on(result: Result, figure: Any) -> Any:
    """What the result's ``plot`` takes as ``ax``, on an empty figure."""
    return figure.add_subplot(projection="3d" if isinstance(result, BoundarySurface) else None)


def picture(result: Result, file_format: str, dpi: int = 200, with_caveats: bool = True) -> bytes:
    """The plot as a file's content. The figure is not pyplot's, so no window opens and no state changes."""
    from matplotlib.figure import Figure

    figure, content = Figure(**FIGURE), io.BytesIO()
    result.plot(axes_on(result, figure))
    for note in () if with_caveats else figure.findobj(lambda artist: artist.get_gid() == CAVEATS_ID):
        note.remove()
    figure.savefig(content, format=file_format, dpi=dpi)
    return content.getvalue()


def data_url(result: Result, file_format: str, dpi: int = 200) -> str:
    """The plot for a page that lists the caveats itself."""
    content = base64.b64encode(picture(result, file_format, dpi, with_caveats=False)).decode()
    return f"data:image/{file_format}{'+xml' * (file_format == 'svg')};base64,{content}"


@views.notebook_view.register(Result)
def notebook_view(result: Result) -> str:
    summary = f'<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{html.escape(str(result))}</pre>'
    source = data_url(result, "png", dpi=90)
    return f'<div>{summary}<img alt="Plot of the result" style="max-width: 100%" src="{source}"></div>'
