"""Files of format version 2, one for each kind of result. They stay as they are: later releases must open them."""

import json
from pathlib import Path

import pandapower as pp
import pandas as pd
import paper
import pytest
import three_phase_nets
from pandapower.control import ContinuousTapControl
from small_nets import ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

FOLDER = Path(__file__).parents[1] / "data" / "version_2"
COARSE = {"tolerance": 0.05}
STEPS = pd.date_range("2025-06-01", periods=3, freq="h", tz="UTC")
PROFILES = {("load", "p_mw"): pd.DataFrame({0: [1.0, 3.0, 2.0]}, STEPS)}
OUTAGES = {"line": {"index": [0]}}


def regulated():
    net = ring()
    ContinuousTapControl(net, 0, 1.02)
    return net


def with_unit():
    net = ring()
    pp.create_sgen(net, 5, 1.0, controllable=True, min_p_mw=0, max_p_mw=20, min_q_mvar=-3, max_q_mvar=3)
    return net


STUDIES = {
    "boundary": lambda: paper.trace_axes(
        regulated(),
        Axis.plant(2),
        Axis.bus(5),
        controllers="acting",
        profiles=PROFILES,
        nminus1_cases=OUTAGES,
        **COARSE,
    ),
    "point_on_one_phase": lambda: paper.boundary_point(
        three_phase_nets.feeder(), Axis.plant(3, phase="b"), mode="pf_3ph"
    ),
    "nose_curve": lambda: paper.pv_curve(ring(), Axis.bus(5), bounds=(0, 30)),
    "contours": lambda: paper.trace_contours(ring(), Axis.bus(2), Axis.bus(5), Axis.bus(3), [1, 1000], **COARSE),
    "surface": lambda: paper.trace_surface(
        ring(), Axis.bus(2), Axis.bus(5), Axis.bus(3), slices=3, bounds=[(0, 5), (0, 5), (0, 2)], **COARSE
    ),
    "hosting_capacity": lambda: pp_vfb.hosting_capacity(ring(), profiles=PROFILES),
    "series": lambda: pp_vfb.boundary_series(ring(), Axis.plant(5), profiles=PROFILES),
    "flexibility_area": lambda: pp_vfb.flexibility_area(with_unit(), **COARSE),
    "envelopes": lambda: pp_vfb.envelopes(ring(), [3, 5], profiles=PROFILES),
}


def assert_holds(new, old):
    if isinstance(old, dict):
        for key in old.keys() - {"format_version", "caveats"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


def numbers_of(result, path):
    result.to_csv(path)
    return pd.read_csv(path).select_dtypes(float)


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_result_opens_whole_and_means_the_same(name, tmp_path):
    stored, fresh = pp_vfb.from_json(FOLDER / f"{name}.json"), STUDIES[name]()
    assert type(stored) is type(fresh) and str(stored).splitlines()[0] == str(fresh).splitlines()[0]
    stored.to_json(tmp_path / "again.json")
    assert_holds(*(json.loads(path.read_bytes()) for path in (tmp_path / "again.json", FOLDER / f"{name}.json")))
    old, new = (numbers_of(result, tmp_path / "table.csv") for result in (stored, fresh))
    assert old.max().dropna().to_dict() == pytest.approx(new.max().dropna().to_dict(), rel=0.1)
