"""The proof of the worst corners and the reduced grid, against all corners on the whole grid."""

from itertools import product

import numpy as np
import pandapower as pp
import pytest
import stock_nets as pn
import three_phase_nets

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._optimize.envelopes.corners import places_of
from pandapower_vfb._optimize.envelopes.customers import connected
from pandapower_vfb._optimize.envelopes.monotonicity import Monotonicity
from pandapower_vfb._optimize.envelopes.responses import ReducedResponses, Responses
from pandapower_vfb._optimize.flows import Flow

CASES = {
    "feeder": (pn.create_kerber_landnetz_freileitung_1, [Axis.plant(bus) for bus in (3, 6, 9, 12, 14)], 0.04),
    "three phases": (three_phase_nets.ring, [Axis.plant(4 + n % 2, phase="abc"[n % 3]) for n in range(5)], 0.03),
    "reactive": (pn.case33bw, [Axis.plant(bus, power_factor=0.9) for bus in (5, 17, 21, 24, 32)], 0.25),
}


def responses_of(net, axes, **options):
    study, _, parameters = connected(net, Study.of(net, {}, parse_options(options), plants=axes), axes)
    _, base = Flow.of(study, parameters, study.first).from_base()
    return Responses(base), ReducedResponses(base, ReducedResponses.reduction_for(base, None))


@pytest.mark.parametrize("name", CASES)
def test_a_margin_that_is_proven_holds_at_every_corner_and_in_between(name):
    create, axes, size = CASES[name]
    (whole, reduced), rng = responses_of(create(), axes), np.random.default_rng(0)
    monotonicity, verdicts = Monotonicity(reduced.reduction), set()
    shares = np.vstack([list(product((-1.0, 1.0), repeat=5)), rng.uniform(-1, 1, (20, 5))])
    for scale in np.geomspace(0.2, 1.5, 12):
        sizes = scale * size * rng.uniform(0.2, 1, 10)
        least = np.min([one.margins for one in whole.solve(places_of(shares, sizes))], axis=0)
        is_open, broken = monotonicity.prove(reduced, sizes, least)
        is_kept = ~is_open & ~np.isin(np.arange(len(least)), [row for row, _ in broken])
        assert (least[is_kept] >= 0).all()
        for row, corner in broken:
            assert next(whole.solve(places_of(corner, sizes)[None])).margins[row] < 0
        verdicts.add((bool(least.min() > 0), bool(is_kept.all())))
    assert {(True, True), (False, False)} <= verdicts


def test_the_reduced_grid_has_the_margins_and_slopes_of_the_whole():
    net = three_phase_nets.feeder()
    pp.create_line_from_parameters(net, 3, pp.create_bus(net, 0.4), 0.1, **three_phase_nets.CABLE)
    whole, reduced = responses_of(net, [Axis.plant(4, phase="a"), Axis.plant(5)])
    assert len(reduced.reduction.nodes) < whole.base.state.layout.nodes
    one, other = (next(own.solve(np.array([[0.01, 0, 0, 0.02]]))) for own in (whole, reduced))
    assert other.is_reduced and other.margins == pytest.approx(one.margins, abs=1e-7)
    for rows in (np.array([4]), np.flatnonzero(one.margins < 0.99)):
        assert other.slopes(rows) == pytest.approx(one.slopes(rows), rel=1e-5, abs=1e-6)


def test_the_caveat_stays_only_where_corners_were_searched():
    net, buses = pn.create_kerber_landnetz_freileitung_1(), list(range(2, 15))
    assert not any("search" in caveat for caveat in pp_vfb.envelopes(net, buses).caveats)
    pp.create_gen(net, 1, 0.0, 0.99)
    assert any("could not be proven" in caveat for caveat in pp_vfb.envelopes(net, buses, tolerance=0.01).caveats)
