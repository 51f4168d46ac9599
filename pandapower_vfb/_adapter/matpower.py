"""The net that means what a MATPOWER case means to ``runpf``. Elements are numbered as by pandapower's ``from_mpc``.

That converter is not used, because it moves taps to the other side, makes charging inductive, drops some ratings
and statuses, and lets only one generator of a bus hold its voltage.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.charging import create_charging
from pandapower_vfb._adapter.empty_net import empty_net
from pandapower_vfb._adapter.ratings import NO_RATING
from pandapower_vfb._errors import InvalidNetwork

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
# Cases in per unit often give 0 kV, which makes no impedance in ohms. Any other voltage gives the same results.
_NOMINAL_KV = 100.0
_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}


def net_of_case(
    base_mva: float, bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, dcline: pd.DataFrame
) -> Any:
    """The net of a case's tables, whose columns have MATPOWER's names. A bus's label is one below its number."""
    net = empty_net(sn_mva=base_mva)
    # RATE_A is a power, and a branch is a pi circuit.
    net.user_pf_options.update(line_loading="power", trafo_loading="power", trafo_model="pi")
    bus = bus.set_axis(_labels(bus["BUS_I"]))
    _add_buses(net, bus)
    _add_generators(net, bus, gen.assign(bus=_labels(gen["GEN_BUS"])))
    _add_branches(net, branch)
    _add_dclines(net, dcline)
    return net


def rows_by_number(net: Any) -> dict[str, dict[int, tuple[str, int]]]:
    """For each MATPOWER table, the net's table and label by the row's number, which the elements' names keep."""
    found: dict[str, dict[int, tuple[str, int]]] = {"bus": {}, "gen": {}, "branch": {}}
    for table in ("line", "trafo", "gen", "sgen", "ext_grid"):
        for label, name in net[table]["name"].items():
            if match := re.fullmatch(r"MATPOWER (gen|branch) (\d+)", str(name)):
                found[match[1]][int(match[2])] = table, int(label)
    found["bus"] = {number: ("bus", label) for number, label in enumerate(net.bus.index.tolist(), 1)}
    return found


def _names(table: str, rows: pd.DataFrame) -> list[str]:
    return [f"MATPOWER {table} {row + 1}" for row in rows.index]


def _labels(numbers: pd.Series) -> np.ndarray:
    return numbers.to_numpy(np.int64) - 1


def _arrays(table: pd.DataFrame, **columns: str) -> dict[str, np.ndarray]:
    """A table's columns as arrays, since pandapower would align a Series by its index. No limit becomes NaN."""
    return {name: table[column].replace([np.inf, -np.inf], np.nan).to_numpy() for name, column in columns.items()}


def _add_buses(net: Any, bus: pd.DataFrame) -> None:
    pp.create_buses(
        net,
        len(bus),
        vn_kv=bus["BASE_KV"].replace(0, _NOMINAL_KV).to_numpy(),
        index=bus.index.to_numpy(),
        name=[f"MATPOWER bus {label + 1}" for label in bus.index],  # so that every result shows the file's numbers
        in_service=(bus["BUS_TYPE"] != _ISOLATED).to_numpy(),
        **_arrays(bus, zone="ZONE", min_vm_pu="VMIN", max_vm_pu="VMAX"),
    )
    if len(rows := bus[(bus["PD"] > 0) | ((bus["PD"] == 0) & (bus["QD"] != 0))]):
        pp.create_loads(net, rows.index, controllable=False, **_arrays(rows, p_mw="PD", q_mvar="QD"))
    if len(rows := 0.0 - bus[bus["PD"] < 0]):
        pp.create_sgens(net, rows.index, controllable=False, **_arrays(rows, p_mw="PD", q_mvar="QD"))
    if len(rows := bus[(bus["GS"] != 0) | (bus["BS"] != 0)]):
        vn_kv = net.bus.loc[rows.index, "vn_kv"].to_numpy()
        pp.create_shunts(net, rows.index, q_mvar=0.0 - rows["BS"].to_numpy(), p_mw=rows["GS"].to_numpy(), vn_kv=vn_kv)


def _bus_types(bus: pd.DataFrame, running: pd.DataFrame) -> pd.Series:
    """The bus types. If no reference bus has a generator in service, the first PV bus with one is the reference."""
    types, is_fed = bus["BUS_TYPE"].copy(), bus.index.isin(running["bus"])
    if not (is_fed & (types == _REFERENCE)).any():
        if not (candidates := is_fed & (types == _PV)).any():
            raise InvalidNetwork("it has no generator in service at a reference bus (type 3) or a PV bus (type 2)")
        types[types == _REFERENCE] = _PQ
        types[candidates.idxmax()] = _REFERENCE
    return types


def _add_generators(net: Any, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    """Add the generators. MBASE is left out: it is a per-unit base, and as ``sn_mva`` it would be a rating."""
    gen = gen.assign(is_on=gen["GEN_STATUS"] > 0)
    running = gen[gen["is_on"]]
    set_points = running.groupby("bus")["VG"].last()  # as in MATPOWER, the last one in service counts
    gen = gen.assign(type=gen["bus"].map(_bus_types(bus, running)), VG=gen["bus"].map(set_points).fillna(gen["VG"]))
    if len(rows := gen[gen["type"] == _PV]):
        columns = _arrays(rows, p_mw="PG", vm_pu="VG", **_LIMITS) | {"name": _names("gen", rows)}
        pp.create_gens(net, rows["bus"].to_numpy(), in_service=rows["is_on"].to_numpy(), controllable=True, **columns)
    others = gen[gen["type"].isin([_PQ, _REFERENCE])].sort_values("is_on", ascending=False, kind="stable")
    is_slack = (others["type"] == _REFERENCE) & ~others["bus"].duplicated()
    for (_, row), own in zip(others[is_slack].iterrows(), _names("gen", others[is_slack]), strict=True):
        limits = {name: row[column] for name, column in _LIMITS.items() if np.isfinite(row[column])}
        pp.create_ext_grid(net, row["bus"], row["VG"], bus.at[row["bus"], "VA"], own, in_service=row["is_on"], **limits)
    if len(rows := others[~is_slack]):
        columns = _arrays(rows, p_mw="PG", q_mvar="QG", **_LIMITS) | {"name": _names("gen", rows)}
        pp.create_sgens(net, rows["bus"].to_numpy(), in_service=rows["is_on"].to_numpy(), controllable=True, **columns)


def _add_branches(net: Any, branch: pd.DataFrame) -> None:
    start, end = (net.bus.loc[_labels(branch[column])] for column in ("F_BUS", "T_BUS"))
    branch = branch.assign(
        start=start.index,
        end=end.index,
        start_kv=start["vn_kv"].to_numpy(),
        end_kv=end["vn_kv"].to_numpy(),
        TAP=branch["TAP"].replace(0, 1.0),
        RATE_A=branch["RATE_A"].where((branch["RATE_A"] > 0) & np.isfinite(branch["RATE_A"])),
        # An isolated bus takes its branches along. pandapower would leave a line charged from its other end.
        is_on=(branch["BR_STATUS"] != 0) & start["in_service"].to_numpy() & end["in_service"].to_numpy(),
    )
    if (is_void := branch["is_on"] & (branch["BR_R"] == 0) & (branch["BR_X"] == 0)).any():
        raise InvalidNetwork(f"row {is_void.argmax() + 1} of its branch table has neither resistance nor reactance")
    if (branch["is_on"] & (branch["BR_X"] == 0)).any():
        net.user_pf_options["init"] = "flat"  # runpp's usual start, a DC power flow, divides by the reactance
    is_line = (branch["start_kv"] == branch["end_kv"]) & (branch["TAP"] == 1) & (branch["SHIFT"] == 0)
    if is_line.any():
        _add_lines(net, branch[is_line])
    if not is_line.all():
        _add_transformers(net, branch[~is_line])


def _add_lines(net: Any, branch: pd.DataFrame) -> None:
    vn_kv = branch["start_kv"].to_numpy()
    ohms = vn_kv**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        branch["start"].to_numpy(),
        branch["end"].to_numpy(),
        length_km=1.0,
        r_ohm_per_km=branch["BR_R"].to_numpy() * ohms,
        x_ohm_per_km=branch["BR_X"].to_numpy() * ohms,
        c_nf_per_km=branch["BR_B"].to_numpy() / ohms / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=(branch["RATE_A"] / (np.sqrt(3) * vn_kv)).fillna(NO_RATING).to_numpy(),
        name=_names("branch", branch),
        type="ol",
        max_loading_percent=100.0,
        in_service=branch["is_on"].to_numpy(),
    )


def _add_transformers(net: Any, branch: pd.DataFrame) -> None:
    """Add the transformers.

    MATPOWER's tap is at the start of a branch, and ours at the high-voltage side. So a step-up is turned round.
    """
    is_up, tap = (branch["start_kv"] < branch["end_kv"]).to_numpy(), branch["TAP"].to_numpy()
    referred = np.where(is_up, tap**2, 1.0)
    r, x, b = (branch[name].to_numpy() * referred**power for name, power in (("BR_R", 1), ("BR_X", 1), ("BR_B", -1)))
    tap = np.where(is_up, 1 / tap, tap)
    hv_buses, lv_buses = np.where(is_up, branch[["end", "start"]].T, branch[["start", "end"]].T)
    sn_mva = branch["RATE_A"].fillna(NO_RATING).to_numpy()
    percent = 100 * sn_mva / net.sn_mva
    labels = pp.create_transformers_from_parameters(
        net,
        hv_buses,
        lv_buses,
        sn_mva=sn_mva,
        vn_hv_kv=net.bus.loc[hv_buses, "vn_kv"].to_numpy(),
        vn_lv_kv=net.bus.loc[lv_buses, "vn_kv"].to_numpy(),
        vkr_percent=r * percent,
        vk_percent=np.where(x < 0, -1, 1) * np.hypot(r, x) * percent,
        pfe_kw=0.0,
        i0_percent=np.where(b < 0, -b, 0.0) * 100 * net.sn_mva / sn_mva,
        shift_degree=np.where(is_up, 0.0 - branch["SHIFT"], branch["SHIFT"]),
        name=_names("branch", branch),
        tap_side="hv",
        tap_neutral=0,
        tap_pos=np.sign(tap - 1),
        tap_step_percent=100 * np.abs(tap - 1),
        tap_changer_type=np.where(tap != 1, "Ratio", None),  # type: ignore[call-overload]
        max_loading_percent=100.0,
        in_service=branch["is_on"].to_numpy(),
    )
    if (is_charged := b > 0).any():
        half_mvar = b[is_charged] * net.sn_mva / 2
        create_charging(net, np.asarray(labels)[is_charged], half_mvar / tap[is_charged] ** 2, half_mvar)


def _add_dclines(net: Any, dcline: pd.DataFrame) -> None:
    """Add the DC lines.

    ``runpf`` leaves them out unless ``toggle_dcline`` was called, which a case file does not say.
    """
    for row in dcline.replace([np.inf, -np.inf], np.nan).itertuples():
        pp.create_dcline(
            net, int(row.F_BUS) - 1, int(row.T_BUS) - 1, row.PF, 100 * row.LOSS1, row.LOSS0, row.VF, row.VT,
            max_p_mw=row.PMAX, min_q_from_mvar=row.QMINF, max_q_from_mvar=row.QMAXF, min_q_to_mvar=row.QMINT,
            max_q_to_mvar=row.QMAXT, in_service=False,
        )  # fmt: skip
    if len(running := dcline[dcline["BR_STATUS"] > 0]):
        net["vfb_caveats"] = [
            f"The case's dclines ({len(running)} in service, carrying {running['PF'].abs().sum():g} MW) were read as "
            "out of service, as MATPOWER's runpf leaves them out."
        ]
