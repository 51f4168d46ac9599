import copy
import json
import pickle
import pkgutil
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pytest
import stock_nets as pn
import xlsxwriter
from pandapower.control import ContinuousTapControl

import pandapower_vfb as pp_vfb
from pandapower_vfb import read_net
from pandapower_vfb._io.networks import _CONVERTERS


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
        return read_net(str(tmp_path / name))

    return write_and_load


@pytest.fixture
def load_edited(workbook, tmp_path):
    def edit_and_load(sheet, edit):
        book = openpyxl.load_workbook(workbook)
        edit(book[sheet])
        book.save(tmp_path / "edited.xlsx")
        return read_net(str(tmp_path / "edited.xlsx"))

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
        ("grid_EQ.xml", "<rdf:RDF/>", r"CGMES.*from_cim\(files\).*pandapower.to_json"),
        ("grid.uct", "##C 2007.05.01", r"UCTE.*from_ucte\(path\).*pandapower.to_json"),
        ("grid.db", b"SQLite format 3\0\x10\x81", r"from_sqlite\(path\).*pandapower.to_json"),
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


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("in_service", "false", "load, row 0: in_service is the text 'false'"),
        ("in_service", None, "load, row 0: in_service is null"),
        ("bus", 4.5, "load, row 0: bus is 4.5, but must be a whole number"),
        ("p_mw", True, "load, row 0: p_mw is true, but must be a number"),
        (None, 0.5, "load has a row with the label 0.5"),
    ],
)
def test_json_values_that_pandas_would_force_into_a_type_are_named(net, load, column, value, message):
    content = json.loads(pp.to_json(net))
    table = json.loads(content["_object"]["load"]["_object"])
    if column:
        table["data"][0][table["columns"].index(column)] = value
    else:
        table["index"][0] = value
    content["_object"]["load"]["_object"] = json.dumps(table)
    with pytest.raises(pp_vfb.InvalidFile, match=message):
        load("net.json", json.dumps(content))


def test_the_converters_that_the_messages_name_exist():
    for _, call in _CONVERTERS.values():
        assert callable(pkgutil.resolve_name(":".join(call.partition("(")[0].rsplit(".", 1))))


def test_a_path_object_is_a_file_even_with_a_built_in_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case9").write_text(pp.to_json(pp_vfb.networks.three_bus()))
    assert (len(read_net(Path("case9")).bus), len(read_net("case9").bus)) == (3, 9)


def test_titles_and_empty_rows_and_columns_before_every_header_change_nothing(net, tmp_path):
    net = copy.deepcopy(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "net.xlsx")
    for sheet in book:
        sheet.insert_rows(1, 4)
        sheet.insert_cols(1)
        sheet["A2"], sheet["A3"], sheet["B3"] = "Winter peak", "name", "North"
    book.save(tmp_path / "titled.xlsx")
    clean, titled = read_net(tmp_path / "net.xlsx"), read_net(tmp_path / "titled.xlsx")
    assert pp.toolbox.nets_equal(clean, titled) and titled.std_types == clean.std_types
    assert titled.user_pf_options == {"enforce_q_lims": True}
    assert voltages(titled) == pytest.approx(voltages(net))


def add_column(header, value):
    def edit(sheet):
        place = sheet.max_column + 1
        sheet.cell(1, place, header), sheet.cell(2, place, value)

    return edit


def test_a_limit_column_that_was_added_by_hand_is_read(load_edited):
    assert load_edited("line", add_column("Max_Loading_Percent ", "80")).line["max_loading_percent"][0] == 80


def test_a_formula_counts_by_its_stored_result(tmp_path, workbook):
    with xlsxwriter.Workbook(tmp_path / "formulas.xlsx") as book:
        for source in openpyxl.load_workbook(workbook):
            sheet = book.add_worksheet(source.title)
            for number, row in enumerate(source.values):
                sheet.write_row(number, 0, row)
        book.get_worksheet_by_name("load").write_formula("E2", "=3+4", None, 7)
    assert read_net(str(tmp_path / "formulas.xlsx")).load["q_mvar"][0] == 7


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
        (put("q_mvar", "Q", row=1), "no column 'q_mvar' in row 1"),
        (put("q_mvar", True), "cell E2 holds TRUE, but must hold a number"),
        (put("bus", "true"), "cell C2 holds TRUE"),
        (put(None, True), "cell A2 holds TRUE"),
        (add_column("max_p_mw", "#DIV/0!"), "holds the error '#DIV/0!'"),
        (lambda sheet: (put("p_mw", "2 MW")(sheet), sheet.insert_rows(1, 3)), "row 5: p_mw is '2 MW'"),
        (lambda sheet: sheet.delete_cols(1), "labels in its first column"),
    ],
)
def test_cells_that_would_be_misread_are_named(load_edited, edit, message):
    with pytest.raises(pp_vfb.InvalidFile, match=message):
        load_edited("load", edit)
