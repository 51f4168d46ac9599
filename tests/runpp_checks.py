"""Holds results against ``runpp``, through the public interface alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely

BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
BRANCHES = ("line", "trafo", "trafo3w")


def solve(net, **options):
    """Run the power flow in place."""
    pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=200, **options)
    return net


def solved(net, **options):
    return solve(copy.deepcopy(net), **options)


def spread(rows, count):
    return np.asarray(rows)[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]


def assert_same_voltages(net, vm_pu, va_degree):
    """NaN must be at the same buses, too."""
    np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu[vm_pu.index], rtol=0, atol=1e-6)
    turn = (va_degree - net.res_bus.va_degree[va_degree.index] + 180) % 360 - 180
    np.testing.assert_allclose(turn, 0 * vm_pu, rtol=0, atol=1e-4)


def assert_vertices_agree(net, boundary, count=3, band=(0.9, 1.1), loading=100, **options):
    """At vertices, ``runpp`` finds the same voltages, and the element that is named is on its limit."""
    points = boundary.points
    # At collapse, its corners included, runpp is only as exact as the square root of its tolerance.
    starts_collapse = points.limit.str.endswith("collapse")
    ends_collapse = starts_collapse.groupby(points.curve).transform(lambda rows: np.roll(rows, 1))
    rows = points.index[~(starts_collapse | ends_collapse)]
    assert len(rows)
    for row in spread(rows, count):
        point = points.loc[row]
        outage = (point.outage_element, point.outage_index) if "outage_element" in points else None
        moved = solve(boundary.net_at(net, point.x, point.y, outage), **options)
        assert_same_voltages(moved, boundary.vm_pu.loc[row], boundary.va_degree.loc[row])
        if point.limit == "max_loading_percent":
            limit = net[point.element].max_loading_percent[point.element_index] if loading == "net" else loading
            assert moved[f"res_{point.element}"].loading_percent[point.element_index] == pytest.approx(limit, rel=1e-5)
        elif point.limit != "bounds":
            limit = band[point.limit == "max_vm_pu"]
            assert moved.res_bus.vm_pu[point.element_index] == pytest.approx(limit, abs=1e-5)


def is_accepted(net, band=(0.9, 1.1), loading=None, **options):
    """Whether ``runpp`` converges and keeps the limits. The band does not apply to held voltages."""
    try:
        solve(net, **options)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu.drop([*net.ext_grid.bus, *net.gen.bus]).dropna()
    for name in BRANCHES if loading else ():
        if len(net[name]):
            limit = net[name].max_loading_percent if loading == "net" else loading
            if (net[f"res_{name}"].loading_percent > limit).any():
                return False
    return bool(vm.between(*band).all())


def assert_same_verdicts(net, boundary, count=4, **limits):
    """``runpp`` accepts points that are 0.5% of the extent inside the boundary, and rejects those as far outside."""
    extent = np.ptp(boundary.points[["x", "y"]].to_numpy(), axis=0)
    scaled = shapely.transform(boundary.region, lambda xy: xy / extent)
    for offset in (-0.005, 0.005):
        ring = scaled.buffer(offset).boundary
        places = shapely.line_interpolate_point(ring, (np.arange(count) + 0.3) / count, normalized=True)
        assert len(shapely.get_coordinates(places)) == count
        for x, y in shapely.get_coordinates(places) * extent:
            assert is_accepted(boundary.net_at(net, x, y), **limits) == (offset < 0), (x, y)


def gap(first, second):
    """The largest distance between two regions' outlines, as a share of the first one's extent."""
    extent = np.ptp(np.reshape(first.bounds, (2, 2)), axis=0)
    outlines = [shapely.transform(region.boundary, lambda xy: xy / extent) for region in (first, second)]
    return shapely.hausdorff_distance(*outlines, densify=0.25)


def assert_same_net(net, before):
    """Every key, the private ones too."""
    assert list(net) == list(before)
    for key in before:
        _assert_same(net[key], before[key], key)


def _assert_same(value, old, where):
    if isinstance(old, pd.DataFrame | pd.Series):
        if "object" in old:  # controllers and characteristics
            _assert_same([vars(item) for item in value["object"]], [vars(item) for item in old["object"]], where)
            value, old = value.drop(columns="object"), old.drop(columns="object")
        assert value.equals(old) and value.index.dtype == old.index.dtype, where
    elif isinstance(old, dict):
        assert list(value) == list(old), where
        for key in old:
            _assert_same(value[key], old[key], f"{where}.{key}")
    elif isinstance(old, list | tuple):
        for item, old_item in zip(value, old, strict=True):
            _assert_same(item, old_item, where)
    elif isinstance(old, pd.Index):
        assert value.identical(old), where
    elif hasattr(old, "toarray"):
        assert (value != old).nnz == 0, where
    else:
        np.testing.assert_equal(value, old, where)


def assert_same_boundary(boundary, other):
    """Every table and array, to the last bit."""
    for name in ("kind", "tolerance", "base", "labels", "bounds"):
        assert getattr(boundary, name) == getattr(other, name), name
    tables = "points curves segments corners vm_pu va_degree generators_at_limit relaxed unchecked outages"
    for name in tables.split():
        if getattr(other, name) is None:
            assert getattr(boundary, name) is None, name
        else:
            pd.testing.assert_frame_equal(getattr(boundary, name), getattr(other, name), check_exact=True, obj=name)
    assert boundary.region.wkb == other.region.wkb
    assert str(boundary) == str(other)
