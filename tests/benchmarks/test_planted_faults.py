"""Faults are planted in traced boundaries, and the judge must find each one."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import paper
import pytest
import shapely
import stock_nets as pn
from judges.grid import Grid
from judges.region import check_region
from judges.verdicts import Wrong
from judges.walk import Judge

P, Q = "p_mw", "q_mvar"
TOLERANCE = 1e-3
BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
STUDIES = {
    "voltage": (pn.case9, [(4, P), (8, P)], BAND),
    "collapse": (pn.case4gs, [(1, P), (2, P)], {"kind": "solvability"}),
    "loading": (pn.create_cigre_network_mv, [(5, P), (13, Q)], {**BAND, "max_loading_percent": 120}),
    "q limits": (pn.case6ww, [(3, P), (5, Q)], {**BAND, "enforce_q_lims": True}),
    # The highest voltage has a peak inside the region, which just breaks these upper limits.
    "large hole": (pn.case9, [(4, P), (8, P)], {**BAND, "max_vm_pu": 1.005}),
    "tiny hole": (pn.case9, [(3, P), (7, P)], {**BAND, "max_vm_pu": 1.00405}),
    "far hole": (pn.case5, [(1, P), (4, P)], {**BAND, "max_vm_pu": 0.99728}),
}
WITHOUT_HOLES = [name for name in STUDIES if "hole" not in name]


@cache
def study(name):
    """The judge, its limits, and a boundary that is traced finely enough to take a fault of a known size."""
    build, axes, options = STUDIES[name]
    net, (buses, quantities) = build(), zip(*axes, strict=True)
    boundary = paper.trace(net, quantities, *buses, **options, tolerance=TOLERANCE / (1 if "hole" in name else 5))
    grid = Grid(net, options.get("enforce_q_lims", False))
    bounds = [options.get(key) for key in ("min_vm_pu", "max_vm_pu", "max_loading_percent")]
    return Judge(grid, axes), grid.no_limits if "kind" in options else grid.limits(*bounds), boundary


def judge_points(name, points):
    """Judge the study's boundary with other points. Its first curve is the outer one, and any others are holes."""
    judge, limits, boundary = study(name)
    shell, *holes = (curve[["x", "y"]].to_numpy() for _, curve in points.groupby("curve"))
    kept = {key: getattr(boundary, key) for key in ("curves", "base", "bounds")}
    changed = SimpleNamespace(region=shapely.Polygon(shell, holes), points=points, tolerance=TOLERANCE, **kept)
    return check_region(judge, limits, changed)


def with_bump(points, at, length, height):
    """Push a stretch of the outline outwards, to a peak of `height` of the extent.

    The peak is at the share `at` of the outline's length, and `length` is such a share too.
    """
    xy = points[["x", "y"]].to_numpy()
    extent = np.ptp(xy, axis=0)
    ring = shapely.LinearRing(xy / extent)
    old = ring.project(shapely.points(xy / extent), normalized=True)
    shares = np.union1d(old, at + length * np.array([-0.5, 0, 0.5]))
    places = shapely.get_coordinates(ring.interpolate(shares, normalized=True))
    dx, dy = np.diff(shapely.get_coordinates(ring.interpolate([at - 1e-6, at + 1e-6], normalized=True)), axis=0)[0]
    places += np.outer((1 - 2 * np.abs(shares - at) / length).clip(0), (dy, -dx)) * height / np.hypot(dx, dy)
    bumped = points.iloc[np.searchsorted(old, shares, side="right") - 1].reset_index(drop=True)
    bumped[["x", "y"]] = places * extent
    return bumped


@pytest.mark.parametrize("name", STUDIES)
def test_the_boundaries_are_right_as_traced(name):
    assert judge_points(name, study(name)[2].points).error <= TOLERANCE


@pytest.mark.parametrize("name", WITHOUT_HOLES)
@pytest.mark.parametrize(
    ("at", "length", "height"),
    [(0.3, 0.05, 0.03), (0.7, 0.05, -0.03), (0.55, 0.002, 1.3 * TOLERANCE), (0.15, 0.002, -1.3 * TOLERANCE)],
    ids=["bulge", "dent", "tiny bulge", "tiny dent"],
)
def test_a_bump_beyond_the_tolerance_is_found(name, at, length, height):
    points = study(name)[2].points
    # The chord that the bump starts from is itself up to a fifth of the tolerance off the curve.
    with pytest.raises(Wrong, match=r"inside the region|outside the region|not on the true curve"):
        judge_points(name, with_bump(points, at, length, height))


@pytest.mark.parametrize(("name", "height"), [("voltage", 0.7 * TOLERANCE), ("collapse", -0.7 * TOLERANCE)])
def test_a_bump_within_the_tolerance_is_accepted(name, height):
    bumped = with_bump(study(name)[2].points, 0.55, 0.01, height)
    assert judge_points(name, bumped).error == pytest.approx(abs(height), abs=TOLERANCE / 5)


@pytest.mark.parametrize("name", [name for name in STUDIES if "hole" in name])
def test_a_lost_hole_is_found(name):
    boundary = study(name)[2]
    assert boundary.curves.role.tolist() == ["outer", "hole"]
    with pytest.raises(Wrong, match="inside the region, but beyond max_vm_pu"):
        judge_points(name, boundary.points.query("curve == 0"))


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("voltage", ("min_vm_pu", "bus", 6)),
        ("voltage", ("collapse", "bus", 4)),
        ("collapse", ("min_vm_pu", "bus", 1)),
        ("loading", ("max_loading_percent", "line", 6)),
        ("q limits", ("q_limit_collapse", "gen", 0)),
    ],
)
def test_a_wrong_label_on_one_edge_is_found(name, label):
    points = study(name)[2].points.copy()
    row = len(points) // 3
    points.loc[row, ["limit", "element", "element_index"]] = pd.Series(label, ["limit", "element", "element_index"])
    with pytest.raises(Wrong, match="wrong label"):
        judge_points(name, points)
