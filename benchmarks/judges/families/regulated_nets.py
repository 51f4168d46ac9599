"""`trace_axes` with acting controllers and FACTS elements, on random grids with one or two substations."""

from __future__ import annotations

import copy
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import DERBasics, PQVAreas, QModels
from pandapower.control.controller.station_control import BinarySearchControl

from judges.cases import Case
from judges.control_loop import TIGHT_MW, TIGHT_PU, LoopJudge, Mover
from judges.tracing import pick
from pandapower_vfb import Axis

CASES = 28
PAIRS = 1
HV, BUSBAR, FIRST_END, SECOND_END = 1, 2, 4, 6
STEPS = 2


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 11])
    net, parts = random_net(rng)
    options = _options(net, rng)
    movers = _movers(net, rng, options)
    axes = {name: _axis(mover) for name, mover in zip("xy", movers, strict=True)}
    judge = partial(LoopJudge(net, movers, options, is_quick=True).judge, pairs=PAIRS, seed=number)
    return Case(" + ".join(parts), net, "trace_axes", {**axes, **options, "controllers": "acting"}, judge)


def random_net(rng: np.random.Generator) -> tuple[pp.pandapowerNet, list[str]]:
    """Two 20 kV feeders with an sgen on each, and the names of what regulates."""
    net = copy.deepcopy(_empty_net())
    pp.create_buses(net, 7, [110, 110, *[20] * 5])
    pp.create_ext_grid(net, 0, rng.uniform(0.99, 1.03))
    for start, end in ((0, HV), (BUSBAR, 3), (3, FIRST_END), (BUSBAR, 5), (5, SECOND_END)):
        _line(net, rng, start, end, 6 if start else 40)
    p_mw = rng.uniform(0.3, 2, 4)
    shares = {"const_z_p_percent": 50.0} if rng.random() < 0.15 else {}
    pp.create_loads(net, [3, FIRST_END, 5, SECOND_END], p_mw, p_mw * rng.uniform(0, 0.4, 4), **shares)
    p_mw = rng.uniform(0.5, 2.5, 2)
    pp.create_sgens(net, [FIRST_END, 5], p_mw, sn_mva=p_mw * rng.uniform(1.05, 1.6, 2), scaling=[1.0, 0.8])
    parts = [_substation(net, rng, BUSBAR)]
    if rng.random() < 0.25:
        _line(net, rng, SECOND_END, busbar := pp.create_bus(net, 20), 8)
        parts.append("meshed " + _substation(net, rng, busbar))
    elif rng.random() < 0.3:
        _line(net, rng, FIRST_END, SECOND_END, 6)
    for _ in range(pick(rng, [0, 0, 0, 1, 2])):
        parts.append(_village(net, rng))
    for kinds in (_UNITS, _COMPENSATORS):
        if kind := pick(rng, kinds):
            kind(net, rng)
            parts.append(kind.__name__.strip("_"))
    return net, parts


def _line(net: pp.pandapowerNet, rng: np.random.Generator, start: int, end: int, km: float) -> None:
    ohms = rng.uniform(0.1, 0.3), rng.uniform(0.15, 0.35)
    pp.create_line_from_parameters(net, start, end, km * rng.uniform(0.5, 1.3), *ohms, 50, rng.uniform(0.3, 0.5))


def _taps(rng: np.random.Generator) -> dict[str, Any]:
    steps, percent = int(rng.integers(2, 10)), pick(rng, [1.0, 1.25, 1.5])
    ends = {"tap_min": -steps, "tap_neutral": 0, "tap_max": steps, "tap_pos": int(rng.integers(-1, 2))}
    return {**ends, "tap_side": pick(rng, ["hv", "hv", "lv"]), "tap_step_percent": percent, "tap_changer_type": "Ratio"}


def _regulate(net: pp.pandapowerNet, rng: np.random.Generator, rows: Any, **where: str) -> str:
    kind, vm_pu = pick(rng, ["band", "band", "tap", "tap", "fixed tap"]), rng.uniform(1.0, 1.025)
    if kind == "band":
        half = rng.uniform(0.011, 0.016)
        control.DiscreteTapControl(net, rows, vm_pu - half, vm_pu + half, **where)
    elif kind == "tap":
        control.ContinuousTapControl(net, rows, vm_pu, tol=TIGHT_PU, **where)
    return kind


def _substation(net: pp.pandapowerNet, rng: np.random.Generator, busbar: int) -> str:
    taps, kind = _taps(rng), pick(rng, ["one", "one", "parallel", "three-winding"])
    if kind == "three-winding":
        pp.create_load(net, low := pp.create_bus(net, 10), 1, 0.3)
        taps |= {"tap_side": pick(rng, ["hv", "mv"]), "tap_step_degree": 0.0}
        ratings = 110, 20, 10, 25, 25, 10, 14, 6, 10, 0.4, 0.3, 0.3, 14, 0.2
        row = pp.create_transformer3w_from_parameters(net, HV, busbar, low, *ratings, **taps)
        return f"{kind} {_regulate(net, rng, row, element='trafo3w', side='mv')}"
    count = 1 + (kind == "parallel")
    ratings = 25 / count, 110, 20, 0.4, rng.uniform(10, 16), 14, 0.2
    rows = [pp.create_transformer_from_parameters(net, HV, busbar, *ratings, **taps) for _ in range(count)]
    return f"{kind} {_regulate(net, rng, rows if count > 1 else rows[0])}"


def _village(net: pp.pandapowerNet, rng: np.random.Generator) -> str:
    low, feeder = pp.create_bus(net, 0.4), int(rng.integers(3, 7))
    row = pp.create_transformer_from_parameters(net, feeder, low, 0.63, 20, 0.4, 1, 4, 1, 0.2, **_taps(rng))
    pp.create_load(net, low, rng.uniform(-0.4, 0.4), 0.05)
    return f"village {_regulate(net, rng, row)}"


def _q_model(rng: np.random.Generator) -> Any:
    rise, ramp, most = rng.uniform(1.01, 1.04), rng.uniform(0.03, 0.05), rng.uniform(0.2, 0.4)
    by_vm = QModels.QModelQVCurve(DERBasics.QVCurve([0.97 - ramp, 0.97, rise, rise + ramp], [most, 0, 0, -most]))
    by_p = QModels.QModelCosphiPCurve(DERBasics.CosphiPCurve([0.5, 1.0], [1.0, -0.92]))
    return pick(rng, [by_vm, by_vm, by_vm, by_p, QModels.QModelCosphiPQ(-0.95)])


def _inverters(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    further = pick(rng, [{}, {}, {"pqv_area": PQVAreas.PQArea4110()}, {"saturate_sn_mva": net.sgen.sn_mva.tolist()}])
    further |= {"q_prio": False} if "saturate_sn_mva" in further else {}
    control.DERController(net, [0, 1], q_model=_q_model(rng), max_p_error=TIGHT_MW, max_q_error=TIGHT_MW, **further)


def _p_of_v(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    p_mw = net.sgen.p_mw[0]
    curve = control.Characteristic(net, [rng.uniform(1.0, 1.04), 1.12], [p_mw, 0.3 * p_mw])
    control.CharacteristicControl(net, "sgen", "p_mw", 0, "res_bus", "vm_pu", FIRST_END, curve.index, tol=TIGHT_MW)


def _station(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    """It holds the reactive power that the first feeder draws."""
    flow = "res_line", "q_from_mvar", [1], rng.uniform(-0.5, 0.5), "Q_ctrl"
    BinarySearchControl(net, True, "sgen", "q_mvar", [0], [True], [1], *flow, tol=TIGHT_MW)


def _shunt(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    pp.create_shunt(net, 5, -0.3, step=0, max_step=int(rng.integers(2, 7)))
    control.DiscreteShuntController(net, 0, rng.uniform(0.99, 1.01), tol=0.01)


def _svc(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    pp.create_svc(net, 5, 60, -130, rng.uniform(1.0, 1.02), 125, min_angle_degree=95, max_angle_degree=160)


def _ssc(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    pp.create_ssc(net, 5, 0.5, 15, rng.uniform(1.0, 1.02), 1.01, controllable=bool(rng.integers(2)))


def _gen(net: pp.pandapowerNet, rng: np.random.Generator) -> None:
    pp.create_gen(net, 5, 1.0, rng.uniform(1.0, 1.02), min_q_mvar=-rng.uniform(1, 3), max_q_mvar=rng.uniform(1, 3))


_UNITS = [None, _inverters, _inverters, _inverters, _p_of_v, _station]
_COMPENSATORS = [None, None, None, None, _shunt, _svc, _ssc, _gen]


def _options(net: pp.pandapowerNet, rng: np.random.Generator) -> dict[str, Any]:
    low, high = pick(rng, [(0.9, 1.1), (0.94, 1.06), (0.95, 1.08)])
    options = {"min_vm_pu": low, "max_vm_pu": high, "max_loading_percent": pick(rng, [100, 100, None])}
    holds_voltage = len(net.gen) or len(net.svc) or len(net.ssc)
    options["enforce_q_lims"] = bool(len(net.gen) or rng.integers(2))
    # A held voltage could be fed without end, and far out runpp diverges with loads that depend on the voltage.
    if holds_voltage or net.load.const_z_p_percent.any():
        options["max_loading_percent"] = 100
    further = pick(rng, [None, None, None, "outage", "change", "profiles"])
    if further == "outage":
        is_parallel = len(net.trafo) > 1 and net.trafo.lv_bus[1] == BUSBAR
        options["nminus1_cases"] = {"trafo": {"index": [1]}} if is_parallel else {"line": {"index": [4]}}
    elif further == "change":
        options["max_vm_change_pu"] = rng.uniform(0.02, 0.06)
    elif further == "profiles":
        loads, sgens = (rng.uniform(0.2, 1.1, (STEPS, len(net[name]))) * net[name].p_mw.to_numpy() for name in _MOVED)
        options["profiles"] = {("load", "p_mw"): pd.DataFrame(loads), ("sgen", "p_mw"): pd.DataFrame(sgens)}
    return options


_MOVED = ("load", "sgen")


def _movers(net: pp.pandapowerNet, rng: np.random.Generator, options: dict[str, Any]) -> list[Mover]:
    buses = pick(rng, [FIRST_END, 3]), SECOND_END
    if rng.random() < 0.55:
        shares = [[1.0, pick(rng, [0.0, 0.6])], [0.7, 1.0]] if "profiles" in options else [None, None]
        return [Mover("plant", *own) for own in zip(buses, (_q_model(rng), _q_model(rng)), shares, strict=True)]
    if rng.random() < 0.3:
        # The loop's first power flow has all of the unit's power, even if a controller then cuts it.
        options["bounds"] = (None, None), (0.0 if "profiles" in options else 0.1, 12.0)
        return [Mover("p_mw", buses[0]), Mover("sgen", 1)]
    return [Mover("p_mw", buses[0]), Mover(pick(rng, ["p_mw", "p_mw", "q_mvar"]), buses[1])]


def _axis(mover: Mover) -> Axis:
    if mover.kind == "plant":
        profile = None if mover.shares is None else pd.Series(mover.shares)
        return Axis.plant(mover.where, q_model=mover.q_model, profile=profile)
    return Axis.group("sgen", [mover.where]) if mover.kind == "sgen" else Axis.bus(mover.where, mover.kind)


@cache
def _empty_net() -> pp.pandapowerNet:
    return pp.create_empty_network(sn_mva=10)
