import copy
import os
import re
import signal
import subprocess
import sys

import joblib
import numpy as np
import pandapower as pp
import paper
import pytest
import shapely
import stock_nets as pn
from pandas.testing import assert_frame_equal

import pandapower_vfb as pp_vfb
from pandapower_vfb._security import regions as screening

BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
STUDIES = {
    "case30": (pn.case30, 6, 20, {"line": range(0, 41, 2), "gen": [0, 2]}),
    "case39": (pn.case39, 3, 15, {"line": range(0, 35, 2), "trafo": [3, 4]}),
}


def cases_of(rows):
    return {element: {"index": list(index)} for element, index in rows.items()}


def outages_of(rows):
    return [(element, label) for element, index in rows.items() for label in index]


@pytest.fixture(scope="module", params=STUDIES)
def study(request):
    build, bus_a, bus_b, rows = STUDIES[request.param]
    net = build()
    return net, (bus_a, bus_b), rows, paper.trace(net, "p_mw", bus_a, bus_b, nminus1_cases=cases_of(rows), **BAND)


def scaled(shape, boundary, power=-1):
    extent = np.ptp(np.reshape(boundary.region.bounds, (2, 2)), axis=0)
    return shapely.transform(shape, lambda xy: xy * extent**power)


def outline_distance(region, boundary):
    return shapely.hausdorff_distance(scaled(region, boundary), scaled(boundary.region, boundary), 0.1)


def keeps_band(net):
    try:
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
    except pp.LoadflowNotConverged:
        return False
    held = [*net.gen.bus[net.gen.in_service], *net.ext_grid.bus]
    return net.res_bus.vm_pu.drop(held).dropna().between(0.9, 1.1).all()


def test_runpp_over_all_outages_agrees_on_both_sides(study):
    net, _, rows, boundary = study
    for offset, expected in ((-0.005, True), (0.005, False)):
        ring = scaled(scaled(boundary.region, boundary).buffer(offset), boundary, 1).exterior
        for x, y in shapely.get_coordinates(ring.interpolate(np.arange(4) / 4, normalized=True)):
            assert (
                all(keeps_band(boundary.net_at(net, x, y, outage)) for outage in [None, *outages_of(rows)]) == expected
            )


def test_the_region_is_the_intersection_of_those_traced_one_by_one(study):
    net, buses, rows, boundary = study
    region = paper.trace(net, "p_mw", *buses, tolerance=1e-4, **BAND).region
    for element, index in outages_of(rows):
        broken = copy.deepcopy(net)
        broken[element].at[index, "in_service"] = False
        region &= paper.trace(broken, "p_mw", *buses, tolerance=1e-4, **BAND).region
    assert outline_distance(region, boundary) < 1.2e-3


def test_at_a_corner_both_named_outages_are_on_their_limits(study):
    net, _, _, boundary = study
    assert (boundary.corners.from_outage_index != boundary.corners.to_outage_index).any()
    for _, corner in boundary.corners.iterrows():
        for side in ("from", "to"):
            if corner[f"{side}_limit"] in BAND and "collapse" not in (corner.from_limit, corner.to_limit):
                moved = boundary.net_at(
                    net, corner.x, corner.y, (corner[f"{side}_outage_element"], corner[f"{side}_outage_index"])
                )
                pp.runpp(moved, numba=False, lightsim2grid=False, max_iteration=30)
                assert moved.res_bus.vm_pu[corner[f"{side}_element_index"]] == pytest.approx(
                    BAND[corner[f"{side}_limit"]], abs=1e-6
                )


def test_every_outage_has_a_fate_and_the_binding_ones_are_those_on_the_curve(study):
    _, _, rows, boundary = study
    table = boundary.outages.set_index(["element", "element_index"])
    assert table.index.tolist() == outages_of(rows)
    on_curve = boundary.points[["outage_element", "outage_index"]].dropna().itertuples(index=False, name=None)
    assert set(table.index[table.fate == "binding"]) == set(on_curve)


def test_an_outage_that_cuts_off_buses_or_an_axis_is_reported():
    net = pn.case30()
    stub = int(net.line.index[net.line.to_bus == 25][0])
    for bus, cuts_off_axis in ((20, False), (25, True)):
        boundary = paper.trace(net, "p_mw", 6, bus, nminus1_cases={"line": {"index": [stub]}}, **BAND)
        row = boundary.outages.iloc[0]
        assert (row.cut_off_buses, row.cut_off_load_mw, row.cuts_off_axis) == ([25], 3.5, cuts_off_axis)
        assert ("disconnects an axis" in str(boundary)) == cuts_off_axis


def test_an_outage_that_leaves_no_region_is_named():
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="line 8") as error:
        net = pn.case9()
        paper.trace(net, "p_mw", 1, 2, nminus1_cases={"line": {"index": [2, 8]}})
    assert error.value.outages.fate.tolist() == ["leaves a region", "leaves no region"]
    net.line.at[8, "in_service"] = False
    assert not keeps_band(net)


def test_a_base_case_that_is_not_secure_lies_outside():
    boundary = paper.trace(pn.case9(), "p_mw", 4, 8, nminus1_cases={"line": {"index": [1, 8]}})
    assert not boundary.contains()
    x, y = boundary.region.representative_point().coords[0]
    assert all(keeps_band(boundary.net_at(pn.case9(), x, y, ("line", line))) for line in (1, 8))


def test_the_nminus1_columns_hold_after_outages_only():
    net = pn.case9()
    net.bus["min_vm_nminus1_pu"] = 0.8
    boundary = paper.trace(net, "p_mw", 4, 8, nminus1_cases={"line": {"index": [2]}})
    rows = boundary.points[boundary.points.limit == "min_vm_pu"]
    found = [boundary.vm_pu.at[row, bus] for row, bus in rows.element_index.items()]
    assert found == pytest.approx(np.where(rows.outage_element.isna(), 0.9, 0.8))
    assert rows.outage_element.notna().any()


def test_relaxing_lists_what_each_outage_breaks_in_the_base_case():
    net = pn.case9()
    boundary = paper.trace(net, "p_mw", 4, 8, nminus1_cases={"line": {"index": [8]}}, existing_violations="relax")
    net.line.at[8, "in_service"] = False
    pp.runpp(net, numba=False, lightsim2grid=False)
    assert boundary.contains()
    assert boundary.relaxed.set_index("element_index").value.to_dict() == pytest.approx(
        net.res_bus.vm_pu[lambda vm: vm < 0.9].to_dict()
    )


@pytest.mark.parametrize(
    "options", [{"kind": "solvability"}, {"enforce_q_lims": True, **BAND}, {"distributed_slack": True, **BAND}]
)
def test_outages_with_other_models(options):
    net, rows = pn.case30(), {"line": [4, 7, 10, 26, 28], "gen": [1]}
    net.gen["slack_weight"] = 0.5
    boundary = paper.trace(net, "p_mw", 6, 20, nminus1_cases=cases_of(rows), **options)
    region = paper.trace(net, "p_mw", 6, 20, tolerance=2e-4, **options).region
    for element, index in outages_of(rows):
        broken = copy.deepcopy(net)
        broken[element].at[index, "in_service"] = False
        region &= paper.trace(broken, "p_mw", 6, 20, tolerance=2e-4, **options).region
    # The intersection can have a second part behind an inner fold, to which no secure path leads.
    (region,) = [part for part in shapely.get_parts(region) if shapely.contains_xy(part, *boundary.base)]
    assert outline_distance(region, boundary) < 1.5e-3


def test_outages_with_a_set_point_that_a_generator_at_its_limit_cannot_hold():
    net, options = pn.case30(), {"enforce_q_lims": True, **BAND}
    boundary = paper.trace(net, ("p_mw", "vm_pu"), 7, 26, nminus1_cases={"line": {"index": [9]}}, **options)
    region = paper.trace(net, ("p_mw", "vm_pu"), 7, 26, **options).region
    net.line.at[9, "in_service"] = False
    region &= paper.trace(net, ("p_mw", "vm_pu"), 7, 26, **options).region
    assert outline_distance(region, boundary) < 2e-3


def test_an_outage_in_one_island_leaves_the_collapse_of_the_other_to_the_intact_grid():
    net = pn.mv_oberrhein()
    outage = {"nminus1_cases": {"line": {"index": [73]}}, "restoration": "none"}
    boundary = paper.trace(net, "p_mw", 81, 286, kind="solvability", **outage)
    region = paper.trace(net, "p_mw", 81, 286, kind="solvability").region
    net.line.at[73, "in_service"] = False
    region &= paper.trace(net, "p_mw", 81, 286, kind="solvability").region
    assert outline_distance(region, boundary) < 1e-3
    sides = boundary.segments.query("abs(y_end - y_start) < 1 and length > 10")
    assert len(sides) >= 2 and sides.outage_element.isna().all()


def test_remote_outages_that_leave_the_boundary_where_it_is_are_cleared_without_a_trace():
    net, cases = pn.case1354pegase(), cases_of({"line": [12, 20, 41, 68, 70, 72, 77, 91, 98, 213], "trafo": [32]})
    boundary = paper.trace(net, "p_mw", 906, 470, min_vm_pu=0.9, max_vm_pu=1.12, nminus1_cases=cases)
    assert 77 in boundary.points.outage_index.dropna().to_numpy()
    assert 1 <= boundary.stats.fallbacks["scenarios lagged"] <= 4


def secure_case30(**options):
    cases = cases_of(STUDIES["case30"][3])
    return paper.trace(pn.case30(), "p_mw", 6, 20, nminus1_cases=cases, tolerance=0.01, **BAND, **options)


def assert_same(first, second):
    assert_frame_equal(first.points, second.points, check_exact=True)
    assert_frame_equal(first.outages, second.outages)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_number_of_workers_changes_nothing(backend):
    axes, values = (pp_vfb.Axis.bus(2), pp_vfb.Axis.bus(3), pp_vfb.Axis.bus(3, "q_mvar")), np.linspace(-30, 10, 6)
    with joblib.parallel_config(backend=backend):
        shared = secure_case30(n_jobs=2)
        contours = paper.trace_contours(pp_vfb.networks.three_bus(), *axes, values, n_jobs=2)
    assert_same(shared, secure_case30(n_jobs=1))
    for first, second in zip(contours, paper.trace_contours(pp_vfb.networks.three_bus(), *axes, values), strict=True):
        assert_frame_equal(first.points, second.points, check_exact=True)


def test_a_dask_cluster_gives_the_same_even_if_a_worker_dies(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected, mark, screen = secure_case30(), str(tmp_path / "died"), screening._verdicts

    def screen_or_die(*arguments):
        try:
            os.mkdir(mark)
        except FileExistsError:
            return screen(*arguments)
        os._exit(1)

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=str(tmp_path)
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        assert_same(secure_case30(), expected)
        monkeypatch.setattr(screening, "_verdicts", screen_or_die)
        assert_same(secure_case30(), expected)
    assert os.path.isdir(mark)


def test_the_bar_shows_on_request_only(capsys):
    secure_case30()
    assert capsys.readouterr().err == ""
    secure_case30(progress=True)
    assert "outages" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT to send")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_long_work(n_jobs):
    script = f"""
import signal, numpy, pandapower_vfb as v
signal.signal(signal.SIGINT, signal.default_int_handler)
axes = v.Axis.bus(8), v.Axis.bus(14), v.Axis.bus(14, "q_mvar")
options = dict(kind="solvability", tolerance=3e-4, progress=True, n_jobs={n_jobs})
v.trace_contours(v.networks.ieee(300), *axes, numpy.linspace(0, 1, 2000), **options, **v.PAPER_MODEL)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while not re.search(rb"[1-9]\d*/2000", shown) and (part := process.stderr.read1()):
                shown += part
            process.send_signal(signal.SIGINT)
            # All slices would take many minutes.
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
