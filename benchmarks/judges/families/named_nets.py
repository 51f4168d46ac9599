"""`trace` on the networks of pandapower and SimBench."""

from __future__ import annotations

import copy
from functools import cache, partial

import numpy as np
import pandapower as pp

from judges.cases import Case
from judges.equations import Equations
from judges.networks import load, schedule
from judges.tracing import draw_trace, model_of

CASES = 666
TURNS = 666  # in one round through the networks


def network_of(seed: int, number: int) -> str:
    turns = schedule(seed + number // TURNS, TURNS)
    return turns[number % TURNS]


def draw(seed: int, number: int) -> Case:
    name = network_of(seed, number)
    return draw_trace(name, np.random.default_rng([seed, number]), partial(model, name))


@cache
def model(name: str, enforce_q_lims: bool, distributed_slack: bool) -> Equations | None:
    return model_of(
        _with_slack_weights(load(name)) if distributed_slack else load(name), enforce_q_lims, distributed_slack
    )


def _with_slack_weights(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """Each generator shares in proportion to its power, and each external grid like the largest of them."""
    net = copy.deepcopy(net)
    net.gen["slack_weight"] = net.gen.p_mw.clip(lower=0)
    net.ext_grid["slack_weight"] = net.gen.slack_weight.to_numpy().max(initial=1.0)
    net.xward["slack_weight"] = 0.0
    return net
