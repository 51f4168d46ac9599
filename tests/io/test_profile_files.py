"""``--profiles`` and ``--profile``: tables as people save them give the same values, or a message with the cause."""

import shlex
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from security.test_profiles import profiles_of, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli import command
from pandapower_vfb._io.profile_files import plant_profile_from, profiles_from
from pandapower_vfb._io.spelling import Spelling

TIMES = pd.to_datetime(["2024-06-12 23:00", "2024-06-13 00:00"])
CLEAN = "time,7,3\n2024-06-12 23:00,1.25,-0.5\n2024-06-13 00:00,1200.5,2\n"


@pytest.fixture(scope="module")
def net():
    net = ring()
    net.load["name"] = ["Haus", "Mühle", "7"]
    return net


@pytest.fixture
def read(net, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, name="load.p_mw.csv", word=None, **spelling):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return profiles_from([word or name], net, Spelling(**spelling))

    return read


def assert_clean(profiles):
    ((key, table),) = profiles.items()
    assert (key, table.index.tolist()) == (("load", "p_mw"), TIMES.tolist())
    assert table.to_dict("list") == {7: [1.25, 1200.5], 3: [-0.5, 2]}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", ",\r\n\r\n").replace(",", "\t"),
        "Lastgang, Juni\nStand:;01.07.2024\n\nZeit;Haus;MÜHLE\n12.06.2024 23:00;1,25;-0,5\n13.06.2024;1.200,5;2\n",
        "sep=;\nTag;Uhr;Haus;Mühle [MW]\n12.06.24;23:00;1,25;-0,5\n12.06.24;24:00;1 200,5;2\n".encode("cp1252"),
        ',time,load 7,3.0\n0,6/12/2024 11:00 PM,1.25,-.5\n1,6/13/2024 12:00 AM,"1,200.5",2e0\n',
        "# exported, today\n7,3,time\n1.25,\u22120.5,12/06/2024 23:00\n1200.5,2,13/06/2024 00:00\n# end\n",
    ],
)
def test_other_spellings_read_the_same(read, content):
    assert_clean(read(content))


def test_the_ways_to_say_what_a_table_holds(read):
    assert_clean(read(CLEAN, "a.csv", "load.p_mw=a.csv"))
    assert_clean(read(CLEAN, "2024 Load_P_MW.txt"))
    assert_clean(read(CLEAN, "load/p_mw.csv"))
    assert_clean(read(CLEAN.replace("7,3", "load.p_mw.7,load.p_mw.Mühle"), "sgen.q_mvar.csv"))
    assert list(read("case,2\nnoon,1\n", "sgen.p_mw.csv")) == [("sgen", "p_mw")]


def test_a_workbook_with_a_title_notes_and_a_plant(read, net):
    table = pd.DataFrame({7: [1.25, 1200.5], "Mühle": ["-0,5", 2]}, TIMES - pd.Timedelta("4ms"))
    with pd.ExcelWriter("year.xlsx", engine="openpyxl") as book:
        pd.DataFrame(["Ask Eva"]).to_excel(book, sheet_name="Notes", header=False, index=False)
        table.to_excel(book, sheet_name="Load p_mw", startrow=3, startcol=2)
        book.sheets["Load p_mw"]["A1"] = "Demand in MW"
        pd.DataFrame({"sun": [0.5, 0.0]}, TIMES).to_excel(book, sheet_name="plant")
    assert_clean(profiles_from(["year.xlsx"], net, Spelling()))
    assert plant_profile_from("year.xlsx", net, Spelling()).to_dict() == dict(zip(TIMES, [0.5, 0], strict=True))


def test_flags_settle_what_has_two_readings(read):
    def table(content, **spelling):
        return read(content, **spelling)["load", "p_mw"][7]

    assert [table("t;7\n1;1.234\n", decimal=mark).item() for mark in ("point", "comma")] == [1.234, 1234]
    assert [table("t,7\n01/02/2024,1\n", day_first=first).index[0].month for first in (True, False)] == [2, 1]
    twice = "t,7\n2024-10-27 02:00{},1\n2024-10-27 02:00{},2\n"
    for found in (table(twice.format("", ""), time_zone="Europe/Berlin"), table(twice.format("+02:00", "+01:00"))):
        assert found.index.tz_convert("UTC").hour.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;7\n1;1.234\n", "line 2: '1.234' may have decimals or thousands"),
        ("t;7\n1;1,5\n2;2.5\n", "line 3: '2.5' has no decimal comma"),
        ("t,7\n01/02/2024,1\n", "line 2: '01/02/2024' may have the day or the month first"),
        ("t,7\n13/02/2024,1\n02/14/2024,1\n", "is not a date and time"),
        ("t,7\n2024-10-27 02:00,1\n2024-10-27 02:00,2\n", "line 3: .* a second time. .* --time-zone"),
        (CLEAN.replace("1.25", "1.25 kW"), "line 2: '1.25 kW' is not a number"),
        (CLEAN.replace("1.25", ""), "line 2, .* has no value for '7'"),
        (CLEAN.replace("1.25", "1,25"), "line 2 has a value in a column without a heading"),
        (CLEAN + "Total,3,4\n", "line 4: 'Total' is not a date"),
        (CLEAN + "#REF!,3,4\n", "line 4: '#REF!' is not a date"),
        ("case,7\nnoon,1\nTotal,1\n", "line 3: 'Total' is no time step"),
        ("Demand in kW\n" + CLEAN, "line 1 speaks of kW"),
        (CLEAN.replace("7,3", "7,Mühle [kW]"), "'Mühle .kW.' is neither a label nor a name in net.load"),
        (CLEAN.replace("7,3", "7,Haus"), "a second profile of p_mw for load 7"),
        ("t,Hause\n0,3\n1,7\n", "'Hause' is neither"),
        ("7,3\n1,2\n", "needs a header, and a first column"),
        (CLEAN.partition("\n")[2], "needs a header"),
        ("t,7,3\n", "no time steps below"),
        ("", "no table of numbers"),
        (b"\xd0\xcf\x11\xe0", "Excel's old format"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(pp_vfb.InvalidFile, match=f"Cannot read load.p_mw.csv: .*{message}"):
        read(content)


def test_a_file_past_the_stated_size_is_not_read(read, monkeypatch):
    monkeypatch.setattr("pandapower_vfb._io.sheets.MOST_BYTES", 10)
    with pytest.raises(pp_vfb.InvalidFile, match="at most 0 MB"):
        read(CLEAN)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (command.main(shlex.split(line)), *capsys.readouterr())


def test_the_command_gives_the_region_of_the_function(run, net):
    profiles = profiles_of(5)
    sun = pd.DataFrame({"east": [0, 1, 0.5, 0.25, 0], "west": [0, 0.25, 0.5, 1, 0]}, profiles["load", "p_mw"].index)
    axes = [pp_vfb.Axis.plant(11, profile=sun["east"]), pp_vfb.Axis.plant(12, profile=sun["west"])]
    pp.to_json(net, "net.json")
    names = [f"{element}.{column}.csv" for element, column in profiles]
    for name, table in zip(names, profiles.values(), strict=True):
        table.to_csv(name, sep=";", decimal=",")
    sun.to_csv("sun.csv")
    start = f"trace net.json --x plant:11 --y plant:12 --profiles {' '.join(names)} --profile"
    assert run(f"{start} sun.csv:east --profile sun.csv:West --json a.json")[::2] == (0, "")
    expected = pp_vfb.trace_axes(net, *axes, profiles=profiles)
    pd.testing.assert_frame_equal(pp_vfb.from_json("a.json").points, expected.points)
    assert "its columns are east, west" in run(f"{start} sun.csv")[2]
    assert "this is the file of profiles" in run(f"{start} sun.csv:east --csv sun.csv")[2]
    assert "nothing says what the column 'east' holds" in run("trace net.json p_mw 11 12 --profiles sun.csv")[2]
    assert "needs a SimBench grid" in run("trace net.json p_mw 11 12 --profiles year")[2]
    assert "needs an axis that is a new plant" in run("trace net.json p_mw 11 12 --profile sun.csv")[2]


def test_a_simbench_code_is_a_name(run, monkeypatch):
    simbench = pytest.importorskip("simbench")
    net = pp_vfb.read_net("1-LV-rural1--0-sw")
    assert "Did you mean 1-LV-rural1--0-sw" in run("pv 1-LV-rual1--0-sw load")[2]
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: net)
    line = "trace 1-LV-rural1--0-sw --x plant:3 --y plant:9 --json a.json --profiles"
    assert run(f"{line} study-cases")[::2] == (0, "")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    expected = pp_vfb.trace_axes(net, pp_vfb.Axis.plant(3), pp_vfb.Axis.plant(9), profiles=cases)
    pd.testing.assert_frame_equal(pp_vfb.from_json("a.json").points, expected.points)
    assert plant_profile_from("PV5", net, Spelling()).equals(net.profiles["renewables"]["PV5"])
    assert "nor one of the grid's profiles: PV" in run(f"{line} study-cases --profile PV0")[2]
    monkeypatch.setitem(sys.modules, "simbench", None)
    assert "pip install simbench" in run("pv 1-LV-rural1--0-sw load")[2]


def test_pv_gives_the_curve_of_the_function(run):
    curve = pp_vfb.pv_curve(
        pp_vfb.read_net("three_bus"), pp_vfb.Axis.bus(3, power_factor=0.9), -1, 3, bounds=(-50, None)
    )
    assert run("pv three_bus p_mw:3 --power-factor 0.9 --direction -1 --bus 3 --bounds -50 none") == (
        0,
        f"{curve}\n",
        "",
    )
    assert "unrecognized arguments: --profiles" in run("pv three_bus p_mw:3 --profiles net")[2]
