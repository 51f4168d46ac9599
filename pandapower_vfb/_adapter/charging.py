"""A transformer's capacitive charging, which MATPOWER has and pandapower has not.

For ``runpp`` it is a shunt at either bus. A column of ``net.shunt`` names the transformer, so that here the pair is a
part of its branch: it counts in the loading, and goes out with it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.model import Model

OWNER = "charging_of_trafo"


def create_charging(net: Any, labels: np.ndarray, hv_mvar: np.ndarray, lv_mvar: np.ndarray) -> None:
    trafos = net.trafo.loc[labels]
    for side, mvar in (("hv", hv_mvar), ("lv", lv_mvar)):
        rows = pp.create_shunts(
            net,
            trafos[f"{side}_bus"].to_numpy(),
            q_mvar=-mvar,
            vn_kv=trafos[f"vn_{side}_kv"].to_numpy(),
            name=[f"charging of trafo {label}" for label in labels],
            in_service=trafos["in_service"].to_numpy(),
        )
        net.shunt.loc[rows, OWNER] = labels.astype(float)


def switch_off_charging(net: Any, trafo: int) -> None:
    if OWNER in net.shunt:
        net.shunt.loc[net.shunt[OWNER] == trafo, "in_service"] = False


def switch_charging(net: Any, in_service: pd.Series) -> None:
    """Give the net a table of shunts in which the charging of these transformers is on or off as they are."""
    if OWNER in net.shunt:
        flags = pd.to_numeric(net.shunt[OWNER], errors="coerce").map(in_service)
        net["shunt"] = net.shunt.assign(in_service=flags.where(flags.notna(), net.shunt["in_service"]).astype(bool))


def with_charging_in_branches(model: Model, net: Any) -> Model:
    """Move these shunts from the nodes into their transformers' admittances. The admittance matrix stays as it is."""
    if OWNER not in net.shunt or "trafo" not in model.branches:
        return model
    labels, (branches,) = model.branches["trafo"]
    owners = pd.to_numeric(net.shunt[OWNER], errors="coerce")
    owned = net.shunt["in_service"] & owners.isin(labels[branches >= 0])
    shunts, rows = net.shunt[owned], branches[labels.get_indexer(owners[owned].astype(np.int64))]
    nodes, grid = model.nodes_of(shunts["bus"]), model.grid
    scales = shunts["step"] * (model.base_kv[nodes] / shunts["vn_kv"]).fillna(1.0) ** 2 / model.sn_mva
    values = ((shunts["p_mw"] - 1j * shunts["q_mvar"]) * scales).to_numpy(complex)
    currents, to_earth = grid.currents.values.copy(), grid.shunts.values.copy()
    for side in (0, 1):
        is_there = grid.ends[side, rows] == nodes
        np.add.at(currents[side], side * grid.ends.shape[1] + rows[is_there], values[is_there])
        np.subtract.at(to_earth[0], nodes[is_there], values[is_there])
    grid = replace(grid, currents=replace(grid.currents, values=currents), shunts=replace(grid.shunts, values=to_earth))
    return replace(model, grid=grid)
