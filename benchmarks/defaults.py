"""The default call on pandapower's own networks and six SimBench grids, judged by pandapower's power flow.

Each net gets `trace(net, "p_mw", a, b)` for its two buses with the most load. If that is an error, the call is repeated
with the first option that the error offers. Vertices are then solved by `runpp` with controllers and Q limits, or by
`runpp_3ph`, on a copy of the net that has an sgen for each move.
"""

from __future__ import annotations

import argparse
import ast
import copy
import inspect
import multiprocessing
import random
import re
import sys
from collections import Counter
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pandapower_vfb as pp_vfb

SIMBENCH = ["1-LV-rural1--0-sw", "1-LV-urban6--2-sw", "1-MV-rural--0-sw", "1-MV-urban--2-sw", "1-HV-mixed--0-sw"]
SIMBENCH += ["1-EHV-mixed--0-sw"]
SOLVER = {"numba": False, "lightsim2grid": False, "max_iteration": 50}
VERTICES = 12
MOST_OFFERS = 3
ALLOWED_EXCESS = 1e-4  # as a share of the limit
HOLDS, BROKEN, NO_ADVICE, TOO_SLOW = "holds", "BROKEN", "ERROR WITHOUT A WAY ON", "TIME IS UP"
_OFFER = re.compile(r"[Pp]ass (\w+)=('[\w-]+'|None|False)")


def network_names() -> list[str]:
    return [
        name
        for name, function in inspect.getmembers(pn, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()
        )
    ]


def busiest_buses(net: Any) -> list[int]:
    """Two that no switch joins to each other or to a slack, and that have a supply."""
    phases = net.asymmetric_load.assign(p_mw=net.asymmetric_load.filter(regex="p_._mw").sum(axis=1))
    demand = sum(own.p_mw.groupby(own.bus).sum().reindex(net.bus.index, fill_value=0) for own in (net.load, phases))
    taken, buses = set(pp.topology.unsupplied_buses(net)), []
    closed = net.switch[(net.switch.et == "b") & net.switch.closed]

    def take(bus: int) -> None:
        taken.add(bus)
        for other in {*closed.bus[closed.element == bus], *closed.element[closed.bus == bus]} - taken:
            take(other)

    for bus in (*net.ext_grid.bus, *net.gen.bus[net.gen.slack]):
        take(bus)
    for bus in demand[net.bus.in_service].sort_values(ascending=False, kind="stable").index:
        if bus not in taken and len(buses) < 2:
            buses.append(int(bus))
            take(bus)
    return buses


def runpp_with_release(net: Any) -> None:
    """Q limits by a loop round `runpp`, in which a gen leaves its limit again when its voltage passes its set-point."""
    gens = net.gen[net.gen.in_service & ~net.gen.slack].copy()
    stand_ins = pp.create_sgens(net, gens.bus, gens.p_mw * gens.scaling, in_service=False)
    net.gen[["min_q_mvar", "max_q_mvar"]], sides = (-1e9, 1e9), np.zeros(len(gens))
    for round_ in range(200):
        net.gen.loc[gens.index, "in_service"], net.sgen.loc[stand_ins, "in_service"] = sides == 0, sides != 0
        net.sgen.loc[stand_ins, "q_mvar"] = np.nan_to_num(np.where(sides > 0, gens.max_q_mvar, gens.min_q_mvar))
        pp.runpp(net, enforce_q_lims=True, init="results" if round_ else "auto", **SOLVER)
        q_mvar = net.res_gen.q_mvar[gens.index]
        over, under = np.nan_to_num([q_mvar - gens.max_q_mvar, gens.min_q_mvar - q_mvar]) * (sides == 0)
        excess = np.maximum(over, under)
        is_released = sides * (net.res_bus.vm_pu[gens.bus].to_numpy() - gens.vm_pu.to_numpy()) > 1e-8
        if excess.max() < 1e-6 and not is_released.any():
            net.gen.loc[gens.index, "in_service"] = True
            return
        is_limited = excess > max(1e-6, excess.max() / 2)  # the worst first, since the others may then be relieved
        sides = np.where(is_released, 0, np.where(is_limited, np.sign(over - under), sides))
    raise pp.LoadflowNotConverged("the gens' Q limits do not settle")


def shares_of_limits(net: Any, options: dict[str, Any], releases: bool) -> pd.Series:
    """After a power flow: by limit, table and row, a number that is above 1 where the limit is broken."""
    is_unbalanced = net.asymmetric_load.filter(regex="p_._mw").nunique(axis=1).gt(1).any() and "mode" not in options
    if is_unbalanced:
        net.sn_mva = 1.0  # its stopping rule is in per unit, and too coarse for a feeder on 100 MVA
        pp.runpp_3ph(net, numba=False)
    elif releases:
        runpp_with_release(net)
    else:
        model = {"enforce_q_lims": options.get("enforce_q_lims", True), "run_control": "controllers" not in options}
        pp.runpp(net, **model, **SOLVER)
    ending = "_3ph" * bool(is_unbalanced)
    vm_pu, band = net[f"res_bus{ending}"].filter(regex="^vm_"), net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"])
    low, high = (0.9, 1.1) if band.isna().all(axis=None) else (band.min_vm_pu, band.max_vm_pu)
    shares = {("min_vm_pu", "bus"): low / vm_pu.min(axis=1), ("max_vm_pu", "bus"): vm_pu.max(axis=1) / high}
    # A set-point is no violation, at its own bus or at one that is fused with it.
    nodes = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)
    for table in (net.ext_grid, net.gen, net.xward):
        set_points = nodes.map(table.vm_pu[table.in_service].groupby(table.bus.map(nodes)).first())
        for (limit, _), own in shares.items():
            beyond = (low / set_points if limit == "min_vm_pu" else set_points / high).clip(lower=1).fillna(1)
            own /= beyond
    if is_unbalanced:
        shares["max_unbalance_percent", "bus"] = net.res_bus_3ph.unbalance_percent / 2
    for name in ("line", "trafo", "trafo3w") if "max_loading_percent" not in options else ():
        if len(net[name]):
            limits = net[name].reindex(columns=["max_loading_percent"]).max_loading_percent
            shares["max_loading_percent", name] = net[f"res_{name}{ending}"].loading_percent / limits.where(
                limits > 0, 100
            )
    return pd.concat(shares).dropna()


def judged(net: Any, buses: list[int], boundary: pp_vfb.Boundary, options: dict[str, Any]) -> tuple[str, str]:
    """`runpp` never releases a gen from its Q limit, so where it objects, the loop that does is asked too."""
    findings = []
    for releases in (False, True)[: 1 + (len(net.gen) > 0 and "enforce_q_lims" not in options)]:
        try:
            verdict, grounds = _judged(net, buses, boundary, options, releases)
        except pp.auxiliary.ppException as error:
            verdict, grounds = BROKEN, type(error).__name__
        findings.append(grounds)
        if verdict != BROKEN:
            break
    return verdict + " if gens are released" * (releases and verdict == HOLDS), "; with release: ".join(findings)


def _judged(
    net: Any, buses: list[int], boundary: pp_vfb.Boundary, options: dict[str, Any], releases: bool
) -> tuple[str, str]:
    allowed = 1.0
    if "existing_violations" in options:  # 0.0001 p.u., or 0.01% of a loading, past the base case's value
        allowed = (shares_of_limits(copy.deepcopy(net), options, releases) * 1.0002).clip(lower=1)
    # runpp need not converge at collapse, which includes the corner at the end of such a stretch.
    collapses = boundary.points.limit.str.endswith("collapse")
    points = boundary.points[
        ~(collapses | collapses.groupby(boundary.points.curve).transform(lambda own: np.roll(own, 1)))
    ]
    if not len(points):
        return "not judged", "every vertex is at collapse"
    rows, worst = np.unique(np.linspace(0, len(points) - 1, VERTICES).astype(int)), (0.0, "")
    for point in points.iloc[rows].itertuples():
        moved, where = copy.deepcopy(net), f"({point.x:.5g}, {point.y:.5g})"
        pp.create_sgens(moved, buses, np.subtract(boundary.base, (point.x, point.y)), type="wye")
        shares = (shares_of_limits(moved, options, releases) / allowed).dropna()
        worst = max(worst, (shares.max(), f"{' '.join(map(str, shares.idxmax()))} at {where}"))
    verdict = HOLDS if worst[0] <= 1 + ALLOWED_EXCESS else BROKEN
    return verdict, f"{len(rows)} vertices, worst {worst[0]:.5f}" + f" of {worst[1]}" * (verdict == BROKEN)


def is_solvable(net: Any) -> bool:
    try:
        pp.runpp(net, **SOLVER)
    except pp.LoadflowNotConverged:
        return False
    return True


def outcome(name: str) -> tuple[str, str, str, list[str]]:
    """The options that errors led to, the verdict, its grounds, and the errors."""
    measure.quiet()
    random.seed(0)  # Kerber grids are drawn at random
    net = pp_vfb.read_net(name)
    buses, options, errors = busiest_buses(net), {}, []
    while True:
        passed = ", ".join(f"{option}={value!r}" for option, value in options.items())
        try:
            return passed, *judged(net, buses, pp_vfb.trace(net, "p_mw", *buses, **options), options), errors
        except pp_vfb.VfbError as error:
            errors.append(f"{type(error).__name__}: {error}")
            offer = _OFFER.search(str(error))
        if offer is None or offer[1] in options or len(options) == MOST_OFFERS:
            return passed, NO_ADVICE if is_solvable(net) else "no solution in runpp either", "", errors
        options[offer[1]] = ast.literal_eval(offer[2])


def main() -> int:
    names = [*network_names(), *SIMBENCH]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NET", help="default: all")
    parser.add_argument("--seconds", type=float, default=120, help="the most for one net (default: %(default)s)")
    given, counts = parser.parse_args(), Counter()
    for name in given.only:
        with multiprocessing.Pool(1) as pool:
            try:
                passed, verdict, grounds, errors = pool.apply_async(outcome, (name,)).get(given.seconds)
            except multiprocessing.TimeoutError:
                passed, verdict, grounds, errors = "", TOO_SLOW, "", []
        print(f"{name}{f' with {passed}' * bool(passed)}: {verdict}. {grounds}", *errors, sep="\n    ", flush=True)
        counts[verdict, bool(passed)] += 1
    for (verdict, is_advised), count in sorted(counts.items()):
        print(f"{count} {verdict}" + ", after following an error" * is_advised)
    return int(any(verdict.isupper() for verdict, _ in counts))


if __name__ == "__main__":
    sys.exit(main())
