"""The networks of the paper, labelled with its bus numbers."""

from __future__ import annotations

import json
from importlib import resources
from numbers import Integral

import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.empty_net import empty_net
from pandapower_vfb._errors import InvalidArgument

__all__ = ["ieee", "three_bus"]

_IEEE_SIZES = (9, 14, 30, 57, 118, 300)
# The cases are given in per unit, so the rated voltage is arbitrary.
_VN_KV = 100.0


def three_bus(p2_mw: float = 0.0, p3_mw: float = 0.0, q3_mvar: float = 2.0) -> pp.pandapowerNet:
    """Return the paper's triangle of three lossless lines, each of 1 p.u. reactance on 100 MVA.

    Bus 1 is the slack and bus 2 a generator, both at 1 p.u. Bus 3 is a load bus. The voltage band is 0.9 to 1.1 p.u.

    Args:
        p2_mw: Active power injected at bus 2, in MW.
        p3_mw: Active power injected at bus 3, in MW.
        q3_mvar: Reactive power injected at bus 3, in Mvar.

    Example:
        >>> net = three_bus(p3_mw=-20)
        >>> net.load.p_mw.tolist()
        [20.0]
    """
    net = empty_net(name="three_bus", sn_mva=100.0)
    pp.create_buses(net, 3, _VN_KV, index=[1, 2, 3], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines_from_parameters(
        net,
        from_buses=[1, 1, 2],
        to_buses=[2, 3, 3],
        length_km=1.0,
        r_ohm_per_km=0.0,
        x_ohm_per_km=_VN_KV**2 / net.sn_mva,
        c_nf_per_km=0.0,
        max_i_ka=10.0,
    )
    pp.create_ext_grid(net, bus=1, vm_pu=1.0)
    pp.create_gen(net, bus=2, p_mw=p2_mw, vm_pu=1.0)
    # Subtracting from zero keeps "-0.0" out of the table.
    pp.create_load(net, bus=3, p_mw=0.0 - p3_mw, q_mvar=0.0 - q3_mvar)
    return net


def ieee(n: int) -> pp.pandapowerNet:
    """Return the IEEE test case with ``n`` buses, indexed by its own bus numbers.

    The admittances are exactly those of PYPOWER's cases, which is not so for pandapower's ``case57``, ``case118`` and
    ``case300``. Every branch is an ``impedance`` in per unit on 100 MVA, and so has no loading limit. Every bus is
    rated 100 kV and has one load, if only of 0 MW. The slack's angle is 0 degrees.

    Args:
        n: 9, 14, 30, 57, 118 or 300.

    Raises:
        InvalidArgument: If there is no case of that size.

    Example:
        >>> ieee(14).gen.bus.tolist()
        [2, 3, 6, 8]
    """
    if not isinstance(n, Integral) or n not in _IEEE_SIZES:
        raise InvalidArgument(f"n must be one of {', '.join(map(str, _IEEE_SIZES))}, not {n!r}")
    case = json.loads((resources.files(__name__) / "data" / f"ieee{n}.json").read_text(encoding="utf-8"))
    net = empty_net(name=f"ieee{n}", sn_mva=float(case["sn_mva"]))
    _add_buses(net, pd.DataFrame(case["bus"]))
    _add_generators(net, pd.DataFrame(case["gen"]), case["slack_bus"])
    _add_branches(net, pd.DataFrame(case["branch"]))
    return net


def _floats(table: pd.DataFrame, *columns: str) -> dict:
    """Columns as keyword arguments; plain arrays, because pandapower would align a Series by its index."""
    return {column: table[column].to_numpy(float) for column in columns}


def _add_buses(net: pp.pandapowerNet, buses: pd.DataFrame) -> None:
    labels = buses.bus.to_numpy()
    pp.create_buses(net, len(labels), _VN_KV, index=labels, **_floats(buses, "min_vm_pu", "max_vm_pu"))
    pp.create_loads(net, labels, **_floats(buses, "p_mw", "q_mvar"))
    shunts = buses[(buses.gs_mw != 0) | (buses.bs_mvar != 0)]
    if len(shunts):
        pp.create_shunts(
            net,
            shunts.bus.to_numpy(),
            q_mvar=0.0 - shunts.bs_mvar.to_numpy(float),
            p_mw=shunts.gs_mw.to_numpy(float),
            vn_kv=_VN_KV,
        )


def _add_generators(net: pp.pandapowerNet, generators: pd.DataFrame, slack_bus: int) -> None:
    is_slack = generators.bus == slack_bus
    pp.create_ext_grid(net, slack_bus, vm_pu=float(generators.vm_pu[is_slack].item()))
    others = generators[~is_slack]
    pp.create_gens(net, others.bus.to_numpy(), **_floats(others, "p_mw", "vm_pu", "min_q_mvar", "max_q_mvar"))


def _add_branches(net: pp.pandapowerNet, branches: pd.DataFrame) -> None:
    """Add each branch as the pi circuit that has the admittance matrix of a line behind an ideal tap."""
    ratio = branches.ratio.to_numpy(float)
    series = ratio * (branches.r_pu + 1j * branches.x_pu).to_numpy()
    diagonal_to = ratio / series + 0.5j * branches.b_pu.to_numpy(float)
    shunt_from, shunt_to = diagonal_to / ratio**2 - 1 / series, diagonal_to - 1 / series
    pp.create_impedances(
        net,
        branches.from_bus.to_numpy(),
        branches.to_bus.to_numpy(),
        rft_pu=series.real,
        xft_pu=series.imag,
        sn_mva=net.sn_mva,
        gf_pu=shunt_from.real,
        bf_pu=shunt_from.imag,
        gt_pu=shunt_to.real,
        bt_pu=shunt_to.imag,
    )
