"""One question, put to every entry point with options in pairs and triples, against each scenario solved alone."""

import os

import numpy as np
import pandapower as pp
import pytest
from security.drawn_studies import FAR_END, MOST_MW, OTHER_BUS, Drawn

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

TOLERANCE = 1e-3
EXACT = 1e-4  # of the answer
ROUNDING_MW = 1e-3  # regulators rest 1e-7 p.u. within their bands, which shows where a limit is all but reached
FROM_COLLAPSE = 0.005  # the share of the way to it that envelopes keep clear
ONCE_WRONG = (63, 80, 128, 252)
# The first 17 have every pair of options between them.
SEEDS = sorted({*range(int(os.environ.get("PROPERTY_EXAMPLES", 17))), *ONCE_WRONG})


def by_point(drawn, net):
    axis = Axis.plant(FAR_END, profile=drawn.shares, **drawn.plant)
    return pp_vfb.boundary_point(net, axis, bounds=(0, MOST_MW), **drawn.options).value


def by_map(drawn, net):
    options = drawn.plant | drawn.options | {"profile": drawn.shares, "bounds": (0, MOST_MW)}
    return pp_vfb.hosting_capacity(net, [OTHER_BUS, FAR_END], **options).table.at[FAR_END, "p_mw"]


def by_region(drawn, net, size):
    """The window is as wide as the answer expected, so that the tolerance is a share of that."""
    axes = Axis.plant(FAR_END, profile=drawn.shares, **drawn.plant), Axis.bus(OTHER_BUS, "q_mvar")
    base = 0.0 if drawn.profiles else net.load["q_mvar"].at[3]
    bounds = (0, 3 * size), (base - 0.5, base + 0.5)
    return pp_vfb.trace_axes(net, *axes, bounds=bounds, tolerance=TOLERANCE / 3, **drawn.options).headroom(1, 0).x


def by_series(drawn, net):
    axis = Axis.plant(FAR_END, **drawn.plant)
    return pp_vfb.boundary_series(net, axis, bounds=(0, MOST_MW), **drawn.options).table["value"].to_numpy()


def by_envelopes(drawn, net):
    own, other = ("import", "export") if drawn.plant.get("sign") == "load" else ("export", "import")
    caps = {f"max_{other}_mw": 0.0}
    found = pp_vfb.envelopes(net, [Axis.plant(FAR_END, **drawn.plant)], tolerance=1e-4, **caps, **drawn.options)
    return found.table[f"{own}_mw"].to_numpy() / (
        1 - FROM_COLLAPSE * (found.table[f"{own}_limit"] == "collapse").to_numpy()
    )


def by_area(drawn, net, step, size):
    """The plant gives the area its P. A unit at the source gives it its Q, and changes nothing in the grid."""
    create = pp.create_load if drawn.plant.get("sign") == "load" else pp.create_sgen
    ranges = {"min_p_mw": 0.0, "max_p_mw": 2 * size, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    net.gen["controllable"] = False
    row = create(net, FAR_END, 0.0, controllable=True, type="wye", **ranges)
    ranges |= {"max_p_mw": 0.0, "max_q_mvar": size}
    pp.create_sgen(net, 0, 0.0, controllable=True, type="wye", **ranges)
    at_step = {} if step is None else {"time_step": step}
    area = pp_vfb.flexibility_area(net, tolerance=TOLERANCE, **at_step, **drawn.options)
    return area.controls[drawn.plant.get("sign", "sgen"), row, "p_mw"].max()


def drawn_and_solved(seed):
    """Limits that are broken without the plant are relaxed, so that there is an answer to compare."""
    drawn = Drawn.of(seed)
    if not all(alone := [drawn.alone(step) for step in drawn.steps]):
        drawn.relax()
        alone = [drawn.alone(step) for step in drawn.steps]
    return drawn, np.array(alone)


def near(expected, share):
    return pytest.approx(expected, rel=share, abs=ROUNDING_MW)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_entry_point_gives_the_least_of_the_scenarios_alone(seed):
    drawn, by_step = drawn_and_solved(seed)
    net, shares = drawn.with_controllers(), np.ones(len(by_step)) if drawn.shares is None else drawn.shares.to_numpy()
    found = {"point": by_point(drawn, net), "map": by_map(drawn, net)}
    if drawn.profiles:
        found["series"] = by_series(drawn, net)
    if drawn.bands:
        # The worst is seldom between the edges, and takes long to find. So it is sought where an answer suggests it.
        for step in np.flatnonzero(found.get("series", found["point"]) < (1 - EXACT) * by_step):
            by_step[step] = drawn.alone_within_bands(drawn.steps[step])
    least = min((by_step[shares > 0] / shares[shares > 0]).min(), MOST_MW)
    assert least > 0, drawn.names
    expected = {"point": near(least, EXACT), "map": near(least, EXACT), "series": near(by_step, EXACT)}
    found["region"], expected["region"] = by_region(drawn, net, least), near(least, TOLERANCE)
    found["envelopes"], expected["envelopes"] = by_envelopes(drawn, net), near(by_step, 2 * TOLERANCE)
    # An area may pass over dispatches that break a limit, and its units have neither a phase nor a Q model.
    if not ("rise_and_fall" in drawn.names or {"phase", "q_model"} & {*drawn.plant}):
        worst = by_step.argmin()
        found["area"] = by_area(drawn, net, drawn.steps[worst], by_step[worst])
        expected["area"] = near(by_step[worst], 3 * TOLERANCE)
    differing = {name: (value, expected[name]) for name, value in found.items() if value != expected[name]}
    assert not differing, drawn.names
