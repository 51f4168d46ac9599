"""Any result as one offline page to read, print and sign. The template escapes all text.

The page is made of what every result has: its summary, plot, context, caveats, tables and ``verify``.
"""

from __future__ import annotations

import datetime
import platform
import re
from importlib import metadata
from typing import Any, NamedTuple

import pandas as pd

import pandapower_vfb
from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._plot.pictures import data_url
from pandapower_vfb._plot.report_tables import PageTable, heading_of
from pandapower_vfb._results import summary, views
from pandapower_vfb._results.labels import checked_in_words, step_in_words
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.result import Result

LIBRARIES = ("pandapower", "numpy", "scipy", "pandas", "numba")
SHORT_TABLE = 50  # rows; these come first, so that pages of buses do not bury the queue
NOT_VERIFIED = "This page was written without the net, so pandapower has not checked it."
# An indented line of a summary may start with a key, as in "  least: 3 MW" and "   12.5%  overload of line 3".
_KEYED = re.compile(r"\s+(?:([a-z][a-z ]{0,24}):\s+|(\S.{0,23}\S|\S)\s{2,})(.*)")
_PLOTLY = {"displaylogo": False, "showSendToCloud": False, "responsive": True}


class _Section(NamedTuple):
    heading: str
    paragraphs: list[tuple[str, list[tuple[str, str]]]]
    """Pairs of a sentence and what is listed under it, as pairs of key and text."""
    picture: str
    figure: str | None


@views.web_page.register(Result)
def web_page(result: Result, net: Any = None, interactive: bool = False) -> str:
    import jinja2

    context, checks = result._context, None if net is None else result.verify(net)
    answers = [_answer(heading, part, interactive) for heading, part in result._page_parts().items()]
    own = {name: table for name, table in result._page_tables().items() if len(table)}
    tables = {heading_of(name): PageTable.of(table, context) for name, table in own.items()}
    versions = [f"{name} {metadata.version(name)}" for name in LIBRARIES]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return templates.get_template("report.html.jinja").render(
        title=result._summary()[0],
        snapshot=context.snapshot,
        answers=answers,
        script=_plotly_script() if interactive else None,
        caveats=result.caveats,
        inputs=_inputs(result),
        verdict=NOT_VERIFIED if checks is None else _verdict(checks),
        checks=None if checks is None else PageTable.of(checks.drop(columns="converged"), context, _CHECK_HEADINGS),
        tables=dict(sorted(tables.items(), key=lambda item: len(item[1].rows) > SHORT_TABLE)),
        date=datetime.date.today().isoformat(),
        versions=[f"pandapower_vfb {pandapower_vfb.__version__}", *versions, f"Python {platform.python_version()}"],
    )


_CHECK_HEADINGS = {"value": "pandapower's value", "vm_gap_pu": "Voltage gap [p.u.]"}


def _answer(heading: str, result: Result, interactive: bool) -> _Section:
    paragraphs: list[tuple[str, list[tuple[str, str]]]] = [("", [])]
    among_inputs = summary.checks(result._context)
    for line in (line for line in result._summary()[1:] if line not in among_inputs):
        if not line.startswith(" "):
            paragraphs.append((line, []))
        elif keyed := _KEYED.fullmatch(line):
            paragraphs[-1][1].append((keyed[1] or keyed[2], keyed[3]))
        else:
            paragraphs[-1][1].append(("", line.strip()))
    figure = None
    if interactive:
        figure = result.plotly().to_html(full_html=False, include_plotlyjs=False, default_height="80vh", config=_PLOTLY)
    return _Section(heading, paragraphs, data_url(result, "svg"), figure)


def _plotly_script() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def _inputs(result: Result) -> dict[str, list[str]]:
    context, parts = result._context, [part._context for part in result._page_parts().values()]
    studied = (one for part in parts for one in part.coordinates)
    inputs = {
        "Grid": [f"{context.name or 'Without a name'}, {counted(len(context.buses), 'bus')}"],
        "Studied": result._inputs() or list(dict.fromkeys(map(_coordinate_in_words, studied))),
        "Time": [_time_in_words(context)],
        "Outages": ["None" if context.outages is None else counted(len(context.outages), "outage")],
        "Checked": list(dict.fromkeys(checked_in_words(line) for part in parts for line in part.checked)),
    }
    for heading, part in zip(result._page_parts(), parts, strict=True):
        for line in summary.checks(part):
            key, _, text = line.partition(": ")
            is_shared = all(line in summary.checks(other) for other in parts)
            if key != "Checked" and text not in inputs.setdefault(key, []):
                inputs[key].append(text if is_shared else f"{heading}: {text}")
    return inputs | {"Power flow": [", ".join(f"{name}={value!r}" for name, value in context.runpp_options.items())]}


def _coordinate_in_words(coordinate: Coordinate) -> str:
    words = [summary.axis_in_words(coordinate), f"in {coordinate.unit}"]
    if (plant := coordinate.plant) is not None:
        words.append("with a Q model" if plant.q_model else f"at a power factor of {plant.power_factor or 1:g}")
        words += ["following its profile"] * (plant.profile is not None)
    return ", ".join(words)


def _time_in_words(context: Context) -> str:
    # A result's file keeps only some steps of a long series.
    if context.profiles is None or len(steps := context.profiles.profiles.steps) < context.profiles.count:
        return summary.steps_in_words(context).capitalize()
    is_named = len(steps) <= 12 and all(isinstance(step, str) for step in steps)
    listed = ", ".join(steps) if is_named else f"from {step_in_words(steps[0])} to {step_in_words(steps[-1])}"
    return f"{summary.steps_in_words(context)}: {listed}"


def _verdict(checks: pd.DataFrame) -> str:
    if not len(checks):
        return "The result has no point that a power flow could check."
    gaps, remarks = checks["vm_gap_pu"].dropna(), int(checks["note"].astype(bool).sum())
    sentences = [f"pandapower solved {checks['converged'].sum()} of {counted(len(checks), 'sampled point')} anew."]
    sentences += [f"Its voltages differ from the result's by at most {gaps.max():.1e} p.u."] * bool(len(gaps))
    return " ".join(sentences + [f"Mind the note at {counted(remarks, 'point')}."] * bool(remarks))
