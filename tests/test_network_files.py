import json
import pickle
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pytest
import scipy.io
import xlsxwriter
from pandapower.control import ContinuousTapControl

import pandapower_vfb as pp_vfb
from pandapower_vfb._io.networks import load_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

TABLES = {
    "baseMVA": 100,
    "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9], [7, 1, 30, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]],
    "gen": [[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]],
    "branch": [[1, 7, 0, 1, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
}
CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100; % Süd
%{
mpc.baseMVA = 10;
%}
% mpc.bus = [1 2 3];
mpc.bus = [
  1 3  0 0 0 0 1 1 0 0 1 1.1 0.9;  % slack [1];
  7 1 30 0 0 0 1 1 0 0 ...
      1 1.1 0.9
];
mpc.gen = [1, 0, 0, 99, -99, 1, 100, 1, 99, 0];
mpc.branch = [1 7 0 1 0 0 0 0 0 0 1 -360 360];
"""


@pytest.fixture(scope="module")
def net():
    net = pn.example_simple()
    net.bus.loc[0, "name"] = "Süd {1}"
    ContinuousTapControl(net, 0, 1.0)
    return net


@pytest.fixture(scope="module")
def workbook(net, tmp_path_factory):
    path = tmp_path_factory.mktemp("excel") / "net.xlsx"
    pp.to_excel(net, str(path))
    return path


@pytest.fixture
def load(tmp_path):
    def write_and_load(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_network(str(tmp_path / name))

    return write_and_load


@pytest.fixture
def load_edited(workbook, tmp_path):
    def edit_and_load(sheet, edit):
        book = openpyxl.load_workbook(workbook)
        edit(book[sheet])
        book.save(tmp_path / "edited.xlsx")
        return load_network(str(tmp_path / "edited.xlsx"))

    return edit_and_load


def put(column, value, row=2):
    return lambda sheet: sheet.cell(row, [cell.value for cell in sheet[1]].index(column) + 1).__setattr__(
        "value", value
    )


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus["vm_pu"].to_dict()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_json_in_any_usual_encoding(net, load, encoding):
    text = pp.to_json(net).replace(r"\\u00fc", "ü").replace("\n", "\r\n")
    loaded = load("NET.JSON", text.encode(encoding))
    assert "ü" in text and loaded.bus["name"][0] == "Süd {1}"
    assert isinstance(loaded.controller["object"][0], ContinuousTapControl)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"anything", "pickle"),
        ("net.json", pickle.dumps({}), "pickle"),
        ("net.json", b" \n", "empty"),
        ("net.json", '{\n"bus": ', "not valid JSON at line 2"),
        ("net.json", "[1]", "not what pandapower.to_json writes"),
        ("net.json", '{"format_version": 1, "points": {}}', "a traced boundary"),
        ("net.raw", "0, 100.0", "kind is unknown"),
        ("net.xlsx", "a;b", "plain .xlsx"),
        ("net.mat", "text", "not a MATLAB file"),
        ("net.m", "disp(1)", "no baseMVA"),
        ("net.m", CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "line 15 computes bus"),
        ("net.m", CASE + "mpc = scale_load(2, mpc);", "line 15 changes mpc"),
        ("net.m", CASE + "mpc.dcline = [1 7 1 10 9 0 0 1 1 0 20 -9 9 -9 9 0 0];", "dcline in service"),
        ("net.m", CASE.replace("100, 1, 99", "100, 0, 99"), "no generator in service"),
        ("net.m", CASE.replace("360];", "360] * 2;"), "computes branch"),
        ("net.m", CASE.replace("360];", ""), "no closing bracket"),
        ("net.m", CASE.replace("7 1 30", "7 1 30,5"), "row 2 of bus has 14 values"),
        ("net.m", CASE.replace("7 1 30", "7 1 60/2"), "60/2"),
        ("net.m", CASE.replace("[1 7", "[1 8"), "names bus 8"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_an_unreadable_file_has_its_cause_named(load, name, content, message):
    with pytest.raises(pp_vfb.InvalidFile, match=f"Cannot read .*{name}: .*{message}"):
        load(name, content)


@pytest.mark.parametrize("place", ["entry", "cell", "controller", "workbook"])
@pytest.mark.parametrize("name", ["Custom", "function"])
def test_foreign_modules_are_named_and_not_imported(net, load, load_edited, tmp_path, monkeypatch, place, name):
    (tmp_path / "my_controls.py").write_text("class Custom: pass")
    monkeypatch.syspath_prepend(tmp_path)
    foreign, content = {"_module": "my_controls", "_class": name, "_object": "Custom"}, json.loads(pp.to_json(net))
    table = json.loads(content["_object"]["controller"]["_object"])
    if place == "entry":
        content["_object"]["extra"] = foreign
    elif place == "cell":
        table["data"][0][0] = foreign
    else:
        table["data"][0][0]["_object"] = json.dumps({"helper": foreign}).replace("_module", r"\u005fmodule")
    content["_object"]["controller"]["_object"] = json.dumps(table)
    with pytest.raises(pp_vfb.InvalidFile, match=r"names the (class|function) my_controls\.Custom"):
        if place == "workbook":
            load_edited("controller", put("object", json.dumps(foreign)))
        else:
            load("net.json", json.dumps(content))
    assert "my_controls" not in sys.modules


def test_tables_cannot_come_from_other_files_nor_classes_from_pandapowers_imports(net, load, tmp_path):
    for change, message in [
        ({"_object": str(tmp_path / "other.json")}, "not valid JSON"),
        ({"lines": True}, "unknown entry 'lines'"),
        ({"_module": "pandas", "_class": "read_pickle"}, "pandas.read_pickle"),
        ({"_module": "pandapower.control.basic_controller", "_class": "get_free_id"}, "get_free_id"),
    ]:
        content = json.loads(pp.to_json(net))
        content["_object"]["bus"] |= change
        with pytest.raises(pp_vfb.InvalidFile, match=message):
            load("net.json", json.dumps(content))


def test_the_text_false_in_json_is_not_taken_for_true(net, load):
    content = json.loads(pp.to_json(net))
    table = content["_object"]["load"]
    table["_object"] = table["_object"].replace("true", '"false"')
    with pytest.raises(pp_vfb.InvalidFile, match="load, row 0: in_service is the text 'false'"):
        load("net.json", json.dumps(content))


def test_a_formula_counts_by_its_stored_result(tmp_path, workbook):
    with xlsxwriter.Workbook(tmp_path / "formulas.xlsx") as book:
        for source in openpyxl.load_workbook(workbook):
            sheet = book.add_worksheet(source.title)
            for number, row in enumerate(source.values):
                sheet.write_row(number, 0, row)
        book.get_worksheet_by_name("load").write_formula("E2", "=3+4", None, 7)
    assert load_network(str(tmp_path / "formulas.xlsx")).load["q_mvar"][0] == 7


def move_labels_last(sheet):
    sheet.move_range(f"A1:A{sheet.max_row}", cols=sheet.max_column)
    sheet.delete_cols(1)


@pytest.mark.parametrize(
    ("sheet", "edit"),
    [
        ("bus", lambda sheet: sheet.insert_rows(3)),
        ("bus", move_labels_last),
        ("bus", lambda sheet: sheet.insert_cols(1)),
        ("load", put("p_mw", " P_MW ", row=1)),
        ("load", put("p_mw", "2.0")),
        ("load", put("name", "=A2")),
        ("gen", put("slack", "FALSE")),
    ],
)
def test_harmless_edits_of_a_workbook_change_nothing(load_edited, sheet, edit):
    assert voltages(load_edited(sheet, edit)) == pytest.approx(voltages(pn.example_simple()))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (put("p_mw", "1,5"), "sheet 'load', row 2: p_mw is '1,5'"),
        (put("q_mvar", "#REF!"), "sheet 'load', cell E2 holds the error '#REF!'"),
        (put("q_mvar", "=2*2"), "cell E2 holds a formula without a result"),
        (lambda sheet: setattr(sheet, "title", "loads"), "sheet 'load' was renamed or deleted"),
        (put("bus", 1.5), "row 2: bus is '1.5'"),
        (put("in_service", "no"), "row 2: in_service is 'no'"),
        (put("in_service", None), "row 2: in_service is empty"),
        (put(None, "first"), "label is 'first'"),
        (put("name", "p_mw", row=1), "'p_mw' twice"),
        (lambda sheet: sheet.insert_rows(1), "Row 1 must hold"),
        (lambda sheet: sheet.delete_cols(1), "labels in its first column"),
    ],
)
def test_cells_that_would_be_misread_are_named(load_edited, edit, message):
    with pytest.raises(pp_vfb.InvalidFile, match=message):
        load_edited("load", edit)


@pytest.mark.parametrize("form", ["m", "windows m", "mpc", "other name", "version 1"])
def test_matpower_cases_give_the_closed_form_voltage(load, tmp_path, form):
    if form in ("m", "windows m"):
        net = load("two.m", CASE if form == "m" else CASE.replace("\n", "\r\n").encode("cp1252"))
    else:
        scipy.io.savemat(
            tmp_path / "two.mat", {"mpc": {"mpc": TABLES}, "other name": {"two": TABLES}}.get(form, TABLES)
        )
        net = load_network(str(tmp_path / "two.mat"))
    # 0.3 p.u. over a reactance of 1 p.u. leaves v**2 = 1/2 + sqrt(1/4 - 0.3**2).
    assert voltages(net) == pytest.approx({0: 1, 6: np.sqrt(0.9)})
    assert net.bus["name"][6] == "MATPOWER bus 7"


@pytest.mark.parametrize("rated_kv", [(20, 110), (110, 20)])
def test_a_matpower_transformer_keeps_its_tap_shift_and_charging(tmp_path, rated_kv):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"][0, [2, 4, 8, 9]] = 0.1, 0.2, 0.95, 10
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    net = load_network(str(tmp_path / "two.mat"))
    voltage = voltages(net)[6] * np.exp(1j * np.radians(net.res_bus["va_degree"][6]))
    behind_tap = 1 / (0.95 * np.exp(1j * np.radians(10)))
    current = (behind_tap - voltage) / (0.1 + 1j) - 0.1j * voltage
    assert voltage * current.conjugate() == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(("rated_kv", "tap"), [((110, 110), 0), ((110, 20), 0), ((110, 20), 0.95)])
def test_a_matpower_branch_stays_out_of_service(tmp_path, rated_kv, tap):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"] = np.repeat(tables["branch"][:1], 2, axis=0)
    tables["branch"][:, 5] = 100  # early releases of pandapower need a rating
    tables["branch"][0, [8, 10]] = tap, 0
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    assert voltages(load_network(str(tmp_path / "two.mat")))[6] == pytest.approx(np.sqrt(0.9))


def test_every_matpower_generator_in_service_holds_its_bus(load):
    rows = [
        "1 0 0 99 -99 1.07 100 0 99 0",
        "1 0 0 99 -99 1 100 1 99 0",
        "7 5 0 50 -50 1.07 100 0 99 0",
        "7 20 0 4 -4 1.05 100 1 99 0",
        "7 10 0 20 -20 1.05 100 1 99 0",
    ]
    net = load("two.m", CASE.replace("7 1 30", "7 2 30").replace("1, 0, 0, 99, -99, 1, 100, 1, 99, 0", ";".join(rows)))
    assert voltages(net) == pytest.approx({0: 1, 6: 1.05})
    # No active power flows, so 1.05 p.u. takes 1.05 * 0.05 p.u. of Q: more than one generator has, less than both.
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert net.res_gen["q_mvar"].sum() == pytest.approx(5.25)
    assert net.gen["in_service"].tolist() == [False, True, True]


@pytest.mark.parametrize("rated_kv", [(20, 110), (110, 20)])
def test_a_matpower_transformer_without_a_tap_keeps_its_rating(tmp_path, rated_kv):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"][0, 5] = 40
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    net = load_network(str(tmp_path / "two.mat"))
    assert voltages(net)[6] == pytest.approx(np.sqrt(0.9))
    assert net.res_trafo["loading_percent"][0] == pytest.approx(100 * 30 / np.sqrt(0.9) / 40)
    assert net.trafo["shift_degree"][0] == 0
