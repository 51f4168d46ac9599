"""A point, a map or a region with no option at all, judged by pandapower alone with all that the net holds.

Just inside, the net's own controllers must keep every limit. Just outside, a limit must break, if need be with the taps
held at the edges of their bands.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import ppException
from pandapower.control import ContinuousTapControl, DERController, run_control

from judges.cases import Case
from judges.control_loop import probes
from judges.mixed.drawing import Drawn
from judges.mixed.network import Regulator
from judges.mixed.study import Mover
from judges.networks import load
from judges.verdicts import Evidence, JudgeFailed, TooSmall, Wrong

CASES = 1050
INSIDE, OUTSIDE, ROUNDING = 0.997, 1.005, 1e-5
NAMED = (
    *("case4gs", "case5", "case6ww", "case9", "case30", "case33bw", "case39", "example_simple"),
    *("create_cigre_network_mv", "create_cigre_network_lv", "create_cigre_network_hv", "simple_mv_open_ring_net"),
    *("create_kerber_landnetz_kabel_1", "create_dickert_lv_network", "four_loads_with_branches_out"),
)


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 37])
    if number % 5:
        drawn = Drawn.of(rng, ["controllers", "q_limits", "three_phases"][: 2 + (number % 5 == 1)], fewest=1)
        net, name, mixes, regulators = drawn.net, "feeders", tuple(drawn.names), drawn.study.regulators
        if "three_phases" not in mixes:
            _add_element(net := copy.deepcopy(net), rng)
    else:
        name, mixes, regulators = str(rng.choice(NAMED)), (), ()
        net = copy.deepcopy(load(name))
        net.load["scaling"] *= rng.uniform(0.6, 1)
    judge, question = _Judge(net, regulators, "three_phases" in mixes), rng.random()
    free = net.bus.index.difference([*net.ext_grid["bus"], *net.gen["bus"]]).intersection(judge.separate_buses())
    buses, sign = rng.permutation(free)[:2].tolist(), str(rng.choice(["generation", "load"]))
    plant = Mover(buses[0], sign)
    if question < 0.3 and len(buses) == 2:
        call = (
            "trace",
            {"quantity": "p_mw", "bus_a": buses[0], "bus_b": buses[1]},
            lambda own: judge.region(own, buses, rng),
        )
    elif question < 0.65:
        call = "boundary_point", {"axis": plant.axis}, lambda own: judge.ray(plant, own.distance, own.limit)
    else:
        row = buses[0], ["p_mw", "limit"]
        call = "hosting_capacity", {"sign": sign}, lambda own: judge.ray(plant, *own.table.loc[row])
    function, arguments, check = call
    name = f"{name} with {', '.join(mixes)}" if mixes else name
    return Case(name, net, function, arguments, lambda own: judge.nothing() if own is None else check(own), {}, mixes)


def _add_element(net: Any, rng: np.random.Generator) -> None:
    """One of the kinds that the mixed cases lack."""
    bus, p_mw, q_mvar = int(rng.choice(net.load["bus"])), *rng.uniform(-0.2, 0.2, 2)
    match rng.integers(5):
        case 0:
            pp.create_storage(net, bus, p_mw, 1.0, q_mvar)
        case 1:
            pp.create_ward(net, bus, p_mw, q_mvar, abs(p_mw), q_mvar)
        case 2:
            pp.create_shunt(net, bus, q_mvar, step=2, max_step=2)
        case 3:
            pp.create_motor(net, bus, abs(p_mw), 0.85, efficiency_percent=92.0)
        case _:
            net.line["parallel"], net.line["df"] = (
                rng.choice([1, 1, 2], len(net.line)),
                rng.uniform(0.9, 1, len(net.line)),
            )


class _Judge:
    def __init__(self, net: Any, regulators: Sequence[Regulator], on_phases: bool) -> None:
        self.net, self.regulators, self.on_phases, self.evidence = net, regulators, on_phases, Evidence()

    def separate_buses(self) -> Any:
        """Those that no closed switch joins to another."""
        couplers = self.net.switch.query("et == 'b' and closed")
        return self.net.bus.index.difference([*couplers["bus"], *couplers["element"]])

    def nothing(self) -> Evidence:
        if not self._breaks([]):
            raise TooSmall("nothing is said to fit, but the net keeps every limit")
        self.evidence.empty = True
        return self.evidence

    def ray(self, plant: Mover, size: float, limit: str) -> Evidence:
        inner, outer = ([(plant.bus, share * size * plant.demand)] for share in (INSIDE, OUTSIDE))
        self._pair(inner, None if limit in ("bounds", "unexplored") else outer)
        self.evidence.complete = limit != "unexplored"
        return self.evidence

    def region(self, boundary: Any, buses: Sequence[int], rng: np.random.Generator) -> Evidence:
        for pair in probes(boundary, rng, 1):
            self._pair(*(None if own is None else list(zip(buses, own - boundary.base, strict=True)) for own in pair))
        if not self.evidence.places:
            raise JudgeFailed("the region is too thin for any point")
        self.evidence.complete = boundary.complete
        return self.evidence

    def _pair(self, inner: Any, outer: Any) -> None:
        self.evidence.places += 1
        if (margin := self._margin(self._with(inner))) < -ROUNDING:
            raise Wrong(f"adding {inner} is inside, and leaves a margin of {margin:.3g}")
        if outer is not None and not self._breaks(outer):
            raise TooSmall(f"adding {outer} is outside, but keeps every limit")

    def _breaks(self, demands: Any) -> bool:
        net = self._with(demands)
        return any(self._margin(net) < 0 for _ in self._rests(net, sum(own.real for _, own in demands) > 0))

    def _rests(self, net: Any, is_load: bool) -> Iterator[None]:
        """Makes the taps hold each corner of their bands in turn, and then places within. The likeliest come first."""
        net.controller = net.controller.loc[[isinstance(one, DERController) for one in net.controller["object"]]].copy()
        rows = [ContinuousTapControl(net, trafos, 1.0, tol=1e-6).index for trafos, _ in self.regulators]
        shares = product([1 - is_load, is_load, 0.5, 0.25, 0.75], repeat=len(rows))
        for own in sorted(shares, key=lambda own: (sum(0 < one < 1 for one in own), len({*own}))):
            for row, (_, (low, high)), share in zip(rows, self.regulators, own, strict=True):
                net.controller.at[row, "object"].vm_set_pu = low + share * (high - low)
            yield

    def _with(self, demands: Any) -> Any:
        net = copy.deepcopy(self.net)
        for bus, power in demands:
            pp.create_load(net, bus, power.real, power.imag)
        for one in net.controller["object"]:
            one.max_q_error = 1e-4
        return net

    def _margin(self, net: Any) -> float:
        self.evidence.runpp_verdicts += 1
        try:
            run = _runpp_3ph if self.on_phases else _runpp
            run_control(net, run=run, max_iter=100) if len(net.controller) else run(net)
        except ppException:
            return -np.inf
        mark, bus = "_3ph" * self.on_phases, net.bus
        vm_pu = net[f"res_bus{mark}"].filter(regex="^vm_").drop(net.ext_grid["bus"])
        low, high = (bus.get(name, bus["vn_kv"] * 0 + own) for name, own in (("min_vm_pu", 0.9), ("max_vm_pu", 1.1)))
        held = net.gen.groupby("bus")["vm_pu"].first().reindex(bus.index)
        margins = [vm_pu.min(axis=1) - np.fmin(low, held - 1e-4), np.fmax(high, held + 1e-4) - vm_pu.max(axis=1)]
        for table in ("line", "trafo"):
            margins.append(
                1 - net[f"res_{table}{mark}"]["loading_percent"] / net[table].get("max_loading_percent", 100)
            )
        margins += [1 - net.res_bus_3ph["unbalance_percent"] / 2] if self.on_phases else []
        return float(np.nanmin(np.concatenate(margins)))


def _runpp(net: Any, **_: Any) -> None:
    pp.runpp(net, enforce_q_lims=True, numba=False, lightsim2grid=False, max_iteration=30)


def _runpp_3ph(net: Any, **_: Any) -> None:
    """Controllers read the mean of a bus's phases."""
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    net["res_bus"] = net.res_bus_3ph.filter(regex="^vm_").mean(axis=1).to_frame("vm_pu")
