"""A net's power-flow equations and limits as pandapower defines them, for the judge."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, PD, PV, QD, REF, SL_FAC
from pandapower.pypower.idx_gen import GEN_BUS, PG, QMAX, QMIN
from pandapower.pypower.makeSbus import _get_Sload
from scipy import sparse

from judges.linear import compiled

RUNPP = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
BRANCH_TABLES = ("line", "trafo", "trafo3w")
RELAXED_VM_PU, RELAXED_LOADING_FACTOR = 1e-4, 1.0001

Label = tuple[str, str | None, int | None]  # a limit, and the table and row of its element


class Meters(NamedTuple):
    """Margin k is ``offsets[k] + factors[k] * max |Mv|``, over three rows of a matrix M in compressed rows."""

    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    offsets: np.ndarray
    factors: np.ndarray


@compiled
def margins_of(meters: Meters, v: np.ndarray) -> np.ndarray:
    margins = np.empty(len(meters.offsets))
    for number in range(len(margins)):
        square = 0.0
        for row in range(3 * number, 3 * number + 3):
            value = 0j
            for slot in range(meters.pointers[row], meters.pointers[row + 1]):
                value += meters.values[slot] * v[meters.columns[slot]]
            square = max(square, value.real**2 + value.imag**2)
        margins[number] = meters.offsets[number] + meters.factors[number] * np.sqrt(square)
    return margins


@dataclass(frozen=True)
class Limits:
    """Bounds on a grid's readings: the voltages of its free buses in p.u., then its loadings in per cent."""

    grid: Grid
    lower: np.ndarray
    upper: np.ndarray

    def hold(self, readings: np.ndarray) -> bool:
        return not ((readings < self.lower) | (readings > self.upper)).any()

    def margins_at(self, voltage: np.ndarray) -> np.ndarray:
        """The room left to each finite bound, lower ones first. Upper ones are relative, to suit loadings."""
        margins = [margins_of(self.meters, v) for v in voltage.reshape(-1, voltage.shape[-1])]
        return np.reshape(margins, (*voltage.shape[:-1], len(self.labels)))

    @cached_property
    def meters(self) -> Meters:
        low, high = self._finite
        rows = self.grid.meters[(3 * np.append(low, high)[:, None] + np.arange(3)).ravel()]
        offsets, factors = (
            np.append(-self.lower[low], np.ones(len(high))),
            np.append(0 * low + 1, -1 / self.upper[high]),
        )
        return Meters(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data, offsets, factors)

    @cached_property
    def labels(self) -> list[Label]:
        """The limit behind each margin."""
        low, high = ([self.grid.read_at[row] for row in rows] for rows in self._finite)
        upper = [("max_vm_pu" if table == "bus" else "max_loading_percent", table, index) for table, index in high]
        return [("min_vm_pu", *element) for element in low] + upper

    @cached_property
    def _finite(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))


class Grid:
    """The nodal model of a net with two of runpp's options. Raises LoadflowNotConverged if runpp does."""

    def __init__(self, net: pp.pandapowerNet, enforce_q_lims: bool = False, distributed_slack: bool = False) -> None:
        self.net, self.enforce_q_lims, self.distributed_slack = net, enforce_q_lims, distributed_slack
        self.options = {"enforce_q_lims": enforce_q_lims, "distributed_slack": distributed_slack}
        solved = copy.deepcopy(net)
        pp.runpp(solved, distributed_slack=distributed_slack, **RUNPP)
        internal = solved._ppc["internal"]
        self.sn_mva = float(net.sn_mva)
        self.ybus = sparse.csr_matrix(internal["Ybus"])
        self.unlimited_voltage = internal["V"].copy()
        self.size = len(self.unlimited_voltage)
        nodes = pd.Series(solved._pd2ppc_lookups["bus"][net.bus.index], index=net.bus.index)
        self.node = nodes[(nodes >= 0) & (nodes < self.size)]
        loading = self._read_branches(solved)

        # runpp writes results over the schedules, so those are converted afresh.
        solved._options["enforce_q_lims"] = enforce_q_lims
        _add_auxiliary_elements(solved)
        self._read_schedules(_pd2ppc(solved)[1])
        # A generator's voltage is free once it is at a Q limit.
        held = self.is_slack | (self.is_pv & (not enforce_q_lims))
        self.free_buses = self.node.index[~held[self.node.to_numpy()]]
        self._free_nodes = self.node[self.free_buses].to_numpy()
        count = len(self.free_buses)
        voltages = sparse.csr_matrix((np.ones(count), (3 * np.arange(count), self._free_nodes)), (3 * count, self.size))
        self.meters = sparse.vstack([voltages, loading], "csr", complex)
        """Three rows for each reading, which is the largest of their products with the voltages, in magnitude."""
        self.read_at = [("bus", bus) for bus in self.free_buses]
        self.read_at += [(table, index) for table in BRANCH_TABLES for index in net[table].index]
        self.no_limits = Limits(self, np.full(len(self.read_at), -np.inf), np.full(len(self.read_at), np.inf))

    def _read_schedules(self, ppci: dict) -> None:
        bus, gen = ppci["bus"].copy(), ppci["gen"]
        self.is_slack, self.is_pv = bus[:, BUS_TYPE] == REF, bus[:, BUS_TYPE] == PV
        self.generation, self.q_min, self.q_max = (
            np.bincount(gen[:, GEN_BUS].astype(int), gen[:, column], self.size) / self.sn_mva
            for column in (PG, QMIN, QMAX)
        )
        self.demand = (bus[:, PD] + 1j * bus[:, QD]) / self.sn_mva
        self.slack_weights = bus[:, SL_FAC] if self.distributed_slack else np.zeros(self.size)
        # Three samples give the load's parabola in vm, whichever columns this pandapower keeps it in.
        bus[:, [PD, QD]] = 1.0
        below, zero, above = (_get_Sload(bus, np.full(self.size, vm)) for vm in (-1.0, 0.0, 1.0))
        self.zip_terms = np.array([zero, (above - below) / 2, (above + below) / 2 - zero])

    def _read_branches(self, net: pp.pandapowerNet) -> sparse.csr_matrix:
        """The matrix that turns voltages into the loadings of three terminals of every element."""
        internal = net._ppc["internal"]
        alive = internal["branch_is"]
        row = np.cumsum(alive) - 1
        ends = sparse.vstack([internal["Yf"], internal["Yt"]]).tocsr()
        end_kv = internal["bus"][internal["branch"][:, :2].real.astype(int).T.ravel(), BASE_KV]
        total = sum(len(net[table]) for table in BRANCH_TABLES)
        pick, offset = sparse.lil_matrix((3 * total, ends.shape[0])), 0
        for table in BRANCH_TABLES:
            count = len(net[table])
            for terminal, (block, side, rated_ka) in enumerate(_terminals(net, table) if count else []):
                branch = net._pd2ppc_lookups["branch"][table][0] + block * count + np.arange(count)
                rated = rated_ka.to_numpy(float)
                used = np.flatnonzero(alive[branch] & (rated > 0))
                end = row[branch[used]] + side * alive.sum()
                pick[3 * (offset + used) + terminal, end] = 100 * self.sn_mva / (3**0.5 * end_kv[end] * rated[used])
            offset += count
        self.branch_count = total
        return pick.tocsr() @ ends

    def readings(self, voltage: np.ndarray) -> np.ndarray:
        """For one vector of node voltages, or for rows of them. `read_at` names the element of each column."""
        return np.abs(self.meters @ voltage.T).T.reshape(*voltage.shape[:-1], -1, 3).max(axis=-1)

    def runpp_readings(self, solved: pp.pandapowerNet) -> np.ndarray:
        loadings = [solved[f"res_{table}"].loading_percent.reindex(solved[table].index) for table in BRANCH_TABLES]
        return np.concatenate([solved.res_bus.vm_pu[self.free_buses], *loadings]).astype(float)

    def runpp_start(self, voltage: np.ndarray) -> dict[str, list[float]]:
        """The arguments that make runpp start from these node voltages; it rejects arrays on some nets."""
        at_buses = pd.Series(voltage[self.node], self.node.index).reindex(self.net.bus.index, fill_value=1).to_numpy()
        return {"init_vm_pu": np.abs(at_buses).tolist(), "init_va_degree": np.angle(at_buses, deg=True).tolist()}

    def limits(
        self,
        min_vm_pu: float | None = -np.inf,
        max_vm_pu: float | None = np.inf,
        max_loading_percent: float | str | None = None,
    ) -> Limits:
        """The limits that `trace` documents for these arguments; without arguments, no limit at all."""
        band = self.net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
        low, high = band.min_vm_pu.where(band.min_vm_pu > 0), band.max_vm_pu.where(band.max_vm_pu < 2)
        if low.isna().all() and high.isna().all():
            low, high = low.fillna(0.9), high.fillna(1.1)
        lower = low[self.free_buses].fillna(-np.inf) if min_vm_pu is None else np.full(len(self.free_buses), min_vm_pu)
        upper = high[self.free_buses].fillna(np.inf) if max_vm_pu is None else np.full(len(self.free_buses), max_vm_pu)
        # A held set-point breaks no limit, so a generator's band is widened to take it in.
        set_point = np.where(self.is_pv, np.abs(self.unlimited_voltage), np.nan)[self._free_nodes]
        lower, upper = np.fmin(lower, set_point - RELAXED_VM_PU), np.fmax(upper, set_point + RELAXED_VM_PU)
        if max_loading_percent == "net":
            columns = [self.net[table].reindex(columns=["max_loading_percent"]) for table in BRANCH_TABLES]
            loading = np.concatenate([column.astype(float).fillna(np.inf) for column in columns]).ravel()
        else:
            loading = np.full(self.branch_count, np.inf if max_loading_percent is None else max_loading_percent)
        return Limits(self, np.append(lower, np.full(self.branch_count, -np.inf)), np.append(upper, loading))

    def relaxed(self, limits: Limits, readings: np.ndarray) -> Limits:
        """Move each broken limit just past its reading."""
        is_voltage = np.arange(len(readings)) < len(self.free_buses)
        above = np.where(is_voltage, readings + RELAXED_VM_PU, readings * RELAXED_LOADING_FACTOR)
        return Limits(
            self,
            np.where(readings < limits.lower, readings - RELAXED_VM_PU, limits.lower),
            np.where(readings > limits.upper, above, limits.upper),
        )


def _terminals(net: pp.pandapowerNet, table: str) -> list[tuple[int, int, pd.Series]]:
    """For each terminal of a table's elements: its block of branches, from (0) or to (1) end, and rated kA."""
    rows = net[table]
    if table == "line":
        return [(0, side, rows.max_i_ka * rows.df * rows.parallel) for side in (0, 1)]
    if table == "trafo":
        mva = rows.sn_mva * rows.df * rows.parallel
        return [(0, side, mva / (3**0.5 * rows[f"vn_{name}_kv"])) for side, name in enumerate(("hv", "lv"))]
    return [
        (block, min(block, 1), rows[f"sn_{name}_mva"] / (3**0.5 * rows[f"vn_{name}_kv"]))
        for block, name in enumerate(("hv", "mv", "lv"))
    ]
