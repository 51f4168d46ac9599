"""Lists of outages, as MATPOWER and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import small_nets

import pandapower_vfb as pp_vfb
from pandapower_vfb import Outage
from pandapower_vfb._cli.command import main

CASE = """function mpc = ring
mpc.baseMVA = 100;
mpc.bus = [
 4 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 9 2 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 40 5 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [2 5 0 9 -9 1 100 1 50 0; 9 20 0 90 -90 1 100 1 50 0; 4 0 0 90 -90 1 100 1 200 0];
mpc.branch = [
 4 9 0.01 0.1 0 90 0 0 0 0 1; 9 2 0.01 0.1 0 90 0 0 1.01 0 1; 4 2 0.01 0.1 0 90 0 0 0 0 1];
"""
CONTAB = """function table = faults
%% label, probability, table, row, column, type, value
define_constants;
table = [
    7 0   CT_TBRCH 3 BR_STATUS  CT_REP 0;   % the second line
    8 0.1 CT_TBRCH 2 BR_STATUS  CT_REP 0;
    8 0.1 CT_TGEN  2 GEN_STATUS CT_REP 0;
    9 0   CT_TGEN  1 GEN_STATUS CT_REP 0;
    3 0   CT_TBUS  2 BUS_TYPE   CT_REP NONE;
];
"""
IN_CONTAB = [Outage(7, line=[1]), Outage(8, trafo=[0], gen=[0]), Outage(9, sgen=[0]), Outage(3, bus=[8])]
IN_TABLE = [Outage("Süd, 1", line=[0, 3]), Outage(12, trafo=[0])]


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return str(tmp_path / name)

    return write_file


def test_a_contab_counts_the_rows_of_its_case(write, tmp_path):
    net = pp_vfb.read_net(write("ring.m", CASE))
    assert net.line["name"].tolist() == ["MATPOWER branch 1", "MATPOWER branch 3"]
    assert pp_vfb.read_outages(write("faults.m", CONTAB), net) == IN_CONTAB
    scipy.io.savemat(tmp_path / "faults.mat", {"chgtab": np.array([[1, 0, 2, 3, 8, 1, 0], [2, 0, 3, 0, 11, 1, 0]])})
    expected = [Outage(1, ext_grid=[0]), Outage(2, line=[0, 1], trafo=[0])]
    assert pp_vfb.read_outages(tmp_path / "faults.mat", net) == expected


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,element,index\n"Süd, 1",line,0\n12,trafo,0\n"Süd, 1",line,3\n', "utf-8"),
        (
            "Faults\r\n\r\nIndex;Note;Name;Element\r\n0,0;a;Süd, 1;Line\r\n3;;Süd, 1; line\r\n0;;12;trafo\r\n;;;",
            "cp1252",
        ),
        ("name\telement\tindex\nSüd, 1\tline\t0\nSüd, 1\tline\t3.0\n12\ttrafo\t0", "utf-16"),
    ],
)
def test_a_planners_table_as_text(write, text, encoding):
    assert pp_vfb.read_outages(write("faults.csv", text, encoding), small_nets.ring()) == IN_TABLE


def test_a_planners_table_as_a_workbook(tmp_path):
    rows = {"name": ["Süd, 1", "Süd, 1", 12], "element": ["line", "line", "trafo"], "index": [0, 3.0, 0]}
    pd.DataFrame(rows).to_excel(tmp_path / "faults.xlsx", startrow=2)
    assert pp_vfb.read_outages(tmp_path / "faults.xlsx", small_nets.ring()) == IN_TABLE


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "name,element,index\na,line,0\nb,line,9", "line 3: net.line has no row 9"),
        ("a.csv", "name,element,index\na,cable,0", "line 2: element is 'cable'"),
        ("a.csv", "name,element,index\na,line,1.000", "line 2: index is '1.000'"),
        ("a.csv", "name,element,index\n,line,0", "line 2 has no name"),
        ("a.csv", "name,element,index\n", "lists no outage"),
        ("a.csv", "a,b\n1,2", "headings name, element and index"),
        ("a.m", CONTAB.replace("CT_TBRCH 3", "CT_TBRCH 4"), "row 1 of its table names row 4 of the branch table"),
        ("a.m", CONTAB.replace("2 GEN_STATUS", "2 PMAX"), "row 3 of its table is not the outage"),
        ("a.m", CONTAB + "table = flipud(table);", "calls flipud"),
        ("a.m", CASE, "one change table"),
    ],
)
def test_a_wrong_list_is_refused_with_its_place(write, name, text, message):
    with pytest.raises(pp_vfb.InvalidFile, match=message):
        pp_vfb.read_outages(write(name, text), pp_vfb.read_net(write("ring.m", CASE)))


def test_a_contab_needs_a_net_that_knows_its_rows(write):
    with pytest.raises(pp_vfb.InvalidFile, match="Read the case with read_net"):
        pp_vfb.read_outages(write("faults.m", CONTAB), small_nets.ring())


def test_the_command_takes_a_list_and_an_interface_and_keeps_the_list(write, capsys):
    faults = write("faults.m", CONTAB)
    words = ["hosting", write("ring.m", CASE), "--nminus1", faults, "--restoration", "transfer"]
    assert main([*words, "--interface", "infeed", "line:0", "reverse_line:1", "max_p_mw=30"]) == 0
    # Once outage 8 has left bus 2 on line 1 alone, 65 MW there cover its load of 35 MW and send 30 MW into that line.
    summary = capsys.readouterr().out
    assert "(N-1)" in summary and "65 MW at MATPOWER bus 2" in summary and '"infeed" (30 MW), outage 8' in summary
    assert main([*words, "--csv", faults]) == 2 and "list of outages" in capsys.readouterr().err
