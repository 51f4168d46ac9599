"""Expands the model of the positive sequence to one of three phases."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import UNEARTHED, Generators, Model
from pandapower_vfb._adapter.three_phase.components import tripled
from pandapower_vfb._adapter.three_phase.injections import injections_of
from pandapower_vfb._adapter.three_phase.need import way_to_one_phase
from pandapower_vfb._adapter.three_phase.network import earthed, phase_grid
from pandapower_vfb._adapter.three_phase.wiring import Wiring
from pandapower_vfb._grid.devices.delta_loads import DeltaLoads
from pandapower_vfb._grid.model import Grid

VOLTAGE_FACTOR = 1.1  # the c of IEC 60909, with which pandapower turns a short-circuit power into an impedance


def on_three_phases(net: Any, positive: Model, zero: Grid) -> Model:
    """The three-phase model of two sequence networks, both in the per unit of ``runpp_3ph``: that of one phase."""
    sources, own_source = np.unique(positive.generators.nodes, return_inverse=True)
    admittances = np.zeros((3, len(sources)), complex)
    np.add.at(admittances.T, own_source, _source_admittances(net, positive).T)
    grid = phase_grid(positive.grid, zero, sources, admittances)
    ideal = grid.size // 3 - len(sources) + np.arange(len(sources))
    generators = Generators(*(np.repeat(getattr(positive.generators, part.name), 3) for part in fields(Generators)))
    generators = replace(generators, nodes=tripled(ideal[own_source]))
    grid, is_unearthed = earthed(generators.fill(grid, np.ones(len(generators.nodes), bool)))
    set_point_nodes = np.arange(grid.size)
    set_point_nodes[tripled(sources)] = tripled(ideal)
    model = replace(
        positive,
        grid=grid,
        generators=generators,
        bus_nodes=np.maximum(3 * positive.bus_nodes, -1),
        base_kv=np.repeat(np.concatenate([positive.base_kv, np.tile(positive.base_kv[sources], 2)]), 3),
        branches={name: (labels, np.maximum(3 * rows, -1)) for name, (labels, rows) in positive.branches.items()},
    )
    return _with_injections(net, model, set_point_nodes, is_unearthed)


def _source_admittances(net: Any, model: Model) -> np.ndarray:
    """The sources' admittances to earth, as (sequence, ext_grid). The positive sequence has none."""
    rows = net.ext_grid.index.get_indexer(model.generators.indices)
    mva, rx, x0x, r0x0 = (
        column(net, "ext_grid", name)[rows] for name in ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max")
    )
    x = VOLTAGE_FACTOR * 3 * model.sn_mva / mva / np.hypot(rx, 1)
    return np.array([1 / (x * x0x * (r0x0 + 1j)), 0 * x, 1 / (x * (rx + 1j))])


def _with_injections(net: Any, model: Model, set_point_nodes: np.ndarray, is_unearthed: np.ndarray) -> Model:
    size, count = model.grid.size, len(model.buses)
    demand, is_used = np.zeros((2, 3, count), complex), np.zeros((2, count), bool)  # wye, and then delta
    load_mw, delta_rows, dropped = np.zeros(count), {}, {}
    for table, rows, buses, powers, is_delta, is_dropped in injections_of(net):
        places = model.buses.get_indexer(buses)
        nodes = model.bus_nodes[places]
        if not np.isfinite(powers).all():
            raise ValueError("a power is not a usable number")
        if (is_stranded := (nodes >= 0) & is_unearthed[nodes] & ~is_delta).any():
            problem = f"it is connected to earth, but bus {buses[is_stranded][0]} {UNEARTHED}"
            refuse(table, rows[is_stranded][0], f"{problem} {way_to_one_phase(net)}")
        np.add.at(demand, (is_delta.astype(int), slice(None), places), powers.T)  # type: ignore[arg-type]
        is_used[is_delta.astype(int), places] = True
        load_mw += np.bincount(places, powers.real.sum(axis=0), count) * table.endswith("load")
        delta_rows[table] = rows[is_delta]
        dropped[table] = int((is_dropped & (nodes >= 0)).sum())
    is_live = model.bus_nodes >= 0
    nodes = model.bus_nodes[is_live] + np.arange(3)[:, None]
    by_node, has_element = np.zeros((2, size), complex), np.zeros((2, size), bool)
    np.add.at(by_node, (slice(None), nodes), demand[..., is_live] / model.sn_mva)  # type: ignore[arg-type]
    np.logical_or.at(has_element, (slice(None), nodes), is_used[:, None, is_live])  # type: ignore[arg-type]
    legs, delta_inputs = np.flatnonzero(has_element[1]), np.full(size, -1)
    delta_inputs[legs] = 2 * np.arange(len(legs))
    devices = (DeltaLoads(legs, legs // 3 * 3 + (legs + 1) % 3, delta_inputs[legs]),) if len(legs) else ()
    return replace(
        model,
        grid=replace(model.grid, demand=by_node[0], inputs=by_node[1, legs].view(float), devices=devices),
        bus_demand=demand.sum(axis=(0, 1)) * is_live,
        bus_load_mw=load_mw,
        wiring=Wiring(set_point_nodes, delta_rows, delta_inputs, has_element[0], is_unearthed, demand[0], dropped),
    )
