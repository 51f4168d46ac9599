"""svc, ssc and tcsc, as ``runpp`` models them. With ``enforce_q_lims``, their firing angles keep their limits."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Source
from pandapower_vfb._adapter.controllers.controls import ANGLE, Readout, Thyristors
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._grid.devices.compensators import SeriesCompensators, Statcoms
from pandapower_vfb._grid.devices.pieces import Polylines
from pandapower_vfb._grid.estimates import across, own_impedances
from pandapower_vfb._grid.rows import SparseRows

FACTS = ("svc", "ssc", "tcsc")
FAR = 1e6  # p.u. of reactance, for an end stop that is not there


def has_facts(net: Any) -> bool:
    return any(name in net and len(net[name].index) and in_service(net[name]).any() for name in FACTS)


def _rows(net: Any, table: str) -> Iterator[tuple[Source, pd.Series]]:
    if len(net[table].index):
        for label, row in net[table][in_service(net[table])].iterrows():
            yield Source(table, int(label)), row


def _number(source: Source, row: pd.Series, name: str, may_be_zero: bool = True) -> float:
    value = pd.to_numeric(row.get(name, math.nan), errors="coerce")
    if not (np.isfinite(value) and (value or may_be_zero)):
        source.refuse(f"{name} is {row.get(name)}. Give it a number" + " other than zero" * (not may_be_zero))
    return float(value)


def _base_ohm(net: Any, source: Source, bus: int) -> float:
    if bus not in net.bus.index:
        source.refuse(f"bus {bus} is not in net.bus")
    return float(net.bus["vn_kv"].at[bus]) ** 2 / float(net.sn_mva)


def _thyristors(net: Any, source: Source, row: pd.Series) -> Thyristors:
    ohms = _base_ohm(net, source, row["bus" if source.table == "svc" else "from_bus"])
    return Thyristors(*(_number(source, row, name, may_be_zero=False) / ohms for name in ("x_l_ohm", "x_cvar_ohm")))


def _stops(builder: ControlBuilder, source: Source, row: pd.Series) -> list[float]:
    """The least and the greatest susceptance."""
    if not builder.model.options["enforce_q_lims"]:
        return [-math.inf, math.inf]
    thyristors, angles = _thyristors(builder.net, source, row), ("max_angle_degree", "min_angle_degree")
    stops = [thyristors.susceptance(_number(source, row, name)) for name in angles]
    if not stops[0] < stops[1]:
        source.refuse("min_angle_degree must be below max_angle_degree, and x_l_ohm positive")
    return stops


def without_facts(net: Any) -> Any:
    """A shallow copy to convert, with each tcsc as a further impedance at its given angle. `read_facts` must follow."""
    if not has_facts(net):
        return net
    rows, plain = [], copy.copy(net)
    for name in FACTS:
        plain[name] = net[name].iloc[:0]
    for source, row in _rows(net, "tcsc"):
        _base_ohm(net, source, row["to_bus"])
        x = 1 / _thyristors(net, source, row).susceptance(_number(source, row, ANGLE))
        own = {"from_bus": row["from_bus"], "to_bus": row["to_bus"], "xft_pu": x, "xtf_pu": x, "sn_mva": net.sn_mva}
        zeros = dict.fromkeys(("rft_pu", "rtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.0)
        rows.append({**own, **zeros, "in_service": True})
    if rows:
        added = pd.DataFrame(rows, max(net.impedance.index, default=-1) + 1 + np.arange(len(rows)))
        plain["impedance"] = pd.concat([net.impedance, added]) if len(net.impedance) else added
    return plain


def read_facts(builder: ControlBuilder) -> None:
    _read_svcs(builder)
    _read_sscs(builder)
    _read_tcscs(builder)


def _with_grid(model: Model, **changes: Any) -> Model:
    return replace(model, grid=replace(model.grid, **changes))


def _read_svcs(builder: ControlBuilder) -> None:
    for source, row in _rows(builder.net, "svc"):
        thyristors, node, grid = (
            _thyristors(builder.net, source, row),
            builder.node(source, row["bus"]),
            builder.model.grid,
        )
        if node < 0:
            continue
        start = thyristors.susceptance(_number(source, row, ANGLE))
        shunts = SparseRows(grid.shunts.columns, grid.shunts.values - 1j * start * (np.arange(grid.size) == node))
        builder.model = _with_grid(builder.model, shunts=shunts)
        if row["controllable"]:
            set_point = _number(source, row, "set_vm_pu", may_be_zero=False)
            builder.add_regulator("svc", source.row)
            builder.hold_voltage([source], node, set_point, set_point)
            actuator = builder.add_actuator(
                ("svc", source.row, ANGLE),
                node,
                start=start,
                rate=-1 / own_impedances(grid, np.array([node]))[0],
                stops=_stops(builder, source, row),
                factor=(1 - start, 1.0, 1),
                thyristors=thyristors,
            )
            builder.add_shunt_term(actuator, node, 1j)


def _read_sscs(builder: ControlBuilder) -> None:
    units: list = []
    for source, row in _rows(builder.net, "ssc"):
        ohms, node, holds = (
            _base_ohm(builder.net, source, row["bus"]),
            builder.node(source, row["bus"]),
            row["controllable"],
        )
        if node < 0:
            continue
        if holds:
            builder.claim_voltage(source, node)
        r, x = _number(source, row, "r_ohm") / ohms, _number(source, row, "x_ohm", may_be_zero=False) / ohms
        builder.readouts.append(Readout(("ssc", source.row, "q_mvar"), "ssc", len(units), builder.model.sn_mva))
        set_point = _number(source, row, "set_vm_pu" if holds else "vm_internal_pu", may_be_zero=False)
        units.append((source.row, node, r, 0.0 if holds else x, set_point))
    if units:
        indices, nodes, *values = map(np.array, zip(*units, strict=True))
        weights = own_impedances(builder.model.grid, nodes)
        builder.devices.append(Statcoms(np.full(len(nodes), "ssc", object), indices, nodes, *values, weights))  # type: ignore[arg-type, call-arg]


def _read_tcscs(builder: ControlBuilder) -> None:
    units: list
    units, curves, grid = [], [], builder.model.grid
    for number, (source, row) in enumerate(_rows(builder.net, "tcsc")):
        branch = int(builder.model.branches["impedance"][1][0, len(builder.net.impedance) + number])
        if branch < 0 or not row["controllable"]:
            continue
        thyristors = _thyristors(builder.net, source, row)
        set_point = _number(source, row, "set_p_to_mw", may_be_zero=False) / builder.model.sn_mva
        if grid.switched_off(np.array([branch])).with_supply_traced().is_dead.any():
            source.refuse("it is the only way to a part of the grid, so it cannot control its flow")
        angle, outside = across(grid, branch)
        wanted, given = -angle / set_point - outside, 1 / thyristors.susceptance(_number(source, row, ANGLE))
        low, high = _reactances(_stops(builder, source, row), wanted, given)
        nearest, room = min(low, high, key=abs), 0.01 * min(abs(low), abs(high), high - low, 1.0)
        total = outside + (nearest if abs(nearest) < FAR else abs(wanted))
        curves.append(([low, high], [low, high]))
        builder.readouts.append(Readout(("tcsc", source.row, ANGLE), "tcsc", len(units), thyristors=thyristors))
        units.append((source.row, branch, set_point, min(max(wanted, low + room), high - room), -total / set_point))
    if units:
        indices, branches, set_points, starts, gains = map(np.array, zip(*units, strict=True))
        labels = np.full(len(indices), "tcsc", object), indices
        reactances = Polylines.through(curves)
        builder.devices.append(
            SeriesCompensators(*labels, grid.ends[:, branches], set_points, reactances, starts, gains)
        )
        builder.model = _with_grid(builder.model, currents=grid.switched_off(branches).currents)


def _reactances(stops: list[float], wanted: float, given: float) -> tuple[float, float]:
    """The range of x in which a tcsc works. It cannot pass through resonance while it carries power.

    Of the inductive and the capacitive range, it is the one with the x that the base case needs, or else the given one.
    """
    least, most = stops
    if math.isinf(most):
        return -FAR, FAR
    ranges = [(1 / most, 1 / least if least > 0 else FAR)] if most > 0 else []
    ranges += [(1 / most if most < 0 else -FAR, 1 / least)] if least < 0 else []
    return max(ranges, key=lambda own: (own[0] <= wanted <= own[1], own[1] * given > 0))
