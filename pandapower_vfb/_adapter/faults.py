"""Three-phase faults at every bus, in the network that pandapower's ``calc_sc`` builds after IEC 60909.

``calc_sc`` gives the current at a fault f as |c / Z_ff| + |sum_i Z_fi I_i / Z_ff|. The first term comes from the
machines and the external grids. The second comes from the converters, whose currents I_i are in proportion to their
ratings. So one factorization of Y tells what a converter of any size, at any bus, adds to every fault.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import auxiliary
from pandapower.pypower.idx_bus import BASE_KV
from pandapower.pypower.idx_bus_sc import C_MAX, C_MIN, K_SG, V_G
from pandapower.pypower.makeYbus import makeYbus
from pandapower.shortcircuit import calc_sc
from pandapower.shortcircuit.ppc_conversion import _create_k_updated_ppci, _init_ppc
from scipy.sparse.linalg import splu

from pandapower_vfb._adapter.checks import in_service, refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.convert import spell_out_flags
from pandapower_vfb._errors import InvalidNetwork

COLUMNS_AT_ONCE = 256
WITHOUT_FAULT_CURRENT = ("load", "storage", "shunt", "asymmetric_load", "asymmetric_sgen")
_MAY_BE_ZERO = ("rx", "rx_min", "rx_max", "rdss_ohm", "k", "cos_phi")


def without_time_series(net: Any) -> Any:
    """A shallow copy that is small enough to send to a worker."""
    work = copy.copy(net)
    work["controller"], work["_ppc"] = net.controller.iloc[:0], None
    work.pop("profiles", None)
    return work


def with_own_tables(net: Any) -> Any:
    """A copy for `Faults` to write into."""
    work = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and (len(table) or name == "gen") and not name.startswith(("res_", "_")):
            work[name] = own = table.copy()
            own.index = table.index.copy(deep=True)  # pandas' look-ups in a shared one are not safe in threads
        elif name.startswith("_") and isinstance(table, dict):
            work[name] = dict(table)
    return work


def by_calc_sc(net: Any, case: str, bus: int) -> pd.Series:
    """pandapower's own row of ``res_bus_sc``. The net is left as it is."""
    calc_sc(work := copy.deepcopy(net), bus=bus, case=case)
    return work.res_bus_sc.loc[bus]


def check_fault_data(net: Any, case: str, option: str) -> None:
    """Name the first cell that ``calc_sc`` needs for the ``case`` "min" or "max", and that has no usable number."""
    for name, is_used, columns in _needs(net, case):
        for own in columns:
            values, may_be_zero = column(net, name, own), own in _MAY_BE_ZERO
            is_sound = np.isfinite(values) & (values >= 0 if may_be_zero else values > 0)
            if len(rows := np.flatnonzero(is_used & in_service(net[name]) & ~is_sound)):
                found = "is missing" if np.isnan(values[rows[0]]) else f"is {values[rows[0]]:g}"
                others = f", as in {len(rows) - 1} more" * (len(rows) > 1)
                wanted = "a number that is not negative" if may_be_zero else "a positive number"
                refuse(name, net[name].index[rows[0]], f"{own} {found}{others}. {option} needs {wanted} there.")
    if case == "max" and "current_angle_degree" in net.sgen:
        raise InvalidNetwork(
            f"net.sgen has the column current_angle_degree, and a new plant has no such angle. Drop it for {option}."
        )


def _needs(net: Any, case: str) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    """A table, which of its rows count, and their columns."""
    kinds = net.sgen.get("generator_type", pd.Series(index=net.sgen.index, dtype=object))
    yield "ext_grid", True, (f"s_sc_{case}_mva", f"rx_{case}")
    yield "gen", True, ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi")
    yield "sgen", kinds.isin(["async"]).to_numpy(), ("sn_mva", "lrc_pu", "rx")
    yield "sgen", kinds.isin(["async_doubly_fed"]).to_numpy(), ("kappa", "max_ik_ka", "rx")
    if case == "min":
        yield "line", True, ("endtemp_degree",)
    else:
        yield "sgen", _is_converter(net), ("sn_mva", "k")
        yield "motor", True, ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx", "pn_mech_mw")


def _is_converter(net: Any) -> np.ndarray:
    """For each sgen, whether it is a converter. A gap counts as True, which is the default of ``create_sgen``."""
    return column(net, "sgen", "current_source") != 0


class _Impedances(NamedTuple):
    """Z = Y⁻¹ as it holds for faults at some nodes. A fault inside a power station unit has a Y of its own."""

    faults: np.ndarray
    factors: Any
    diagonal: np.ndarray

    @classmethod
    def of(cls, ppci: dict, faults: np.ndarray) -> _Impedances:
        admittances = makeYbus(ppci["baseMVA"], ppci["bus"], ppci["branch"])[0].tocsc()
        if not np.isfinite(admittances.data).all():
            raise ValueError("an element has no short-circuit impedance")
        factors, size = splu(admittances), admittances.shape[0]
        diagonal = np.empty(size, complex)
        for first in range(0, size, COLUMNS_AT_ONCE):
            count = min(COLUMNS_AT_ONCE, size - first)
            diagonal[first : first + count] = factors.solve(np.eye(size, count, -first, complex)).diagonal(-first)
        return cls(faults, factors, diagonal)


class Faults:
    """Fault levels in the ``case`` "min" or "max". Arrays follow ``net.bus``, and have NaN where there is no source."""

    def __init__(self, net: Any, case: str) -> None:
        """Factor the short-circuit network. This writes into the net, which must come from `with_own_tables`."""
        try:
            ppci = _short_circuit_network(net, case)
            buses = ppci["bus"]
            outside, corrected, stations = _create_k_updated_ppci(net, ppci, np.arange(len(buses)))
            self._parts = [_Impedances.of(corrected, outside)]
            self._parts += [_Impedances.of(own, np.array([node])) for node, own in stations.items()]
        except Exception as error:
            raise InvalidNetwork(f"pandapower's calc_sc cannot build a model of this net: {error}") from error
        nodes = net._pd2ppc_lookups["bus"][net.bus.index]
        self._nodes = np.where((nodes >= 0) & (nodes < len(buses)) & in_service(net.bus), nodes, -1)
        self._ka_per_mva = 1 / (3**0.5 * buses[:, BASE_KV])
        power = ppci["baseMVA"] * buses[:, C_MAX if case == "max" else C_MIN]
        power *= np.where(np.isnan(buses[:, K_SG]), 1.0, buses[:, V_G] / buses[:, BASE_KV])
        for part in self._parts:
            power[part.faults] /= np.abs(part.diagonal[part.faults])
        self.machines_mva = self._by_bus(power)
        """The short-circuit power by bus in MVA, without the converters, which the minimum case leaves out."""
        self.machines_ka = self._by_bus(power * self._ka_per_mva)
        rows = in_service(net.sgen) & _is_converter(net)
        feeds = (column(net, "sgen", "sn_mva") * column(net, "sgen", "k"))[rows]
        self.existing_mva = np.bincount(net.bus.index.get_indexer(net.sgen["bus"][rows]), feeds, len(net.bus))
        """What the net's converters feed: k times their rating."""

    def converters_ka(self, feeds_mva: np.ndarray) -> np.ndarray:
        """The phasor in kA that converters add to a fault at each bus, for each row of their MVA by bus."""
        is_live = self._nodes >= 0
        feeds = np.zeros((len(self._ka_per_mva), len(feeds_mva)))
        np.add.at(feeds, self._nodes[is_live], feeds_mva.T[is_live])
        currents = np.empty(feeds.shape, complex)
        for faults, factors, diagonal in self._parts:
            voltages = factors.solve(feeds * np.exp(-1j * np.angle(diagonal))[:, None])
            currents[faults] = voltages[faults] / diagonal[faults, None]
        return self._by_bus(currents.T * self._ka_per_mva)

    def _by_bus(self, by_node: np.ndarray) -> np.ndarray:
        return np.where(self._nodes < 0, np.nan, by_node[..., self._nodes])


def _short_circuit_network(net: Any, case: str) -> dict:
    """The first half of ``calc_sc``, with its defaults."""
    spell_out_flags(net)
    if len(net.trafo):  # pandapower would fill its gaps with a warning
        net.trafo["power_station_unit"] = column(net, "trafo", "power_station_unit") == 1
    net["_options"] = {}
    auxiliary._add_ppc_options(
        net, calculate_voltage_angles=False, trafo_model="pi", check_connectivity=True, mode="sc", switch_rx_ratio=2,
        init_vm_pu="flat", init_va_degree="flat", enforce_q_lims=False, enforce_p_lims=False, recycle=None,
    )  # fmt: skip
    auxiliary._add_sc_options(
        net, fault="3ph", case=case, lv_tol_percent=10, tk_s=1.0, topology="auto", r_fault_ohm=0.0, x_fault_ohm=0.0,
        kappa=False, ip=False, ith=False, branch_results=False, kappa_method="C", return_all_currents=False,
        inverse_y=False, use_pre_fault_voltage=False,
    )  # fmt: skip
    return _init_ppc(net)[1]
