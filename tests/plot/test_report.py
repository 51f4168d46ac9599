"""The page of to_html."""

import base64
import re
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandapower as pp
import pytest
from small_nets import empty

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli.command import main

STORED = sorted((Path(__file__).parents[1] / "data").rglob("*.json"))
MARKUP = '</td><script>alert("1")</script> & <img src=x> {{ 7 * 7 }} Süd'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text, self.is_in_cell = [], [], "", False
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.is_in_cell = True

    def handle_endtag(self, tag):
        self.is_in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.is_in_cell:
            self.rows[-1][-1] += data

    def links(self):
        return [link for _, attrs in self.tags for name, link in attrs.items() if name in ("src", "href")]


def feeder(name="Mill Road"):
    net = empty()
    net.name = name
    pp.create_buses(net, 2, 0.4, name=["Station", name])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.001, 0.2, 0.08, 0, 0.1, name=name)
    return net


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_kind_of_result_has_a_page_that_needs_no_other_file(path, tmp_path):
    result = pp_vfb.from_json(path)
    result.to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    for part in (str(result).splitlines()[0], *result.caveats, f"pandapower {pp.__version__}", "has not checked it"):
        assert part in page.text
    (picture,) = page.links()
    assert ElementTree.fromstring(base64.b64decode(picture.removeprefix("data:image/svg+xml;base64,")))
    assert "script" not in dict(page.tags) and not re.search(r"\bnan\b|<NA>", page.text)


def test_the_page_has_the_answer_and_pandapowers_check(tmp_path):
    net = feeder()
    pp_vfb.hosting_capacity(net, [1], max_loading_percent=80).to_html(tmp_path / "page.html", net=net)
    page = Page(tmp_path / "page.html")
    # 80% of 100 A at 400 V are 55.43 kW.
    check, capacity = [row for row in page.rows if row[:2] == ["Mill Road (bus 1)", "55.43"]]
    assert check[page.rows[page.rows.index(check) - 1].index("pandapower's value")] == "80"
    assert capacity[2] == "overload of Mill Road (line 0, 80%)" and "solved 1 of 1" in page.text


def test_the_check_is_of_the_net_that_is_given(tmp_path):
    net = feeder()
    capacity = pp_vfb.hosting_capacity(net, [1])
    net.ext_grid["vm_pu"] = 1.05
    capacity.to_html(tmp_path / "page.html", net=net)
    text = Page(tmp_path / "page.html").text
    assert "by at most 5.0e-02 p.u." in text and "voltages differ" in text


def test_users_text_stays_text(tmp_path):
    net = feeder(MARKUP)
    pp_vfb.hosting_capacity(net).to_html(tmp_path / "page.html", net=net)
    page = Page(tmp_path / "page.html")
    assert "script" not in dict(page.tags) and len(page.links()) == 1
    assert f"{MARKUP} (bus 1)" in [row[0] for row in page.rows]


def test_the_command_writes_the_page_without_plotly(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert main(["hosting", "case9", "4", "--html", str(tmp_path / "page.html")]) == 0
    page = Page(tmp_path / "page.html")
    assert "solved 1 of 1" in page.text and "script" not in dict(page.tags)
