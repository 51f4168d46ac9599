"""Queues as people save them, and the flags of a published capacity map."""

import shlex
from pathlib import Path

import pandas as pd
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidFile
from pandapower_vfb._cli import command
from pandapower_vfb._io.queue_files import queue_from
from pandapower_vfb._io.spelling import Spelling

EXPECTED = [[5, 0.5, "generation"], [10, 1.25, "load"]]
LIGHT = "create_cigre_network_mv --max-loading-percent 200"


@pytest.fixture
def read(tmp_path):
    def from_text(text, decimal=None, encoding="utf-8"):
        (tmp_path / "queue.csv").write_bytes(text.encode(encoding))
        return queue_from(tmp_path / "queue.csv", pn.create_cigre_network_mv(), Spelling(decimal))

    return from_text


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("queue.csv").write_text("bus,p_mw,sign\n5,0.5,generation\n10,0.2,load\n")
    return lambda line: (command.main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("bus,p_mw,sign\n5,0.5,generation\n10,1.25,load", "utf-8-sig"),
        ("bus,p_mw,sign\n-,[MW],\n5,0.5,generation\n10,1.25,load\nTotal,1.75,", "utf-8"),
        ("Anschlüsse 2025\r\n\r\nSign;Bus;P (MW);Note\r\nGeneration;5;0,5;a\r\n;;;\r\nDemand;10,0;1,25\r\n", "cp1252"),
        ("bus\tp_mw\tsign\tpower factor\nBus 5\t0.5\tgeneration\tn/a\n# still open\n 10 \t1.25\tload\t\n", "utf-16"),
    ],
)
def test_spellings_give_the_same_queue(read, text, encoding):
    assert read(text, encoding=encoding).to_numpy().tolist() == EXPECTED


def test_a_workbook_and_the_optional_columns(tmp_path):
    given = pd.DataFrame(EXPECTED, columns=["bus", "p_mw", "sign"]).assign(power_factor=[-0.95, None], name=["A", None])
    given.to_excel(tmp_path / "queue.xlsx", startrow=2)
    assert queue_from(tmp_path / "queue.xlsx", pn.create_cigre_network_mv(), Spelling()).equals(given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,p_kw,sign\n5,500,load", "no row with the headings bus, p_mw and sign"),
        ("bus,p_mw,sign\n", "must list from 1"),
        ("bus,sign,p_mw\n5,load,1,5", "line 2 has a value in a column without a heading"),
        ("bus;p_mw;sign\n5;1.250;load", "line 2: '1.250' may have decimals or thousands"),
        ("bus,p_mw,sign\n5,500 kW,load", "line 2: '500 kW' is not a number"),
        ("bus,p_mw,sign\n5,,load", "line 2: p_mw is missing"),
        ("bus,p_mw,sign\n5,-1,load", "line 2: p_mw must be"),
        ("bus,p_mw,sign\n5,1,storage", "line 2: sign must be"),
        ("bus,p_mw,sign\n5,1,load\n99,1,load", "line 3: net.bus has no row 99"),
        ("bus,p_mw,sign\n5,1,load\nMill,1,load", "line 3: the bus 'Mill' is neither"),
        ("bus,p_mw,sign\n,kW,\n5,500,load", "line 2: 'kW' is not a number"),
        ("bus,p_mw,sign,P_MW\n5,1,load,2", "two columns for p_mw"),
    ],
)
def test_a_doubt_is_named(read, text, message):
    with pytest.raises(InvalidFile, match=message):
        read(text)


def test_the_decimal_mark_can_be_given(read):
    assert [read("bus;p_mw;sign\n5;1.250;load", mark).at[0, "p_mw"] for mark in ("point", "comma")] == [1.25, 1250]


def test_the_flags_of_a_map_reach_the_library(run):
    status, out, _ = run(f"hosting {LIGHT} 6 14 --queue queue.csv --by-limit --max-ikss-ka 40 --k 1.5 --json map.json")
    queue = [(Axis.plant(5), 0.5), (Axis.plant(10, sign="load"), 0.2)]
    options = {"queue": queue, "by_limit": True, "max_ikss_ka": 40, "k": 1.5, "max_loading_percent": 200}
    expected = pp_vfb.hosting_capacity(pn.create_cigre_network_mv(), [6, 14], **options)
    assert (status, "Queue: 2 promised connections" in out) == (0, True)
    pd.testing.assert_frame_equal(pp_vfb.from_json("map.json").by_limit, expected.by_limit)


def test_no_output_replaces_the_queue(run):
    status, _, err = run(f"hosting {LIGHT} --queue queue.csv --csv queue.csv")
    assert (status, "the queue's own file" in err, Path("queue.csv").read_text()[:8]) == (2, True, "bus,p_mw")


def test_the_command_draws_as_the_library_does(run):
    assert run(f"stochastic {LIGHT} 5,6 load:3 --sizes-mw 0.5 1 --draws 5 --seed 3 --json draws.json")[0] == 0
    net = pn.create_cigre_network_mv()
    expected = pp_vfb.stochastic_hosting(
        net, [5, 6, net.load.bus[3]], [0.5, 1], draws=5, seed=3, max_loading_percent=200
    )
    assert pp_vfb.from_json("draws.json").table.equals(expected.table)
