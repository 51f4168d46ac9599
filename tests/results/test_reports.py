"""Every kind of result is fit for a report: in print, plots, tables and its file."""

import functools
import json
from dataclasses import replace

import matplotlib
import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import paper
import pytest
from matplotlib import pyplot
from small_nets import empty, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis
from pandapower_vfb._results.geometry.mesh import loft
from pandapower_vfb._results.serialization import deserialize, serialize

matplotlib.use("agg")
KINDS = ["Boundary", "BoundaryPoint", "NoseCurve", "Contours", "BoundarySurface"]
FORMULA = "=1+1 Süd"
AXES = Axis.bus(5, name="Mill"), Axis.bus(2), Axis.bus(5, "q_mvar")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def named_ring():
    net = ring()
    net.bus["name"] = ["Grid", "Station", "North", "East", "South", FORMULA]
    return net


@functools.cache
def result_of(kind):
    net = named_ring()
    if kind == "BoundarySurface":
        contours = result_of("Contours")
        return pp_vfb.BoundarySurface(*loft(contours.values, [boundary.region for boundary in contours]), contours)
    return {
        "Boundary": lambda: paper.trace_axes(net, *AXES[:2], tolerance=0.02),
        "BoundaryPoint": lambda: paper.boundary_point(net, AXES[0]),
        "NoseCurve": lambda: paper.pv_curve(net, AXES[0], tolerance=0.02),
        "Contours": lambda: paper.trace_contours(net, *AXES, [0, 1], tolerance=0.02),
    }[kind]()


def low_voltage_feeder():
    net = empty()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 0.2, 0.2, 0.08, 0, 0.27, name=["Main Street", "Lane"])
    return net


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_comes_back_from_its_file(kind, tmp_path):
    result, first, second = result_of(kind), tmp_path / "first.json", tmp_path / "second.json"
    result.to_json(first)
    content = json.loads(first.read_bytes(), parse_constant=pytest.fail)
    second.write_text(json.dumps(content, sort_keys=True))
    loaded = pp_vfb.from_json(second)
    assert type(loaded).__name__ == kind and str(loaded) == str(result) and content["caveats"] == result.caveats
    for table, other in zip(loaded._tables().values(), result._tables().values(), strict=True):
        pd.testing.assert_frame_equal(table, other, check_exact=True)
    checks = loaded.verify(named_ring(), count=2)
    assert checks.vm_gap_pu.iloc[0] < 1e-6 and checks.value.iloc[0] == pytest.approx(checks.limit_value.iloc[0])
    for key in content.keys() & {"context", "omissions", "vm_pu", "points", "boundaries", "faces"}:
        second.write_text(json.dumps({name: part for name, part in content.items() if name != key}))
        with pytest.raises(pp_vfb.InvalidFile, match="damaged"):
            pp_vfb.from_json(second)


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_shows_its_caveats_and_clips_nothing(kind):
    result, words = result_of(kind), "loading was not checked"
    ax = result.plot()
    assert words in str(result) and words in ax.texts[-1].get_text()
    assert words in result.plotly().layout.annotations[0].text
    ax.figure.canvas.draw()
    for artist in (ax.texts[-1], ax.xaxis.label, ax.yaxis.label, ax.get_legend() or ax.texts[-1]):
        assert ax.figure.bbox.padded(1).count_contains(artist.get_window_extent().corners()) == 4


@pytest.mark.parametrize("kind", KINDS)
def test_tables_carry_names_units_signs_and_caveats(kind, tmp_path):
    result = result_of(kind)
    result.to_csv(tmp_path / "table.csv")
    result.to_csv(tmp_path / "table.xlsx")
    table, text = pd.read_csv(tmp_path / "table.csv"), (tmp_path / "table.csv").read_text("utf-8-sig")
    assert "Mill [MW]: P demand at bus 5" in text and FORMULA in text and f",{FORMULA}" not in text
    assert table.caveats[0] == " ".join(result.caveats)
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    cells = [cell for sheet in book for row in sheet.rows for cell in row]
    assert {cell.data_type for cell in cells if cell.value == FORMULA} == {"s"}
    assert any(result.caveats[0] in str(cell.value) for cell in cells)
    numbers = table.select_dtypes(float).dropna(axis=1)
    assert pd.read_excel(tmp_path / "table.xlsx")[numbers.columns].to_numpy() == pytest.approx(numbers.to_numpy())


def test_a_notebook_view_of_another_kind_of_result():
    assert "=1+1 Süd" in result_of("BoundaryPoint")._repr_html_()


def test_an_old_workbook_format_is_refused(tmp_path):
    with pytest.raises(pp_vfb.InvalidArgument, match=r"\.xlsx"):
        result_of("Boundary").to_excel(tmp_path / "table.xls")


def test_the_summary_gives_the_headroom_and_its_cause():
    net = two_bus()
    # With Q = 0 the voltage is 0.9 p.u. at P = 100 * 0.9 * sqrt(1 - 0.81) = 39.23 MW.
    summary = str(paper.trace(net, ("p_mw", "q_mvar"), 1, 1, tolerance=1e-5))
    assert "+29.23 MW  undervoltage at bus 1 (0.9 p.u.)" in summary and "-49.23 MW  undervoltage" in summary


def test_a_small_grid_reads_in_kw():
    boundary = paper.trace(low_voltage_feeder(), "p_mw", 1, 2, max_loading_percent=100, tolerance=0.01)
    ax = boundary.plot()
    assert f"+{1000 * boundary.headroom(1, 0).distance:.4g} kW" in str(boundary) and "MW" not in str(boundary)
    assert ax.get_xlabel().endswith("[kW]") and ax.xaxis.get_major_formatter()(0.25) == "250 kW"
    assert "overload of Main Street (line 0, 100%)" in [line.get_label() for line in ax.lines]
    axis = boundary.plotly().layout.xaxis
    assert dict(zip(np.round(axis.tickvals, 9), axis.ticktext, strict=True))[0.2] == "200 kW"


def test_a_stretch_too_short_to_see_has_no_entry():
    boundary = result_of("Boundary")
    points = boundary.points.copy()
    points.loc[1, ["x", "y"]] = 0.999 * points.loc[0, ["x", "y"]] + 0.001 * points.loc[1, ["x", "y"]]
    points.loc[0, "element_index"] = 99
    short = pp_vfb.Boundary(replace(boundary._record, points=points))
    assert 99 in set(short.segments.element_index)
    assert not any("bus 99" in text.get_text() for text in short.plot().get_legend().get_texts())


@pytest.mark.parametrize("bounds", [((0, None), (0, None)), ((0, None), (-0.05, 0.05)), ((None, 0), None)])
def test_an_envelope_from_a_base_case_on_a_bound(bounds):
    net = low_voltage_feeder()
    boundary = paper.trace(net, "p_mw", 1, 2, bounds=bounds, tolerance=0.01)
    (xmin, xmax), (ymin, ymax) = boundary.envelope()
    assert 0 in (xmin, xmax) and xmax - xmin > 0.1 and ymax - ymin > 0.05
    for x, y in ((xmin, ymin), (xmax, ymax)):
        moved = boundary.net_at(net, x, y)
        pp.runpp(moved, numba=False)
        assert moved.res_bus.vm_pu.between(0.9, 1.1).all()


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (7, "time step 7"),
        ("winter peak", "study case winter peak"),
        (pd.Timestamp("2024-03-31 03:00", tz="Europe/Berlin"), "31 March 2024 03:00"),
    ],
)
def test_labels_with_a_time_step_and_a_phase(step, words, tmp_path):
    record = result_of("Boundary")._record
    points = record.points.assign(phase="b", time_step=pd.Series([step] * len(record.points), dtype=object))
    pp_vfb.Boundary(replace(record, points=points)).to_json(tmp_path / "boundary.json")
    boundary = pp_vfb.from_json(tmp_path / "boundary.json")
    pd.testing.assert_frame_equal(boundary.points, points)
    hit = boundary.headroom(1, 0)
    assert (hit.time_step, hit.phase, hit.outage_element) == (step, "b", None)
    assert boundary.segments.time_step[0] == boundary.corners.to_time_step[0] == step
    assert boundary.inequalities(3).time_step[0] == step and f"phase b, {words}" in str(boundary)
    boundary.to_excel(tmp_path / "boundary.xlsx")
    assert str(pd.read_excel(tmp_path / "boundary.xlsx").time_step[0]) == str(step)


def test_tables_with_several_levels_are_stored_whole():
    rows = pd.MultiIndex.from_product([pd.date_range("2024", periods=2, tz="UTC"), [4]], names=["time_step", "bus"])
    columns = pd.MultiIndex.from_tuples([("trafo", 0, "tap_pos"), ("sgen", 2, "q_mvar")])
    table = pd.DataFrame([[1.0, np.inf], [np.nan, -np.inf]], rows, columns)
    content = json.loads(json.dumps(serialize(table), allow_nan=False))
    pd.testing.assert_frame_equal(deserialize(pd.DataFrame, content), table)
