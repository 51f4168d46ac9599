import base64
import io
import re
from dataclasses import replace
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import paper
import pytest
import stock_nets as pn
from matplotlib import pyplot
from matplotlib.colors import to_rgb

import pandapower_vfb as pp_vfb
from pandapower_vfb._plot.style import COLOURS, SHADE, legend_entries
from pandapower_vfb._results.geometry.mesh import loft
from pandapower_vfb._results.labels import Cause, describe

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def feasible():
    return paper.trace(pn.case9(), "p_mw", 4, 8)


@pytest.fixture(scope="module")
def solvable():
    return paper.trace(pn.case9(), "p_mw", 4, 8, kind="solvability")


@pytest.fixture(scope="module")
def ring():
    return paper.trace(pp_vfb.networks.three_bus(q3_mvar=30), "p_mw", 2, 3)


@pytest.fixture(scope="module")
def surface():
    axes = pp_vfb.Axis.bus(2), pp_vfb.Axis.bus(3), pp_vfb.Axis.bus(3, "q_mvar")
    contours = paper.trace_contours(pp_vfb.networks.three_bus(), *axes, [-10, 0, 10], tolerance=0.01)
    return pp_vfb.BoundarySurface(*loft(contours.values, [boundary.region for boundary in contours]), contours)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line_of(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def colour_at(ax, x, y):
    ax.grid(False)
    ax.figure.canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return pytest.approx(tuple(np.asarray(ax.figure.canvas.buffer_rgba())[-row, column, :3] / 255), abs=0.01)


def test_each_stretch_is_named_and_runs_from_corner_to_corner(feasible):
    ax = feasible.plot()
    assert legend_of(ax) == [
        "feasible region",
        "undervoltage at bus 8 (0.9 p.u.)",
        "undervoltage at bus 4 (0.9 p.u.)",
        "base case",
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == feasible.labels
    assert tuple(line_of(ax, "base case").get_xydata()[0]) == feasible.base
    for row in feasible.segments.itertuples():
        drawn = line_of(ax, f"undervoltage at bus {row.element_index} (0.9 p.u.)").get_xydata()
        assert drawn[[0, -1]].tolist() == [[row.x_start, row.y_start], [row.x_end, row.y_end]]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_a_hole_is_not_shaded(ring):
    ax = ring.plot()
    assert colour_at(ax, 120, -20) == to_rgb(SHADE)
    assert colour_at(ax, 30, -20) == (1, 1, 1)


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_the_legend_is_on_the_figure_and_covers_nothing(feasible, layout):
    figure, ax = pyplot.subplots(layout=layout)
    assert feasible.plot(ax) is ax
    figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert box.y0 >= -1 and box.y1 <= ax.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize("roles", [["outer", "other"], ["other", "other"]])
def test_other_sheets_are_thin_dashed_and_may_be_open(ring, roles):
    curves = pd.DataFrame({"role": roles, "closed": [True, False]})
    boundary = pp_vfb.Boundary(replace(ring._record, curves=curves))
    ax = boundary.plot()
    line = line_of(ax, "other sheets")
    assert line.is_dashed() and line.get_linewidth() < 1
    assert line.get_xydata()[-1].tolist() == ring.points[["x", "y"]].iloc[-1].tolist()
    assert len(ax.patches) == roles.count("outer")
    assert legend_of(boundary.plot(label="all")) == ["all", "base case"]


def test_many_names_share_entries_by_kind_of_limit():
    folds, words = [Cause("collapse", "bus", bus) for bus in range(20)], partial(describe, names={})
    entries = legend_entries([*folds, Cause("min_vm_pu", "bus", 3)], words)
    assert set(entries.values()) == {"voltage collapse at 20 buses", "undervoltage at bus 3"}
    outages = [Cause("min_vm_pu", "bus", 1, "line", line) for line in range(12)]
    entries = legend_entries([*outages, Cause("max_vm_pu", "bus", 2)], words)
    assert len(set(entries.values())) == len(COLOURS)
    assert entries[outages[0]] == "undervoltage at bus 1, line 0 out"
    assert entries[outages[-1]] == "undervoltage, 6 other cases"


def test_labelled_boundaries_overlay(feasible, solvable):
    repeated = solvable.plot(feasible.plot(label="a"), label="b")
    for ax in repeated, pp_vfb.plot_boundaries({"a": feasible, "b": solvable}):
        assert legend_of(ax) == ["a", "b", "base case"]
        assert line_of(ax, "a").get_color() != line_of(ax, "b").get_color()
    assert legend_of(pp_vfb.plot_boundaries([feasible, solvable]))[:2] == ["boundary 1", "boundary 2"]


def test_bad_arguments_are_refused_before_a_figure_opens(feasible, solvable, ring, surface):
    for call, message in [
        (lambda: pp_vfb.plot_boundaries([feasible, ring]), "same axes"),
        (lambda: pp_vfb.plot_boundaries([]), "at least one"),
        (lambda: pp_vfb.plot_boundaries(feasible), "list or dict"),
        (lambda: pp_vfb.plot_boundaries([feasible, solvable], "ab"), "2 different names"),
        (lambda: pp_vfb.plot_regions(solvable, feasible), "kind='feasibility'"),
        (lambda: pp_vfb.plot_regions(ring, solvable), "same axes"),
        (lambda: feasible.plot("plot.png"), "ax must be"),
        (lambda: surface.contours.plot(view="zx"), "view must be"),
        (lambda: surface.plot(view="top"), "view must be"),
    ]:
        with pytest.raises(pp_vfb.InvalidArgument, match=message):
            call()
    assert not pyplot.get_fignums()


def test_the_three_regions_have_the_colours_of_their_entries(feasible, solvable):
    ax = pp_vfb.plot_regions(feasible, solvable)
    colours = {patch.get_label(): patch.get_facecolor()[:3] for patch in ax.patches}
    first, last = feasible.headroom(1, 0), solvable.headroom(1, 0)
    assert colour_at(ax, 0, 0) == colours["feasible"]
    assert colour_at(ax, (first.x + last.x) / 2, first.y) == colours["solvable, but beyond a limit"]
    assert colour_at(ax, *solvable.region.bounds[2:]) == colours["unsolvable"]


def test_names_stay_text():
    net = pn.case9()
    net.bus["name"] = {4: r"$\oops$ <b>", 8: "long " * 500}
    boundary = paper.trace(net, "p_mw", 4, 8)
    ax, picture = boundary.plot(label="_$a^$"), io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert r"$\oops$ &lt;b&gt;" in picture.getvalue() and "_$a^$" in picture.getvalue()
    assert len(ax.get_ylabel()) < 120 and ax.get_ylabel().endswith("[MW]")
    assert "&lt;b&gt;" in boundary._repr_html_() and "<b>" not in boundary._repr_html_()


def test_the_notebook_view_leaves_pyplot_alone(feasible):
    view = feasible._repr_html_()
    assert "undervoltage at bus 8" in view
    assert base64.b64decode(re.search('base64,([^"]+)', view)[1]).startswith(b"\x89PNG")
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("view", "columns"), [("xy", [0, 1]), ("xz", [0, 2]), ("yz", [1, 2])])
def test_contours_are_projected_and_coloured_by_z(surface, view, columns):
    contours = surface.contours
    ax = contours.plot(view=view)
    assert [ax.get_xlabel(), ax.get_ylabel()] == [contours.labels[column] for column in columns]
    assert ax.figure.axes[1].get_ylabel() == contours.labels[2]
    assert len({line.get_color() for line in ax.lines}) == 3
    assert (
        ax.lines[0].get_xydata()[0].tolist()
        == np.array([*contours[0].points.loc[0, ["x", "y"]], -10])[columns].tolist()
    )


def test_a_surface_needs_3d_axes(surface):
    ax = surface.plot()
    ax.figure.canvas.draw()
    assert ax.get_zlabel() == surface.labels[2] and len(ax.collections[0].get_paths()) == len(surface.faces)
    with pytest.raises(pp_vfb.InvalidArgument, match="projection='3d'"):
        surface.plot(pyplot.subplots()[1])


def test_from_the_side_a_surface_is_cut_along_the_hidden_axis(surface):
    ax = surface.plot(view="xz")
    assert ax.figure.axes[1].get_ylabel() == surface.labels[1]
    # The region is symmetric, so the middle cut is at y = 0.
    x, z = ax.lines[len(ax.lines) // 2].get_xydata().T
    assert x[np.abs(z) < 1e-9].max() == pytest.approx(surface.contours[1].headroom(1, 0).x, rel=0.02)


def test_a_nose_curve_marks_its_nose_base_and_events():
    curve = paper.pv_curve(pn.case9(), pp_vfb.Axis.group("load"))
    ax = curve.plot()
    upper, lower, nose = ax.lines[:3]
    assert lower.is_dashed() and not upper.is_dashed()
    assert upper.get_xdata()[-1] == lower.get_xdata()[0] == nose.get_xdata()[0] == pytest.approx(curve.nose.value)
    assert line_of(ax, "base case").get_xdata()[0] == curve.base
    assert legend_of(ax)[2].startswith("nose at") and legend_of(ax)[3].startswith("undervoltage at bus 8")


def test_a_curve_without_a_nose_has_one_branch():
    curve = paper.pv_curve(pn.case9(), pp_vfb.Axis.group("load"), bounds=(0, 350))
    assert legend_of(curve.plot()) == ["upper branch", "base case"]


def test_the_first_event_of_each_kind_is_named_before_repeats():
    curve = paper.pv_curve(pn.case39(), pp_vfb.Axis.group("load"), enforce_q_lims=True, min_vm_pu=0.9, max_vm_pu=1.1)
    assert "min_vm_pu" not in set(curve.events.limit[:5])
    first = curve.events.query("limit == 'min_vm_pu'").iloc[0]
    entries = legend_of(curve.plot())
    assert f"undervoltage at bus {first.element_index} (0.9 p.u.): {first.x:.5g} MW" in entries
    assert f"{len(curve.events) - 6} more (see .events)" in entries


def test_contours_shade_their_regions_and_mark_their_values():
    axes = pp_vfb.Axis.bus(2), pp_vfb.Axis.bus(3), pp_vfb.Axis.bus(3, "q_mvar")
    ax = paper.trace_contours(pp_vfb.networks.three_bus(), *axes, [-30, -37], tolerance=0.01).plot()
    assert colour_at(ax, 130, -20) != (1, 1, 1)
    assert colour_at(ax, 30, -20) == (1, 1, 1)
    assert ax.figure.axes[1].get_yticks().tolist() == [-37, -30]


def test_contours_explain_their_dashed_lines(surface):
    curves = pd.DataFrame({"role": ["other"], "closed": [True]})
    other = pp_vfb.Boundary(replace(surface.contours[0]._record, curves=curves))
    assert legend_of(pp_vfb.Contours([other, surface.contours[1]]).plot()) == ["other sheets"]
    assert surface.contours.plot().get_legend() is None


def test_crowded_slices_are_not_drawn_on_a_surface(surface):
    first, middle, last = surface.contours
    close = pp_vfb.Boundary(replace(middle._record, level=0.01))
    ax = replace(surface, contours=pp_vfb.Contours([first, middle, close, last])).plot()
    assert [line.get_data_3d()[2][0] for line in ax.lines] == [-10, 0, 10]
    assert ax.figure.axes == [ax]


def test_a_region_with_outages_is_called_secure():
    boundary = paper.trace(pn.case9(), "p_mw", 4, 8, nminus1_cases={"line": {"index": [1]}})
    assert legend_of(boundary.plot())[0] == "secure region"


def test_a_slice_drawn_alone_says_where_it_lies(surface):
    assert legend_of(surface.contours[0].plot())[0] == "feasible region, Q demand at bus 3: -10 Mvar"


def test_a_surface_shows_itself_in_a_notebook():
    axes = pp_vfb.Axis.bus(2), pp_vfb.Axis.bus(3), pp_vfb.Axis.bus(3, "q_mvar")
    surface = paper.trace_surface(pp_vfb.networks.three_bus(), *axes, slices=3, bounds=[(-1, 1)] * 3, tolerance=0.05)
    assert "data:image/png" in surface._repr_html_()
