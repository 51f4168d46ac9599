"""Grids whose controllable units are large enough for voltage and loading limits to bind."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn


def with_units(net: Any, max_p_mw: Any, band: tuple[float, float]) -> Any:
    """Every sgen can give from 0 to its maximum, and a third of that as Q of either sign."""
    for element in ("sgen", "load", "storage"):
        table = net[element]
        table[["p_mw", "q_mvar"]] = table[["p_mw", "q_mvar"]].mul(table["scaling"], axis=0)
        table["scaling"], table["controllable"], table["sn_mva"] = 1.0, element == "sgen", np.nan
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = 0.0, max_p_mw
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -net.sgen["max_p_mw"] / 3, net.sgen["max_p_mw"] / 3
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = band
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.trafo = net.trafo.astype({"tap_side": object})  # power-grid-model-io reads no other text
    net.ext_grid = net.ext_grid.drop(columns=net.ext_grid.filter(regex="^(min_|max_|controllable)").columns)
    return net


def cigre_mv() -> Any:
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    return with_units(net, np.where(net.sgen["type"] == "WP", 4.0, 1.0), (0.95, 1.05))


def simbench_grid(code: str, factor: float, band: tuple[float, float]) -> Any:
    import simbench

    net = simbench.get_simbench_net(code)
    del net["profiles"]
    return with_units(net, factor * net.sgen["p_mw"], band)


def oberrhein() -> Any:
    net = pn.mv_oberrhein()
    return with_units(net, 4 * net.sgen["p_mw"], (0.97, 1.05))


def thousand_units() -> Any:
    net = pn.mv_oberrhein()
    buses = np.resize(net.sgen["bus"].to_numpy(), 1000)
    net.sgen = net.sgen.iloc[:0]
    pp.create_sgens(net, buses, 0.0)
    return with_units(net, np.random.default_rng(0).uniform(0.02, 0.16, 1000), (0.97, 1.05))


GRIDS = {
    "cigre_mv": cigre_mv,
    "1-MV-rural--0-sw": lambda: simbench_grid("1-MV-rural--0-sw", 2.0, (0.965, 1.055)),
    "mv_oberrhein": oberrhein,
    "1-HV-urban--0-sw": lambda: simbench_grid("1-HV-urban--0-sw", 3.0, (0.95, 1.1)),
    "1000_units": thousand_units,
}
