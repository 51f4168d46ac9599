"""Turns a pandapower net into a model. Only this module and `faults` call pandapower's private functions."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import auxiliary
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from pandapower_vfb._adapter import checks
from pandapower_vfb._adapter.charging import with_charging_in_branches
from pandapower_vfb._adapter.links import Joint, Links, close_all
from pandapower_vfb._adapter.model import Generators, Model
from pandapower_vfb._adapter.nminus1_cases import Plan
from pandapower_vfb._adapter.three_phase.checks import check_for_three_phases
from pandapower_vfb._adapter.three_phase.expansion import on_three_phases
from pandapower_vfb._adapter.three_phase.need import way_to_one_phase
from pandapower_vfb._adapter.three_phase.network import earthed
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows

UNLIMITED_Q_MVAR = 1e8  # pandapower writes 1e9 for a missing limit
_BRANCH_TABLES = {"line": 1, "trafo": 1, "trafo3w": 3, "impedance": 1}
_OPTIONAL_FLAGS = (
    ("trafo", "tap_dependency_table"),
    ("trafo3w", "tap_dependency_table"),
    ("shunt", "step_dependency_table"),
    ("gen", "reactive_capability_curve"),
    ("sgen", "reactive_capability_curve"),
)


def convert(net: Any, options: dict[str, Any]) -> Model:
    """The model that ``runpp``, or ``runpp_3ph``, would solve with these options."""
    work = _working_copy(net, options)
    try:
        return _build(work, options)
    except InvalidNetwork:
        raise
    except Exception:
        # Reading every number would slow down the usual case, in which all are sound.
        work = _working_copy(net, options)
    try:
        checks.check_numbers(work)
        checks.check_set_points(work)
        if options["voltage_depend_loads"]:
            checks.check_load_shares(work)
        if options["consider_line_temperature"] and len(work.line):
            checks.check_line_temperatures(work)
        return _build(work, options)
    except InvalidNetwork:
        raise
    except Exception as error:
        raise InvalidNetwork(f"pandapower cannot build a model of this net: {error}") from error


def with_links(net: Any, model: Model, joints: Mapping[Joint, list[int]]) -> Model:
    """The same power flow as the net's ``model``, on a grid that can open and close at these joints."""
    if not joints:
        return model
    work = _working_copy(net, model.options)
    close_all(work, joints)
    try:
        model = _build(work, model.options, net, joints)
    except (UserWarning, ValueError) as error:
        raise InvalidNetwork(
            f"pandapower cannot build a model of what the open switches would connect: {error}. Mend that part of the "
            "net, or pass restoration='none'."
        ) from error
    assert model.links is not None
    model = replace(model, links=replace(model.links, closed=model.grid))
    grid = model.switched(Plan(), (), np.ones(len(model.generators.nodes), bool), "no outage").with_supply_traced()
    if model.wiring is None:
        return replace(model, grid=grid)
    grid, is_unearthed = earthed(grid)
    return replace(
        model, grid=grid, wiring=replace(model.wiring, is_unearthed=model.wiring.is_unearthed | is_unearthed)
    )


def _working_copy(net: Any, options: dict[str, Any]) -> Any:
    """A copy of the tables that pandapower writes into while it converts, which is far cheaper than ``deepcopy``."""
    work = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and (len(table) or name == "gen") and not name.startswith(("res_", "_")):
            work[name] = table.copy()
    work["user_pf_options"] = {}
    checks.check_structure(work)
    if options["distributed_slack"]:
        checks.check_slack_weights(work)
    if options["mode"] == "pf_3ph":
        try:
            check_for_three_phases(work, options)
        except (InvalidArgument, InvalidNetwork) as error:
            raise type(error)(f"{error} {way_to_one_phase(net)}") from None
    for name in (*checks.FACTS, *checks.DC_GRID):
        # These are all out of service. pandapower would still expand some of them into rows of other tables.
        if name in work and len(work[name]):
            work[name] = work[name].iloc[:0]
    spell_out_flags(work)
    return work


def spell_out_flags(net: Any) -> None:
    """Write False where pandapower would assume it with a warning, in place. Warning filters are not thread-safe."""
    for name, flag in _OPTIONAL_FLAGS:
        table = net.get(name)
        if not (isinstance(table, pd.DataFrame) and len(table)):
            continue
        if flag in table.columns:
            if table[flag].dtype == object:
                table[flag] = table[flag].to_numpy(bool, na_value=False)
        elif flag == "tap_dependency_table" and not np.any(table.get("tap_dependent_impedance", False)):
            table[flag] = False


def _build(net: Any, options: dict[str, Any], given: Any = None, joints: Mapping[Joint, list[int]] = {}) -> Model:
    """Convert a working copy. The switches of any ``joints`` are closed in ``net``, and untouched in ``given``."""
    gen_count = len(net.gen)
    settings = {name: value for name, value in options.items() if name != "run_control"}
    settings = {"init_va_degree": "flat", "init_vm_pu": "flat", "init": "auto", **settings}
    auxiliary._init_runpp_options(
        net, algorithm="nr", max_iteration=10, tolerance_mva=1e-8, check_connectivity=True, numba=False,
        lightsim2grid=False, **settings,
    )  # fmt: skip
    options = {**options, "calculate_voltage_angles": bool(net._options["calculate_voltage_angles"])}  # resolves "auto"
    is_unbalanced = options["mode"] == "pf_3ph"
    if is_unbalanced:
        net._options.update(mode="pf_3ph", voltage_depend_loads=False)
    auxiliary._add_auxiliary_elements(net)
    lookups = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net._pd2ppc_lookups = {name: np.array([], dtype=np.int64) for name in lookups}
    with np.errstate(all="ignore"):
        ppc, ppci = _pd2ppc(net, 1 if is_unbalanced else None)
        branches = _branches(net, ppci)
        links = Links.of(given, joints, branches, ppci) if joints else None
        linked = ppci if links is None else links.added_to(ppci, ppci)
        grid = _passive_grid(linked, options)
    if links is not None:
        grid = links.in_grid(grid)
        if "switch" in branches:
            labels, rows = branches["switch"]
            branches["switch"] = labels[~labels.isin(links.couplers)], rows[:, ~labels.isin(links.couplers)]
    sn_mva = float(ppci["baseMVA"])
    bus_nodes = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    bus_nodes = np.where(bus_nodes < len(ppci["bus"]), bus_nodes, -1)
    generators = _generators(net, ppci, gen_count, options)
    grid = generators.with_devices(generators.fill(grid, np.ones(len(generators.nodes), bool)))
    numbers = (
        grid.currents.values,
        grid.shunts.values,
        grid.demand,
        grid.generation,
        grid.vm,
        grid.va,
        grid.impedance_share,
    )
    if not all(np.isfinite(array).all() for array in (*numbers, grid.current_share)) or grid.vm.min() <= 0:
        raise ValueError("an admittance, a power or a set-point is not a usable number")
    buses = net.bus.index.copy()
    demand = _demand_by_bus(net, ppc, bus_nodes) - _by_bus(buses, generators.buses, generators.p * sn_mva)
    load = net.load
    load_mw = np.nan_to_num(load["p_mw"].to_numpy(float) * load["scaling"].to_numpy(float)) * checks.in_service(load)
    model = Model(
        grid, generators, options, sn_mva, buses, bus_nodes, demand, _by_bus(buses, load["bus"].to_numpy(), load_mw),
        linked["bus"][:, idx_bus.BASE_KV].copy(), branches, links=links,
    )  # fmt: skip
    if is_unbalanced:
        return on_three_phases(net, model, _zero_sequence(net, model, ppci))
    return with_charging_in_branches(model, net)


def _zero_sequence(net: Any, model: Model, positive: dict) -> Grid:
    """The zero-sequence grid, which has the nodes and branches of the ``positive`` sequence."""
    with np.errstate(all="ignore"):
        ppci = _pd2ppc(net, 0)[1]
        grid = _passive_grid(ppci if model.links is None else model.links.added_to(ppci, positive), model.options)
    if not (np.isfinite(grid.currents.values).all() and np.isfinite(grid.shunts.values).all()):
        raise ValueError("a zero-sequence admittance is not a usable number")
    return grid


def _passive_grid(ppci: dict, options: dict[str, Any]) -> Grid:
    bus, branch, gen, sn_mva = ppci["bus"], ppci["branch"], ppci["gen"], ppci["baseMVA"]
    size = len(bus)
    ytt, yff, yft, ytf = branch_vectors(branch, len(branch))

    def pair(active: str, reactive: str) -> np.ndarray:
        return bus[:, getattr(idx_bus, active)] + 1j * bus[:, getattr(idx_bus, reactive)]

    vm = np.full(size, gen[:, idx_gen.VG].mean())
    vm[gen[:, idx_gen.GEN_BUS].astype(int)] = gen[:, idx_gen.VG]
    is_distributed, unset = options["distributed_slack"], np.zeros(size, bool)
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.intp).T.copy()
    taps, shift = branch[:, idx_brch.TAP].real, np.exp(1j * np.radians(branch[:, idx_brch.SHIFT].real))
    return Grid(
        ends=ends,
        currents=SparseRows(np.tile(ends, 2), np.block([[yff, ytf], [yft, ytt]])),
        # Series capacitors, and some windings of three-winding transformers, have a negative reactance.
        susceptance=np.where((yft / shift).imag < 0, -1, 1) * np.abs(yft),
        ratio=np.where(taps != 0, taps, 1.0) * shift,
        shunts=SparseRows.diagonal(pair("GS", "BS") / sn_mva),
        demand=pair("PD", "QD") / sn_mva,
        current_share=pair("CID_P", "CID_Q"),
        impedance_share=pair("CZD_P", "CZD_Q"),
        generation=np.zeros(size, complex),
        is_slack=unset,
        is_reference=unset,
        is_controlled=unset,
        is_dead=unset,
        vm=vm,
        va=np.radians(bus[:, idx_bus.VA]),
        min_q=np.full(size, -np.inf),
        max_q=np.full(size, np.inf),
        slack_weight=bus[:, idx_bus.SL_FAC] * is_distributed,
    )


def _generators(net: Any, ppci: dict, gen_count: int, options: dict[str, Any]) -> Generators:
    parts = []
    for element in net._gen_order:
        table = net[element]
        elements, indices = np.full(len(table), element, object), table.index.to_numpy().copy()
        is_slack = table["slack"].to_numpy(bool) if element == "gen" else elements == "ext_grid"
        if element == "gen":
            # Each dcline has added a gen at either end.
            elements[gen_count:], indices[gen_count:] = "dcline", np.repeat(net.dcline.index, 2)
        columns = elements, indices, table["bus"].to_numpy(np.int64), is_slack
        parts.append([column[net._is_elements[element]] for column in columns])
    elements, indices, buses, is_slack = (
        np.concatenate(column)[ppci["internal"]["gen_is"]] for column in zip(*parts, strict=True)
    )
    gen, sn_mva = ppci["gen"], ppci["baseMVA"]
    low, high = gen[:, idx_gen.QMIN], gen[:, idx_gen.QMAX]
    is_limited = ~is_slack & bool(options["enforce_q_lims"])
    if (is_reversed := is_limited & (low > high)).any():
        row = int(is_reversed.argmax())
        problem = f"its least reactive power, {low[row]:g} Mvar, is above its greatest, {high[row]:g} Mvar. Swap them."
        checks.refuse(elements[row], indices[row], problem)
    weights = gen[:, idx_gen.SL_FAC] / gen[:, idx_gen.SL_FAC].sum() if options["distributed_slack"] else 0.0 * is_slack
    return Generators(
        elements=elements,
        indices=indices,
        buses=buses,
        nodes=gen[:, idx_gen.GEN_BUS].astype(np.intp),
        p=gen[:, idx_gen.PG] / sn_mva,
        min_q=np.where(is_limited & (low > -UNLIMITED_Q_MVAR), low / sn_mva, -np.inf),
        max_q=np.where(is_limited & (high < UNLIMITED_Q_MVAR), high / sn_mva, np.inf),
        slack_weight=weights,
        is_slack=is_slack,
    )


def _demand_by_bus(net: Any, ppc: dict, bus_nodes: np.ndarray) -> np.ndarray:
    if np.bincount(bus_nodes[bus_nodes >= 0]).max() == 1:
        return np.where(bus_nodes >= 0, ppc["bus"][bus_nodes, idx_bus.PD] + 1j * ppc["bus"][bus_nodes, idx_bus.QD], 0)
    # Let pandapower add the elements up again, as if no buses were fused.
    lookup = net._pd2ppc_lookups["bus"].copy()
    lookup[net.bus.index] = np.arange(len(net.bus))
    net._pd2ppc_lookups["bus"] = lookup
    net._options["voltage_depend_loads"] = False
    sums = np.zeros((len(net.bus), ppc["bus"].shape[1]))
    _calc_pq_elements_and_add_on_ppc(net, {**ppc, "bus": sums})
    return sums[:, idx_bus.PD] + 1j * sums[:, idx_bus.QD]


def _by_bus(buses: pd.Index, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(buses.get_indexer(labels), values, len(buses))


def _branches(net: Any, ppci: dict) -> dict[str, tuple[pd.Index, np.ndarray]]:
    is_live = ppci["internal"]["branch_is"]
    rows = np.where(is_live, np.cumsum(is_live) - 1, -1)
    ranges = net._pd2ppc_lookups["branch"]
    branches = {
        name: (net[name].index.copy(), rows[slice(*ranges[name])].reshape(windings, -1))
        for name, windings in _BRANCH_TABLES.items()
        if name in ranges
    }
    if "switch" in ranges:  # those between two buses that have an impedance
        branches["switch"] = net.switch.index[net._impedance_bb_switches], rows[None, slice(*ranges["switch"])]
    return branches
