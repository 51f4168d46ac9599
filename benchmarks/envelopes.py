"""Envelopes on the European LV feeder and a SimBench LV grid: their corners in power-grid-model, and a day's cost.

It needs simbench, power-grid-model and power-grid-model-io. Exits with 1 if a corner breaks a limit.
"""

from __future__ import annotations

import copy
import logging
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import structlog
from grid_model import GridModel
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model_io.converters import PandaPowerConverter

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

RULES = ("equal", "proportional", "total")
THREE_PHASES = {"mode": "pf_3ph", "max_unbalance_percent": None}  # the judge checks voltages and currents
SIMBENCH = "1-LV-semiurb4--0-sw"
RANDOM_CORNERS = 1000
FOLLOWED = 4  # the worst corners from which single customers are flipped again
STEPS = 96
_COLUMNS = [f"p_{phase}_mw" for phase in "abc"]

Margins = Callable[[np.ndarray], np.ndarray]
"""From rows of each customer's export in MW to rows of margins: in p.u. for voltages, else as a share of the limit."""


def feeder() -> tuple[Any, np.ndarray, list[Axis]]:
    """At its peak, with each home's phase and a customer there."""
    net = pn.ieee_european_lv_asymmetric("on_peak_566")
    phases = net.asymmetric_load[_COLUMNS].to_numpy().argmax(axis=1)
    buses = net.asymmetric_load["bus"]
    return net, phases, [Axis.plant(bus, phase="abc"[phase]) for bus, phase in zip(buses, phases, strict=True)]


def _margins(vm_pu: np.ndarray, *loadings: np.ndarray) -> np.ndarray:
    parts = vm_pu - 0.9, 1.1 - vm_pu, *(1 - loading for loading in loadings)
    return np.hstack([part.reshape(len(part), -1) for part in parts]).astype(np.float32)


def feeder_margins(net: Any, phases: np.ndarray) -> Margins:
    """The tools differ in a transformer's zero-sequence magnetizing branch, so a shunt stands for pandapower's."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    bare, trafo = copy.deepcopy(net), net.trafo.iloc[0]
    bare.trafo["mag0_percent"] = 1e9
    inputs, _ = PandaPowerConverter().load_input_data(bare, make_extra_info=False)
    ohm = trafo.vn_lv_kv**2 / trafo.sn_mva / 100
    leakage = ohm * complex(trafo.vkr0_percent, (trafo.vk0_percent**2 - trafo.vkr0_percent**2) ** 0.5)
    magnetizing = abs(leakage) * trafo.mag0_percent / 100 * np.exp(1j * np.arctan2(1, trafo.mag0_rx))
    behind = 1 / (1 / (trafo.si0_hv_partial * leakage) + 1 / magnetizing)
    siemens = 1 / ((1 - trafo.si0_hv_partial) * leakage + behind) - 1 / leakage
    shunt = inputs["shunt"] = initialize_array("input", "shunt", 1)
    shunt[["id", "node", "status"]] = 10**6, inputs["transformer"]["to_node"][0], 1
    shunt[["g1", "b1", "g0", "b0"]] = 0, 0, siemens.real, siemens.imag
    model, loads = PowerGridModel(inputs), inputs["asym_load"]
    output = {"node": ["u_pu"], "line": ["i_from"], "transformer": ["loading"]}

    def margins(p_mw: np.ndarray) -> np.ndarray:
        update = {"asym_load": {"p_specified": loads["p_specified"] - 1e6 * p_mw[:, :, None] * np.eye(3)[phases]}}
        found = model.calculate_power_flow(
            symmetric=False, update_data=update, calculation_method="iterative_current", output_component_types=output,
            max_iterations=100, threading=-1,
        )  # fmt: skip
        currents = found["line"]["i_from"] / inputs["line"]["i_n"][:, None]
        return _margins(found["node"]["u_pu"], currents, found["transformer"]["loading"])

    return margins


def simbench_margins(net: Any, buses: list[int]) -> Margins:
    model = GridModel(net, buses)

    def margins(p_mw: np.ndarray) -> np.ndarray:
        flows = model.flows(model.update(None, dict(zip(buses, p_mw.T, strict=True))))
        return _margins(flows.vm_pu, flows.line_percent / 100, flows.trafo_percent / 100)

    return margins


def corners(grid: str, result: Any, margins: Margins) -> dict[str, Any]:
    """A limit's worst corner is found by differences: which customers lower its margin by going to their other end."""
    exports, imports = result.table[["export_mw", "import_mw"]].to_numpy().T
    count, seen = len(exports), {}

    def at(signs: np.ndarray) -> np.ndarray:
        return margins(np.where(signs, exports, -imports))

    starts = [np.zeros(count, bool), np.ones(count, bool)]
    for _ in range(2):
        proposed = []
        for start in starts:
            around = at(start ^ np.eye(count + 1, count, dtype=bool))
            proposed.append(start ^ (around[:-1] < around[-1] - 1e-6).T)
        new = np.array([corner for corner in np.unique(np.vstack(proposed), axis=0) if corner.tobytes() not in seen])
        seen |= dict(zip(map(np.ndarray.tobytes, new), at(new).min(axis=1), strict=True)) if len(new) else {}
        starts = [np.frombuffer(key, bool) for key in sorted(seen, key=seen.get)[:FOLLOWED]]
    random = at(np.random.default_rng(0).random((RANDOM_CORNERS, count)) < 0.5).min(axis=1)
    return {
        "Grid": grid,
        "Customers": count,
        "Fairness": result.fairness,
        "Export in kW": 1e3 * exports.sum(),
        "Import in kW": 1e3 * imports.sum(),
        "Random corners that hold": f"{(random >= 0).sum()} of {len(random)}",
        "Worst corners that hold": f"{sum(least >= 0 for least in seen.values())} of {len(seen)}",
        "Least margin": float(np.min([random.min(), *seen.values()])),
    }


def agreement() -> list[dict[str, Any]]:
    net, phases, homes = feeder()
    margins = feeder_margins(net, phases)
    rows = [corners("European LV", pp_vfb.envelopes(net, homes, **THREE_PHASES, fairness=r), margins) for r in RULES]
    net = pp_vfb.read_net(SIMBENCH)
    buses, band = net.load["bus"].unique().tolist(), {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    margins = simbench_margins(net, buses)
    return rows + [corners(SIMBENCH, pp_vfb.envelopes(net, buses, fairness=rule, **band), margins) for rule in RULES]


def day(net: Any, phases: np.ndarray) -> dict[tuple[str, str], pd.DataFrame]:
    """Made-up demand: a morning and an evening peak, about which each home varies anew at every step."""
    hours = np.arange(STEPS) * 24 / STEPS
    mean_mw = 1e-3 * (0.2 + 0.4 * np.exp(-((hours - 8) ** 2) / 4) + 0.7 * np.exp(-((hours - 19) ** 2) / 6))
    p_mw = mean_mw[:, None] * np.random.default_rng(0).gamma(1.5, 1 / 1.5, (STEPS, len(phases)))
    rows = net.asymmetric_load.index
    return {
        ("asymmetric_load", name): pd.DataFrame(p_mw * (phases == own), columns=rows)
        for own, name in enumerate(_COLUMNS)
    }


def cost(rules: list[str], repeats: int) -> list[dict[str, Any]]:
    net, phases, homes = feeder()
    pp.runpp_3ph(net)
    schedule = partial(pp_vfb.envelopes, net, homes, **THREE_PHASES, profiles=day(net, phases), progress=False)
    jobs = {"runpp_3ph": partial(pp.runpp_3ph, net), **{rule: partial(schedule, fairness=rule) for rule in rules}}
    timed = measure.race(jobs, repeats, warm_up=False)
    ratios = {rule: timed[rule].seconds / STEPS / timed["runpp_3ph"].seconds for rule in rules}
    return [
        {
            "Fairness": rule,
            f"Seconds for {STEPS} steps": timed[rule].seconds,
            "Seconds of runpp_3ph": timed["runpp_3ph"].seconds,
            "Calls for each step": ratios[rule],
            "Target": measure.at_most(ratios[rule], 2),
            "Settled": not any("did not settle" in caveat for caveat in timed[rule].result.caveats),
        }
        for rule in rules
    ]


def main() -> int:
    arguments, rows = measure.arguments(__doc__, repeats=1, only=("corners", *RULES)), []
    if "corners" in arguments.only:
        measure.print_table("Envelopes: corners", rows := agreement())
    if rules := [rule for rule in RULES if rule in arguments.only]:
        measure.print_table("Envelopes: a day on the European LV feeder", cost(rules, arguments.repeats))
    measure.print_setting(arguments.repeats)
    return 0 if all(row["Least margin"] >= 0 for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
