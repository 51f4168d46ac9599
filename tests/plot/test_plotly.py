import sys

import numpy as np
import paper
import pytest
import shapely
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb._results.geometry.mesh import loft


@pytest.fixture(scope="module")
def ring():
    return paper.trace(pp_vfb.networks.three_bus(q3_mvar=30), "p_mw", 2, 3, tolerance=0.01)


def test_the_middle_of_every_edge_has_its_limit_on_hover(ring):
    lines = [line for line in ring.plotly().data if line.mode == "lines"]
    extent = np.ptp(ring.points[["x", "y"]].to_numpy(), axis=0)
    words = {"min_vm_pu": "undervoltage", "max_vm_pu": "overvoltage", "collapse": "voltage collapse"}
    for _, curve in ring.points.groupby("curve"):
        xy = curve[["x", "y"]].to_numpy()
        for middle, limit in zip((xy + np.roll(xy, -1, axis=0)) / 2, curve["limit"], strict=True):
            gaps = [np.hypot(*((np.column_stack([line.x, line.y]) - middle) / extent).T).min() for line in lines]
            assert min(gaps) < 0.002
            assert f"{words[limit]} at bus 3" in lines[np.argmin(gaps)].hovertemplate


def test_the_fill_leaves_out_a_hole(ring):
    fill = ring.plotly().data[0]
    assert shapely.Polygon(np.column_stack([fill.x, fill.y])).area == pytest.approx(ring.region.area)


def test_the_x_axis_leaves_room_beside_the_curve(ring):
    low, high = ring.plotly().layout.xaxis.autorangeoptions.include
    assert low < -180 and high > 180  # the ring ends at 174 MW on both sides


def test_hover_names_the_outage():
    boundary = paper.trace(pn.case9(), "p_mw", 4, 8, nminus1_cases={"line": {"index": [1]}})
    assert any("line 1 out" in (line.hovertemplate or "") for line in boundary.plotly().data)


def test_names_stay_text():
    net = pn.case9()
    net.bus["name"] = {4: "<b>$x$ & %{y}"}
    title = paper.trace(net, "p_mw", 4, 8).plotly().layout.xaxis.title.text
    assert title == 'P demand at bus 4 "&lt;b&gt;&#36;x&#36; &amp; &#37;{y}" [MW]'


def test_a_missing_plotly_names_the_extra(ring, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.graph_objects", None)
    with pytest.raises(pp_vfb.VfbError, match=r"pandapower-vfb\[plotly\]"):
        ring.plotly()


def test_contours_and_surfaces_are_drawn_in_three_dimensions():
    axes = pp_vfb.Axis.bus(2), pp_vfb.Axis.bus(3), pp_vfb.Axis.bus(3, "q_mvar")
    contours = paper.trace_contours(pp_vfb.networks.three_bus(), *axes, [0, 10], tolerance=0.01)
    figure = contours.plotly()
    assert [np.nanmax(line.z) for line in figure.data] == [0, 10]
    assert all(len(line.text) == len(line.x) and "undervoltage at bus 3" in line.text for line in figure.data)
    assert figure.layout.scene.zaxis.title.text == contours.labels[2]
    vertices, faces = loft(contours.values, [boundary.region for boundary in contours])
    mesh, *slices = pp_vfb.BoundarySurface(vertices, faces, contours).plotly().data
    assert np.array_equal(np.column_stack([mesh.i, mesh.j, mesh.k]), faces) and len(slices) == 2
