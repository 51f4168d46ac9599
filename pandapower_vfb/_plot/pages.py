"""A result as a picture file, as a notebook's view and as a web page."""

from __future__ import annotations

import base64
import html
import io

from pandapower_vfb._plot.canvas import FIGURE
from pandapower_vfb._results import views
from pandapower_vfb._results.contours import BoundarySurface
from pandapower_vfb._results.result import Result

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
</head>
<body style="max-width: 70em; margin: auto; padding: 0 1em">
{figure}
{summary}
</body>
</html>
"""


def picture(result: Result, file_format: str, dpi: int = 200) -> bytes:
    """The plot as a file's content. The figure is not pyplot's, so no window opens and no state changes."""
    from matplotlib.figure import Figure

    figure, content = Figure(**FIGURE), io.BytesIO()
    result.plot(figure.add_subplot(projection="3d" if isinstance(result, BoundarySurface) else None))
    figure.savefig(content, format=file_format, dpi=dpi)
    return content.getvalue()


@views.notebook_view.register(Result)
def notebook_view(result: Result) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture(result, "png", dpi=90)).decode()
    return f'<div>{_summary(result)}<img alt="Plot of the result" style="max-width: 100%" src="{source}"></div>'


def web_page(result: Result) -> str:
    """The Plotly figure and the summary, with Plotly's script inside so that the page needs no network."""
    config = {"displaylogo": False, "showSendToCloud": False}
    figure = result.plotly().to_html(full_html=False, include_plotlyjs=True, default_height="70vh", config=config)
    return _PAGE.format(title=html.escape(str(result).splitlines()[0]), figure=figure, summary=_summary(result))


def _summary(result: Result) -> str:
    return f'<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{html.escape(str(result))}</pre>'
