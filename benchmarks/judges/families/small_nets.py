"""`trace` on random nets of three to six buses with a generator, whose folds and seams come close to the base case."""

from __future__ import annotations

import copy
from functools import cache, partial

import numpy as np
import pandapower as pp

from judges.cases import Case
from judges.tracing import draw_trace, model_of

CASES = 650
VN_KV, SN_MVA = 110.0, 100.0


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 1])
    while True:
        net = random_net(rng)
        if case := draw_trace(f"{len(net.bus)} random buses", rng, partial(model_of, net)):
            return case


def random_net(rng: np.random.Generator) -> pp.pandapowerNet:
    """A random tree with up to three more lines. Bus 0 is the slack, and at least one bus has no generator."""
    size, net = int(rng.integers(3, 7)), copy.deepcopy(_empty_net())
    pp.create_buses(net, size, VN_KV)
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1.0, 1.04), slack_weight=1.0)

    ends = {(int(rng.integers(bus)), bus) for bus in range(1, size)}
    ends |= {tuple(sorted(rng.choice(size, 2, replace=False).tolist())) for _ in range(rng.integers(4))}
    count = len(ends)
    x_ohm = rng.uniform(0.04, 0.3, count) * VN_KV**2 / SN_MVA
    r_ohm, c_nf, max_i_ka = (
        x_ohm * rng.uniform(0.05, 0.6, count),
        rng.uniform(0, 900, count),
        rng.uniform(0.4, 1.5, count),
    )
    pp.create_lines_from_parameters(net, *zip(*sorted(ends), strict=True), 1.0, r_ohm, x_ohm, c_nf, max_i_ka)

    p_mw = rng.uniform(0, 40, size - 1)
    pp.create_loads(net, range(1, size), p_mw, p_mw * rng.uniform(-0.1, 0.5, size - 1))
    for bus in rng.choice(range(1, size), 1 + (size > 3 and rng.random() < 0.3), replace=False):
        pp.create_gen(
            net,
            bus,
            p_mw=rng.uniform(0, 60),
            vm_pu=rng.uniform(0.99, 1.04),
            min_q_mvar=-rng.uniform(10, 80),
            max_q_mvar=rng.uniform(10, 120),
            slack_weight=rng.uniform(0.2, 2),
        )
    return net


@cache
def _empty_net() -> pp.pandapowerNet:
    return pp.create_empty_network(sn_mva=SN_MVA)
