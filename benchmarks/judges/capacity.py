"""Judges `hosting_capacity` and `boundary_series` of a plant by runpp alone, on nets that it builds itself."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from judges.verdicts import Evidence, Wrong

INSIDE, OUTSIDE = 0.997, 1.003
ON_THE_WAY = (0.25, 0.5, 0.75, INSIDE)
BESIDE_SET_POINT = 1e-4  # p.u.; a generator's own set-point is never a violation
COLLAPSE = "collapse", None, None

Broken = set[tuple[str, Any, Any]]


class Judge:
    """The arguments are those of the call. They must state the band and the loading, and how far to relax.

    The ``shares`` of each size are tried at the step that its row names, and `INSIDE` at the others too.
    """

    def __init__(self, net: pp.pandapowerNet, shares: Iterable[float] = ON_THE_WAY, **arguments: Any) -> None:
        self.net, self.shares, self.given, self.evidence = copy.deepcopy(net), shares, arguments, Evidence()
        self.plant = pp.create_sgen(self.net, self.net.bus.index[0], 0.0)
        self.profiles = {key: own for key, own in arguments.get("profiles", {}).items() if len(own.columns)}
        self.steps = list(next(iter(self.profiles.values())).index) if self.profiles else [None]
        cases = arguments.get("nminus1_cases", {})
        self.outages = [None, *((element, index) for element, case in cases.items() for index in case["index"])]
        self._bases: dict[Any, pd.Series | None] = {}

    def hosting(self, table: pd.DataFrame, steps: Iterable[Any] | None = None) -> Evidence:
        """Inside, every step is tried unless some are given."""
        for bus, row in table.iterrows():
            named = row.get("time_step")
            self._row(bus, row["p_mw"], row, named, self.steps if steps is None else {*steps, named})
        return self.evidence

    def series(self, table: pd.DataFrame, bus: int) -> Evidence:
        for step, (_, row) in zip(table.index, table.iterrows(), strict=True):
            self._row(bus, row["value"], row, step, [step])
        return self.evidence

    def _row(self, bus: int, size: float, row: pd.Series, named_step: Any, steps: Iterable[Any]) -> None:
        self.evidence.places += 1
        self.evidence.complete &= row["limit"] != "unexplored"
        if np.isnan(size):
            results = self._results(bus, 0.0, self.steps[0], None)
            if results is None or not (np.isnan(results["bus", bus]) or bus in self._slack_buses()):
                raise Wrong(f"bus {bus} has no capacity, though it is supplied and is no slack")
            return
        if np.isinf(size):
            if self.given["profile"][named_step]:
                raise Wrong(f"nothing limits time step {named_step}, though the plant runs")
            return
        cases = [*product(steps, self.outages, [INSIDE]), *product([named_step], self.outages, self.shares)]
        for step, outage, share in dict.fromkeys(cases) if size else ():
            if broken := self.broken(bus, share * size, step, outage):
                raise Wrong(f"{share} of {size:.7g} MW at bus {bus} breaks {broken} at step {step} with {outage} out")
        if row["limit"] in ("bounds", "unexplored", "q_limit_collapse"):
            return
        outage = None if pd.isna(row.get("outage_element")) else (row["outage_element"], row["outage_index"])
        broken = self.broken(bus, OUTSIDE * size, named_step, outage)
        label = COLLAPSE if row["limit"] == "collapse" else (row["limit"], row["element"], row["element_index"])
        # A limit close before the nose leaves no solution at all just beyond it.
        if broken is not None and label not in broken and COLLAPSE not in broken:
            raise Wrong(f"{OUTSIDE} of {size:.7g} MW at bus {bus} breaks {broken or 'nothing'}, and not {label}")

    def broken(self, bus: int, size: float, step: Any, outage: Any) -> Broken | None:
        """None if runpp has left a generator at a Q limit that it would have to leave."""
        given = self.given
        if {"max_vm_change_pu", "existing_violations"} & set(given) and (step, outage) not in self._bases:
            self._bases[step, outage] = self._results(bus, 0.0, step, outage)
        after = self._results(bus, size, step, outage)
        before = self._bases.get((step, outage), after)
        if after is None or before is None:
            return {COLLAPSE}
        if self._has_stuck_generator():
            return None
        self.evidence.runpp_verdicts += 1
        is_bus = after.index.get_level_values(0) == "bus"
        low = np.where(is_bus, given["min_vm_pu"], -np.inf)
        high = np.where(is_bus, given["max_vm_pu"], given["max_loading_percent"])
        for name in ("gen", "ext_grid"):
            units = self.net[name].drop([outage[1]] if outage and outage[0] == name else [])
            units = units[units["in_service"].to_numpy(bool)]
            rows, held = self.net.bus.index.get_indexer(units["bus"]), units["vm_pu"].to_numpy(float)
            low[rows] = np.minimum(low[rows], held - BESIDE_SET_POINT)
            high[rows] = np.maximum(high[rows], held + BESIDE_SET_POINT)
        if given.get("existing_violations") == "relax":
            room = np.where(is_bus, given["relax_by_pu"], given["relax_by_percent"])
            low, high = np.where(before < low, before - room, low), np.where(before > high, before + room, high)
        kinds = {
            "min_vm_pu": after < low,
            "max_vm_pu": (after > high) & is_bus,
            "max_loading_percent": (after > high) & ~is_bus,
            "max_vm_change_pu": ((after - before).abs() > given.get("max_vm_change_pu", np.inf)) & is_bus,
        }
        return {(limit, *label) for limit, is_broken in kinds.items() for label in after.index[is_broken]}

    def _results(self, bus: int, size: float, step: Any, outage: Any) -> pd.Series | None:
        """Voltages and loadings, by table and label."""
        net, given = self.net, self.given
        for (element, column), table in self.profiles.items():
            net[element].loc[table.columns, column] = table.loc[step].to_numpy()
        p_mw = size * (-1 if given.get("sign") == "load" else 1) * (given["profile"][step] if "profile" in given else 1)
        q_mvar = p_mw * np.tan(np.arccos(given.get("power_factor", 1.0)))
        net.sgen.loc[self.plant, ["bus", "p_mw", "q_mvar"]] = bus, p_mw, q_mvar
        if outage is not None:
            was, net[outage[0]].at[outage[1], "in_service"] = net[outage[0]].at[outage[1], "in_service"], False
        try:
            q_limits = given.get("enforce_q_lims", False)
            pp.runpp(net, max_iteration=50, numba=False, lightsim2grid=False, enforce_q_lims=q_limits)
        except pp.LoadflowNotConverged:
            return None
        finally:
            if outage is not None:
                net[outage[0]].at[outage[1], "in_service"] = was
        loadings = {name: net[f"res_{name}"]["loading_percent"] for name in ("line", "trafo", "trafo3w")}
        return pd.concat({"bus": net.res_bus["vm_pu"], **{name: own for name, own in loadings.items() if len(own)}})

    def _has_stuck_generator(self) -> bool:
        gen, found = self.net.gen, self.net.res_gen
        if not (self.given.get("enforce_q_lims") and len(gen)):
            return False
        gaps, is_running = found["vm_pu"] - gen["vm_pu"], found["vm_pu"] > 0
        is_at_most = (found["q_mvar"] - gen["max_q_mvar"]).abs() < (found["q_mvar"] - gen["min_q_mvar"]).abs()
        return bool((is_running & (np.where(is_at_most, gaps, -gaps) > 1e-7)).any())

    def _slack_buses(self) -> set[int]:
        net = self.net
        buses = {*net.ext_grid["bus"][net.ext_grid["in_service"]], *net.gen["bus"][net.gen["slack"]]}
        couplers = net.switch[(net.switch["et"] == "b") & net.switch["closed"]][["bus", "element"]].to_numpy()
        for _ in couplers:
            buses |= set(couplers[np.isin(couplers, list(buses)).any(axis=1)].ravel())
        return buses
