"""What must hold on any grid, tried on small random ones."""

import copy
import logging
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import paper
import pytest
import shapely
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pandapower.control import ContinuousTapControl
from runpp_checks import assert_same_boundary, assert_same_net, gap
from small_nets import empty, everything, named, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

TOLERANCE = 4e-3
quick = settings(
    max_examples=int(os.environ.get("PROPERTY_EXAMPLES", 30)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@dataclass(frozen=True)
class Draw:
    """A 20 kV ring with spurs. Bus 0 is the slack; the first ``meshed`` buses and lines form the ring."""

    seed: int
    meshed: int
    spurs: int
    has_gen: bool
    quantities: tuple[str, str]
    loading: float | None
    enforce_q_lims: bool

    def net(self, labels=None, sn_mva=1.0):
        random, count = np.random.default_rng(self.seed), self.meshed + self.spurs
        labels = np.arange(count) if labels is None else np.array(labels)
        starts = [*range(self.meshed), *(random.integers(bus) for bus in range(self.meshed, count))]
        ends = [*range(1, self.meshed), 0, *range(self.meshed, count)]
        net = empty()
        net.sn_mva = sn_mva
        pp.create_buses(net, count, 20.0, index=labels)
        pp.create_ext_grid(net, labels[0], random.uniform(0.99, 1.02))
        length_km, r, x = random.uniform((1, 0.05, 0.1), (6, 0.4, 0.4), (count, 3)).T
        pp.create_lines_from_parameters(net, labels[starts], labels[ends], length_km, r, x, 100.0, 0.5)
        p_mw, q_mvar = random.uniform((-0.3, -0.1), (0.6, 0.2), (count - 1, 2)).T
        pp.create_loads(net, labels[1:], p_mw, q_mvar=q_mvar)
        if self.has_gen:
            pp.create_gen(net, labels[1], 0.5, net.ext_grid.vm_pu[0], min_q_mvar=-3, max_q_mvar=3)
        return net

    @property
    def buses(self):
        return np.random.default_rng(self.seed).permutation(np.arange(2, self.meshed + self.spurs))[:2].tolist()

    def trace(self, net=None, buses=None, order=1, **options):
        own = {"tolerance": TOLERANCE, "max_loading_percent": self.loading, "enforce_q_lims": self.enforce_q_lims}
        net = self.net() if net is None else net
        return paper.trace(net, self.quantities[::order], *(buses or self.buses)[::order], **own | options)


quantity = st.sampled_from(["p_mw", "q_mvar"])
draws = st.builds(
    Draw,
    seed=st.integers(0, 10**6),
    meshed=st.integers(3, 5),
    spurs=st.integers(1, 3),
    has_gen=st.booleans(),
    quantities=st.tuples(quantity, quantity),
    loading=st.sampled_from([None, 100.0, 250.0]),
    enforce_q_lims=st.booleans(),
)


def assert_inside(inner, outer):
    extent = np.ptp(np.reshape(outer.region.bounds, (2, 2)), axis=0)
    small, large = (shapely.transform(each.region, lambda xy: xy / extent) for each in (inner, outer))
    assert large.buffer(2 * TOLERANCE).covers(small)


@quick
@given(draws, st.randoms(use_true_random=False), st.sampled_from([0.01, 37.0, 1000.0]))
def test_labels_row_order_and_base_power_change_nothing(draw, random, sn_mva):
    labels = random.sample(range(1000), draw.meshed + draw.spurs)
    net = draw.net(labels, sn_mva)
    for table in ("bus", "line", "load"):
        net[table] = net[table].sample(frac=1, random_state=draw.seed)
    plain, other = draw.trace(), draw.trace(net, [labels[bus] for bus in draw.buses])
    assert other.base == pytest.approx(plain.base) and gap(plain.region, other.region) < 2 * TOLERANCE
    hit, same = plain.headroom(1, 0.3), other.headroom(1, 0.3)
    index = labels[hit.element_index] if hit.element == "bus" else hit.element_index
    assert (same.limit, same.element, same.element_index) == (hit.limit, hit.element, index)


@quick
@given(draws)
def test_swapping_the_axes_mirrors_the_region(draw):
    mirrored = shapely.transform(draw.trace(order=-1).region, lambda xy: xy[:, ::-1])
    assert gap(draw.trace().region, mirrored) < 2 * TOLERANCE


@quick
@given(draws, st.sampled_from([{"min_vm_pu": 0.94}, {"max_vm_pu": 1.05}, {"max_loading_percent": 60}]))
def test_a_tighter_limit_lies_inside_a_looser_one(draw, tighter):
    assert_inside(draw.trace(**tighter), draw.trace())


@quick
@given(draws)
def test_feasibility_lies_inside_solvability(draw):
    feasible = draw.trace()
    # The same window for both, since solvability may have no end.
    low, high = np.reshape(feasible.region.bounds, (2, 2))
    bounds = np.column_stack([2 * low - high, 2 * high - low])
    assert_inside(feasible, draw.trace(kind="solvability", bounds=bounds))


@quick
@given(draws)
def test_the_secure_region_lies_inside_the_intact_one(draw):
    assert_inside(draw.trace(nminus1_cases={"line": {"index": [0, draw.meshed - 1]}}), draw.trace())


@quick
@given(draw=draws)
def test_the_net_is_unchanged_and_json_comes_back_equal(draw, tmp_path):
    net = draw.net()
    before, boundary = copy.deepcopy(net), draw.trace(net)
    boundary.net_at(net, 1.0, 2.0, ("line", 0))
    assert_same_net(net, before)
    boundary.to_json(tmp_path / "boundary.json")
    assert_same_boundary(pp_vfb.from_json(tmp_path / "boundary.json"), boundary)


@pytest.fixture
def eager_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_threads_that_share_a_net_get_what_one_thread_gets(eager_threads):
    net = named("case39")
    options = [{}, {"kind": "solvability"}, {"enforce_q_lims": True}, {"max_loading_percent": 100}]

    def trace(options):
        return paper.trace(net, "p_mw", 3, 20, tolerance=0.01, min_vm_pu=0.9, max_vm_pu=1.1, **options)

    expected = [trace(each) for each in options]
    rows = expected[0].points.index
    slopes = [expected[0].sensitivities(row) for row in rows]
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(trace, options * 2), expected * 2, strict=True):
            assert_same_boundary(found, alone)
        for found, alone in zip(pool.map(expected[0].sensitivities, rows), slopes, strict=True):
            np.testing.assert_allclose(found, alone, atol=1e-9)


def with_objects():
    net = everything()
    for table in ("bus", "load", "sgen", "gen", "shunt", "line", "trafo", "trafo3w"):
        net[table] = net[table].astype(object)
    return net


def controlled():
    net = ring()
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    ContinuousTapControl(net, 0, 1.0)
    net.trafo["tap_pos"] = net.trafo.tap_pos.astype(int)
    return net


@pytest.mark.parametrize(
    ("make", "buses", "options"),
    [
        (lambda: named("case39"), (3, 20), {"max_loading_percent": "net", "enforce_q_lims": True}),
        (lambda: named("case14"), (8, 13), {"kind": "solvability"}),
        (lambda: named("mv_oberrhein"), (190, 36), {"max_loading_percent": 100}),
        (lambda: named("example_multivoltage"), (38, 41), {"existing_violations": "relax"}),
        (ring, (2, 5), {"nminus1_cases": {"line": {"index": [0, 4]}}}),
        (with_objects, (2, 5), {"enforce_q_lims": True}),
        (controlled, (2, 5), {"controllers": "frozen"}),
    ],
)
def test_nothing_is_warned_logged_or_printed(make, buses, options, caplog, capfd, tmp_path):
    net = make()
    capfd.readouterr()
    caplog.clear()
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.INFO):
        warnings.simplefilter("always")
        boundary = paper.trace(net, "p_mw", *buses, tolerance=0.01, **options)
        assert str(boundary) and len(boundary.inequalities(4)) and boundary.envelope()
        boundary.to_json(tmp_path / "boundary.json")
        boundary.net_at(net, *boundary.base)
        single = {name: value for name, value in options.items() if name != "nminus1_cases"}
        paper.pv_curve(net, Axis.bus(buses[0]), **single)
    assert [f"{each.filename}:{each.lineno}: {each.message}" for each in caught] == []
    assert caplog.messages == [] and capfd.readouterr() == ("", "")
