"""Draws a study's options twice over: as arguments for the package, and in the judge's own terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ContinuousTapControl, DERController, DiscreteTapControl

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.mixed.feeders import add_rows, random_feeders
from judges.mixed.network import Regulator
from judges.mixed.study import Mover, State, Study, q_model
from judges.switching import Moves, plans_among
from judges.verdicts import Evidence

MIXED = "outages", "steps", "controllers", "q_limits", "three_phases", "queue", "relax"
WITHIN_BAND = 1e-7  # p.u.: a controller rests strictly inside
SHARE_BROKEN = 0.05  # of the studies that do not relax


@dataclass
class Drawn:
    rng: np.random.Generator
    names: Sequence[str]
    study: Study
    options: dict[str, Any] = field(default_factory=dict)
    plans: list[list[Moves]] = field(default_factory=list)
    """For each outage, every plan that restores it."""
    labels: list[tuple[str, Any]] = field(default_factory=list)
    """Each outage's element and index in a result."""

    @classmethod
    def of(
        cls, rng: np.random.Generator, among: Sequence[str] = MIXED, always: Sequence[str] = (), fewest: int = 2
    ) -> Drawn:
        """With two to four of these options by default. A gen cannot be on three phases."""
        while True:
            order = dict.fromkeys([*always, *map(str, rng.permutation(among))])
            names = sorted(list(order)[: fewest + rng.choice(3, p=[0.5, 0.35, 0.15])], key=MIXED.index)
            if {"q_limits", "three_phases"} <= {*names}:
                continue
            drawn = cls(rng, names, Study(random_feeders(rng)))
            for name in names:
                getattr(drawn, f"_add_{name}")()
            if drawn._set_limits():
                return drawn

    @property
    def net(self) -> Any:
        return self.study.net

    def case(self, function: str, arguments: dict[str, Any], judge: Callable[[Any], Evidence]) -> Case:
        name = f"{len(self.net.bus)} buses with {', '.join(self.names) or 'nothing further'}"
        return Case(name, self.net, function, arguments | self.options, judge, {}, tuple(self.names))

    def plant(self, may_regulate: bool = True, may_vary: bool = True) -> Mover:
        rng, kind = self.rng, self.rng.random()
        plant = Mover(int(rng.choice(self.net.load["bus"])), "load" if rng.random() < 0.35 else "generation")
        if kind < 0.3:
            plant = plant._replace(power_factor=float(rng.choice([0.95, -0.95, -0.9])))
        elif kind < 0.65 and may_regulate and "controllers" in self.names and plant.sign == "generation":
            plant = plant._replace(q_curve=self._q_curve())
        if "three_phases" in self.names and rng.random() < 0.5:
            plant = plant._replace(phase=str(rng.choice(list("abc"))))
        if "steps" in self.names and may_vary and rng.random() < 0.4:
            shares = [1.0, *rng.uniform(-0.3, 1, len(self.study.steps) - 1).clip(0)]
            plant = plant._replace(profile=pd.Series(rng.permutation(shares)))
        return plant

    def demand(self, plant: Mover, quantity: str) -> Mover:
        """The demand at a plant's bus and phase. A gen would take up any Q there."""
        is_held = (self.net.gen["bus"] == plant.bus).any()
        return Mover(plant.bus, phase=plant.phase, quantity="p_mw" if is_held else quantity)

    def limit_change(self) -> None:
        """Now and then, limit the change of voltage."""
        if self.rng.random() < 0.15:
            self.options["max_vm_change_pu"] = self.study.max_vm_change_pu = round(self.rng.uniform(0.015, 0.05), 4)

    def _q_curve(self) -> Any:
        low, high, width = self.rng.uniform(0.96, 0.995), self.rng.uniform(1.0, 1.04), self.rng.uniform(0.025, 0.05)
        return (low - width, low, high, high + width), (0.4, 0.0, 0.0, -0.4)

    def _add_outages(self) -> None:
        rng, net, network = self.rng, self.net, self.study.network
        failures = [{"line": [int(row)]} for row in rng.choice(net.line.index, rng.integers(1, 4), replace=False)]
        failures += [{"trafo": [int(rng.choice(net.trafo.index))]}] * (len(net.trafo) > 1 and rng.random() < 0.6)
        self.labels = [(table, row) for one in failures for table, (row,) in one.items()]
        cases: Any = {table: {"index": [row for own, row in self.labels if own == table]} for table, _ in self.labels}
        if rng.random() < 0.4:
            further = [{"line": rng.choice(net.line.index, 2, replace=False).tolist()}, {"bus": [self.plant().bus]}]
            failures.append(
                {"gen": [0]} if "q_limits" in self.names and rng.random() < 0.6 else further[rng.integers(2)]
            )
            self.labels = [("outage", f"fault {number}") for number in range(len(failures))]
            cases = [pp_vfb.Outage(name, **one) for (_, name), one in zip(self.labels, failures, strict=True)]
        self.options["nminus1_cases"], restoration = cases, "transfer" if rng.random() < 0.15 else "close"
        self.options |= {"restoration": restoration} if restoration == "transfer" else {}
        self.plans = [plans_among(net.switch, network.supply, failure, restoration) for failure in failures]
        self.study = replace(self.study, failures=failures)

    def _add_steps(self) -> None:
        rng, net, count = self.rng, self.net, int(self.rng.integers(2, 6))
        profiles = {
            ("load", "scaling"): rng.uniform(0.2, 1.3, (count, 1)) * rng.uniform(0.6, 1.2, (count, len(net.load))),
            ("sgen", "p_mw"): rng.uniform(0, 2.4, (count, len(net.sgen))),
            ("ext_grid", "vm_pu"): rng.uniform(0.98, 1.045, (count, 1)),
            ("line", "df"): rng.uniform(0.7, 1.0, (count, len(net.line))),
        }
        is_kept = rng.random(4) < [1, 0.7, 0.5, 0.2]
        kept = {key: pd.DataFrame(own) for (key, own), keeps in zip(profiles.items(), is_kept, strict=True) if keeps}
        self.options["profiles"], self.study = kept, replace(self.study, profiles=kept)

    def _add_controllers(self) -> None:
        rng, net, regulators, curves = self.rng, self.net, [], {}
        is_standby = (net.switch["et"].eq("t") & ~net.switch["closed"]).any()
        for _, trafos in net.trafo.iloc[: len(net.trafo) - is_standby].groupby("lv_bus"):
            rows, low, kind = trafos.index.tolist(), rng.uniform(0.99, 1.02), rng.random()
            if kind < 0.55:
                DiscreteTapControl(net, rows, low, high := low + rng.uniform(0.018, 0.03))
                regulators.append(Regulator(rows, (low + WITHIN_BAND, high - WITHIN_BAND)))
            elif kind < 0.75:
                tol = float(rng.choice([1e-3, WITHIN_BAND]))
                regulators.append(Regulator(rows, (low / (1 + tol - WITHIN_BAND), low / (1 - tol + WITHIN_BAND))))
                ContinuousTapControl(net, rows, low, tol)
        for row in net.sgen.index:
            if rng.random() < 0.4 or not (regulators or curves):
                curves[row] = self._q_curve()
                DERController(net, row, q_model=q_model(curves[row]))
        self.study = replace(self.study, regulators=regulators, q_curves=curves)

    def _add_q_limits(self) -> None:
        rng = self.rng
        limits = {
            "min_q_mvar": -rng.uniform(0.3, 3),
            "max_q_mvar": rng.uniform(0.3, 3),
            "vm_pu": rng.uniform(0.995, 1.025),
        }
        add_rows(self.net, "gen", bus=[rng.choice(self.net.load["bus"])], p_mw=rng.uniform(0, 1.5), **limits)
        self.study = replace(self.study)

    def _add_three_phases(self) -> None:
        rng, p_mw = self.rng, self.rng.uniform(0, 0.3, (3, 2))
        powers = {f"p_{phase}_mw": own for phase, own in zip("abc", p_mw, strict=True)}
        powers |= {f"q_{phase}_mvar": 0.3 * own for phase, own in zip("abc", p_mw, strict=True)}
        kinds = rng.choice(["wye", "wye", "delta"], 2).tolist()
        add_rows(self.net, "asymmetric_load", bus=rng.choice(self.net.load["bus"], 2), type=kinds, **powers)
        self.study = replace(self.study, phases=3)

    def _add_queue(self) -> None:
        count = self.rng.choice([1, 2, 2, 3])
        queue = [(self.plant(self.rng.random() < 0.4), self.rng.uniform(0.3, 2)) for _ in range(count)]
        queue = [(plant, p_mw / (6 if plant.phase else 1)) for plant, p_mw in queue]
        self.options["queue"] = [(plant.axis, p_mw) for plant, p_mw in queue]
        self.study = replace(self.study, queue=queue)

    def _add_relax(self) -> None:
        by = (None, None) if self.rng.random() < 0.2 else (self.rng.uniform(0.003, 0.02), self.rng.uniform(3, 20))
        self.options |= {"existing_violations": "relax", "relax_by_pu": by[0], "relax_by_percent": by[1]}
        self.study = replace(self.study, relax_by=by)

    def _set_limits(self) -> bool:
        """Put them beyond what the base cases need with one plan for each outage, or short of it for relaxing."""
        rng, net, study = self.rng, self.net, self.study
        states = [State(), *(State(number) for number in range(len(self.plans)))]
        states += [State(number, own[rng.integers(len(own))]) for number, own in enumerate(self.plans) if own]
        cases = study.steps.repeat(len(study.corners)), np.tile(study.corners, (len(study.steps), 1))
        found = [study.readings(state, *cases, np.zeros((1, 0))) for state in states]
        values, size = np.vstack([one.values[:, 0] for one in found]), len(net.bus)
        low, high, loadings = np.nanmin(values[:, 1:size]), np.nanmax(values[:, 1 : 2 * size]), values[:, 3 * size :]
        if any(np.isnan(one.drawn_mva).any() for one in found) or low < 0.85:
            return False
        rooms, loadings = rng.uniform(0.005, 0.06, 2), np.nanmax(loadings, axis=0)
        ratings = np.maximum(1, loadings / rng.uniform(50, 95, len(loadings)))
        if "relax" in self.names or rng.random() < SHARE_BROKEN:
            rooms = np.where(rng.random(2) < 0.4, -rng.uniform(0, min(0.01, (high - low) / 4), 2), rooms)
            if (rooms > 0).all() or rng.random() < 0.3:
                row = rng.choice(len(net.load))
                ratings[row] = loadings[row] / rng.uniform(102, 130)
        net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = low - rooms[0], high + rooms[1]
        net.line["max_i_ka"] *= ratings[: len(net.line)]
        net.trafo["max_loading_percent"] *= ratings[len(net.line) :]
        if self.plans and rng.random() < 0.25:
            net.line["max_loading_nminus1_percent"], net.bus["min_vm_nminus1_pu"] = 120.0, net.bus["min_vm_pu"] - 0.02
        self.study = replace(study)
        return True
