"""The capacity by kind of limit against maps with one limit, and the flexible rating against series."""

import numpy as np
import pandas as pd
import pytest
import stock_nets as pn
from regulated_nets import END, regulated

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, hosting_capacity

NONE = {"min_vm_pu": 0.0, "max_vm_pu": 2.0, "max_loading_percent": None}


def feeders():
    net = pn.create_cigre_network_mv()
    net.load["scaling"] = 0.5
    return net


def days(count):
    random, angle = np.random.default_rng(1), 2 * np.pi * np.arange(count) / 24
    demand = pd.DataFrame(0.4 - 0.2 * np.cos(angle)[:, None] + random.uniform(0, 0.1, (count, 18)))
    return {("load", "scaling"): demand}, pd.Series(-np.cos(angle) * random.uniform(0.3, 1, count)).clip(lower=0)


@pytest.mark.parametrize(
    ("make", "buses", "options"),
    [
        (feeders, [0, 3, 6, 14], {}),
        (feeders, [6, 14], {"sign": "load", "queue": [(Axis.plant(5, sign="load"), 0.5), (Axis.plant(9), 1.0)]}),
        (
            feeders,
            [6, 11],
            {"nminus1_cases": {"line": {"index": [1, 6]}}, "bounds": (0, 30), "existing_violations": "relax"},
        ),
        (lambda: regulated("tap"), [END], {}),
    ],
)
def test_each_kind_is_the_map_with_that_limit_alone(make, buses, options):
    net, limits = make(), {"min_vm_pu": 0.9, "max_vm_pu": 1.06, "max_vm_change_pu": 0.03, "max_loading_percent": 100}
    found = hosting_capacity(net, buses, by_limit=True, **limits, **options)
    assert set(found.by_limit) == set(limits)
    for kind, value in limits.items():
        alone = hosting_capacity(net, buses, **NONE | {kind: value}, **options).table["p_mw"].to_numpy()
        assert found.by_limit[kind].to_numpy() == pytest.approx(alone, rel=2e-4, nan_ok=True)


def test_the_kinds_reach_the_files(tmp_path):
    found = hosting_capacity(feeders(), [6, 14], sign="both", by_limit=True)
    found.to_json(tmp_path / "map.json")
    found.to_csv(tmp_path / "map.csv")
    assert pp_vfb.from_json(tmp_path / "map.json").by_limit.equals(found.by_limit)
    written = pd.read_csv(tmp_path / "map.csv")["load_by_min_vm_pu_mw"]
    assert written.to_numpy() == pytest.approx(found.by_limit["load_min_vm_pu"].to_numpy())
    assert hosting_capacity(feeders(), [6]).by_limit is None


@pytest.mark.parametrize(
    ("count", "plant", "options"),
    [
        (1200, {}, {}),
        (48, {"power_factor": -0.95}, {"queue": [(Axis.plant(5), 0.8), (Axis.plant(9, sign="load"), 0.3)]}),
        (24, {}, {"nminus1_cases": {"line": {"index": [1, 6]}}, "existing_violations": "relax"}),
    ],
)
def test_the_flexible_rating_loses_just_that_share(count, plant, options):
    net, (profiles, sun) = feeders(), days(count)
    found = hosting_capacity(
        net, [0, 6, 14], profiles=profiles, profile=sun, max_curtailment_percent=3, **plant, **options
    )
    assert np.isnan(found.table.at[0, "flexible_p_mw"])
    for bus in (6, 14):
        series = pp_vfb.boundary_series(net, Axis.plant(bus, profile=sun, **plant), profiles=profiles, **options)
        assert series.curtailment(found.table.at[bus, "flexible_p_mw"]) == pytest.approx(0.03, abs=1e-4)


def test_a_step_that_is_already_broken_is_lost_and_leaves_the_others():
    net, profiles = feeders(), {("load", "scaling"): pd.DataFrame({row: [0.5] * 19 + [1.5] for row in range(18)})}
    some, few = (
        hosting_capacity(net, [6], profiles=profiles, max_curtailment_percent=percent, existing_violations=own).table
        for percent, own in ((10, None), (3, "enforce"))
    )
    assert some.at[6, "p_mw"] == few.at[6, "flexible_p_mw"] == 0
    assert some.at[6, "flexible_p_mw"] == pytest.approx(hosting_capacity(net, [6]).table.at[6, "p_mw"] * 0.95 / 0.9)


def test_no_curtailment_is_the_firm_rating_and_bounds_end_it(tmp_path):
    net, (profiles, sun) = feeders(), days(24)
    firm = hosting_capacity(net, [6], profiles=profiles, profile=sun, max_curtailment_percent=0)
    assert firm.table.at[6, "flexible_p_mw"] == firm.table.at[6, "p_mw"]
    most = 1.01 * firm.table.at[6, "p_mw"]
    found = hosting_capacity(net, [6], profiles=profiles, profile=sun, max_curtailment_percent=20, bounds=(0, most))
    found.to_json(tmp_path / "map.json")
    assert pp_vfb.from_json(tmp_path / "map.json").table.at[6, "flexible_p_mw"] == most


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_curtailment_percent": 3}, "needs the option profiles"),
        ({"max_curtailment_percent": 100}, "from 0 to below 100"),
        ({"by_limit": "yes"}, "True or False"),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with pytest.raises(InvalidArgument, match=message):
        hosting_capacity(feeders(), **options)
