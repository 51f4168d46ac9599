"""Judges a region of a regulated grid by pandapower's own control loop, at points just inside and outside its edge."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import shapely
from pandapower import control
from pandapower.auxiliary import ppException
from pandapower.topology import unsupplied_buses

import pandapower_vfb as pp_vfb
from judges.verdicts import Evidence, JudgeFailed, TooSmall, Wrong, point_text

OFFSET = 0.005  # of the extent
TIGHT_PU, TIGHT_MW = 3e-6, 3e-4  # far less than the offset makes
WALK = (0.0, 0.5, 0.8, 0.95, 1.0)
INNER_SHARES = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875)
ANGLE = "thyristor_firing_angle_degree"
SWITCHING = (control.TrafoController, control.DiscreteShuntController)


class Mover(NamedTuple):
    """What an axis does, in the judge's own terms. It counts from the base case."""

    kind: str
    """``p_mw`` or ``q_mvar`` for more demand at a bus, ``plant``, or ``sgen`` for more power from that row."""
    where: int
    q_model: Any = None
    shares: Sequence[float] | None = None
    """A plant's output at each time step."""

    def add_to(self, net: pp.pandapowerNet) -> int:
        return self.where if self.kind == "sgen" else pp.create_sgen(net, self.where, 0.0)

    def set(self, net: pp.pandapowerNet, given: pp.pandapowerNet, row: int, amount: float, step: int | None) -> None:
        if self.kind == "sgen":
            net.sgen.at[row, "p_mw"] = given.sgen.p_mw[row] + amount / given.sgen.scaling[row]
        elif self.kind != "plant":
            net.sgen.at[row, self.kind] = -amount
        else:
            share = 1.0 if self.shares is None else self.shares[step]
            net.sgen.loc[row, ["p_mw", "sn_mva"]] = amount * share, max(amount, 1e-9)
            if self.q_model is not None and self.where not in unsupplied_buses(net):  # or it would set q to NaN
                net.controller.drop(net.controller.index[net.controller.order == 100 + row], inplace=True)
                control.DERController(
                    net, row, q_model=self.q_model, max_p_error=TIGHT_MW, max_q_error=TIGHT_MW, order=100 + row
                )


class SmoothShunt(control.basic_controller.Controller):
    """Holds a voltage with a fractional step, by the secant method."""

    def __init__(self, net: pp.pandapowerNet, shunt: int, bus: int, vm_pu: float) -> None:
        super().__init__(net)
        self.shunt, self.bus, self.vm_pu = shunt, bus, vm_pu
        net.shunt["step"] = net.shunt.step.astype(float)
        probe = copy.deepcopy(net)
        voltages = []
        for step in (0.0, 1.0):
            probe.shunt.at[shunt, "step"] = step
            pp.runpp(probe, numba=False)
            voltages.append(probe.res_bus.vm_pu[bus])
        self.slope = voltages[1] - voltages[0]

    def _wanted(self, net: pp.pandapowerNet) -> float:
        step = net.shunt.step[self.shunt] + 0.8 * (self.vm_pu - net.res_bus.vm_pu[self.bus]) / self.slope
        return float(np.clip(np.nan_to_num(step), 0, net.shunt.max_step[self.shunt]))

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        return abs((self._wanted(net) - net.shunt.step[self.shunt]) * self.slope) < TIGHT_PU

    def control_step(self, net: pp.pandapowerNet) -> None:
        net.shunt.at[self.shunt, "step"] = self._wanted(net)


def _saturates(net: pp.pandapowerNet) -> bool:
    """Power that such a controller has cut never comes back."""
    inverters = (one for one in net.controller.object if isinstance(one, control.DERController))
    return any(np.isfinite(np.array(one.saturate_sn_mva, float)).any() for one in inverters)


def bands_of(net: pp.pandapowerNet) -> list[int]:
    kinds = control.DiscreteTapControl, control.DiscreteShuntController
    return [row for row, one in net.controller.object.items() if isinstance(one, kinds)]


def started_at(net: pp.pandapowerNet, start: str) -> pp.pandapowerNet:
    """A copy with every discrete tap and shunt at its ``min``, ``neutral`` or ``max`` position."""
    net = copy.deepcopy(net)
    for one in net.controller.object[bands_of(net)]:
        if isinstance(one, control.DiscreteTapControl):
            table = net[one.element]
            table.loc[one.element_index, "tap_pos"] = table.loc[one.element_index, f"tap_{start}"]
        else:
            highest = net.shunt.max_step[one.shunt_index]
            one.step = {"min": 0, "neutral": highest // 2, "max": highest}[start]  # it keeps a copy
            net.shunt.at[one.shunt_index, "step"] = one.step
    return net


def resting_at(net: pp.pandapowerNet, shares: Sequence[float]) -> pp.pandapowerNet:
    """A copy in which a continuous controller holds one voltage of each band, from 0 at its lower edge to 1."""
    net, rows = copy.deepcopy(net), bands_of(net)
    discrete = net.controller.object[rows].tolist()
    net.controller.drop(rows, inplace=True)
    for one, share in zip(discrete, shares, strict=True):
        if isinstance(one, control.DiscreteTapControl):
            vm_pu = float(np.mean(one.vm_lower_pu + share * (one.vm_upper_pu - one.vm_lower_pu)))
            control.ContinuousTapControl(net, one.element_index, vm_pu, TIGHT_PU, one.side, element=one.element)
        else:
            SmoothShunt(net, one.shunt_index, one.controlled_bus, one.vm_set_pu + (2 * share - 1) * one.tol)
    return net


@dataclass
class LoopJudge:
    """``options`` are those of the trace. Voltage limits must be numbers, and ``profiles`` have steps from 0."""

    net: pp.pandapowerNet
    movers: Sequence[Mover]
    options: dict[str, Any]
    is_quick: bool = False
    """Whether the loop gets a first guess, and each point one of the three starting positions."""
    evidence: Evidence = field(default_factory=Evidence)

    def cases(self) -> list[tuple[Any, int | None]]:
        listed = self.options.get("nminus1_cases", {})
        outages = [None, *((table, row) for table, own in listed.items() for row in own["index"])]
        profiles = self.options.get("profiles")
        return list(product(outages, range(len(next(iter(profiles.values())))) if profiles else [None]))

    def broken(self, net: pp.pandapowerNet, move: np.ndarray, case: tuple[Any, int | None]) -> str | None:
        """What gives way at a move from the base case, if anything does."""
        given, (outage, step) = copy.deepcopy(net), case
        for (table, column), values in self.options.get("profiles", {}).items():
            given[table].loc[values.columns, column] = values.loc[step]
        if outage:
            given[outage[0]].at[outage[1], "in_service"] = False
        rows = [mover.add_to(given) for mover in self.movers]
        self.evidence.runpp_verdicts += 1
        net = self._solved(given, rows, move, step)
        if net is None:
            return "no solution"
        if self.options.get("kind") == "solvability":
            return None
        vm = net.res_bus.vm_pu.drop([*net.ext_grid.bus])
        if vm.min() < self.options["min_vm_pu"] or vm.max() > self.options["max_vm_pu"]:
            return f"voltages from {vm.min():.5f} to {vm.max():.5f}"
        loading = max(np.nanmax([0, *net[f"res_{table}"].loading_percent]) for table in ("line", "trafo", "trafo3w"))
        if loading > (self.options.get("max_loading_percent") or np.inf):
            return f"a loading of {loading:.3f}%"
        if most := self.options.get("max_vm_change_pu"):
            before = self._solved(given, rows, 0 * move, step)
            for table, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
                given[table][column] = before[table][column]
            given.controller["in_service"] = [
                not isinstance(one, (*SWITCHING, SmoothShunt)) for one in given.controller.object
            ]
            after = self._solved(given, rows, move, step)
            if after is None or (change := (after.res_bus.vm_pu - before.res_bus.vm_pu).abs().max()) > most:
                return "no solution with taps held" if after is None else f"a change of {change:.5f} p.u."
        return None

    def _solved(self, given: pp.pandapowerNet, rows: Sequence[int], move: np.ndarray, step: int | None) -> Any:
        """At once if the loop can; else in small moves, since its first power flow may lack the regulators' help.

        A large plant with a steep Q(V) makes the loop swing, and needs more damping, or else a first guess.
        """
        for attempt, (shares, damping) in enumerate((((1.0,), 2.0), (WALK, 5.0), ((1.0,), 12.0), ((1.0,), 5.0))):
            net = copy.deepcopy(given)
            try:
                for share in shares:
                    net.sgen["p_mw"] = given.sgen.p_mw if _saturates(net) else net.sgen.p_mw
                    for mover, row, amount in zip(self.movers, rows, share * move, strict=True):
                        mover.set(net, given, row, amount, step)
                    for one in net.controller.object:
                        if isinstance(one, control.DERController):
                            one.damping_coef = damping
                    self._run(net, self._guess(net) if attempt == 3 or (self.is_quick and not attempt) else {}, damping)
                return net
            except ppException:
                self.evidence.walks += not attempt
        if len(given.svc) and not self.options.get("enforce_q_lims") and given.svc.controllable.all():
            # runpp's steps in a firing angle often diverge. Without limits, an svc is a generator of no power.
            given = copy.deepcopy(given)
            pp.create_gens(given, given.svc.bus, 0.0, given.svc.set_vm_pu.to_numpy())
            given.svc.drop(given.svc.index, inplace=True)
            return self._solved(given, rows, move, step)
        return None

    def _guess(self, net: pp.pandapowerNet) -> dict[str, Any]:
        """Start continuous controllers where the package expects them, and give its voltages as runpp's first guess.

        If the package is wrong, the loop moves on from there.
        """
        readable, has_bands = copy.deepcopy(net), bool(bands_of(net))
        for row, one in net.controller.object[net.controller.in_service].items():
            if isinstance(one, SmoothShunt):
                readable.controller.drop(row, inplace=True)
                control.DiscreteShuntController(readable, one.shunt, one.vm_pu, one.bus, tol=0.05)
        options = {"enforce_q_lims": self.options.get("enforce_q_lims", False), "controllers": "acting"}
        options = pp_vfb.PAPER_MODEL | options
        try:
            plant = pp_vfb.Axis.plant(int(net.load.bus.iloc[0]))
            curve = pp_vfb.pv_curve(readable, plant, bounds=(0, 1e-5), kind="solvability", **options)
        except ppException:
            return {}
        for (table, row, column), value in () if curve.controls is None else curve.controls.iloc[0].items():
            is_kept = (column == "p_mw" and _saturates(net)) or (has_bands and column in ("tap_pos", "step"))
            if column in net[table] and not is_kept:
                net[table][column] = net[table][column].astype(float)
                net[table].at[row, column] = value
        vm_pu, va_degree = curve.vm_pu.iloc[0].fillna(1.0), curve.va_degree.iloc[0].fillna(0.0)
        return {"init_vm_pu": vm_pu.tolist(), "init_va_degree": va_degree.tolist()}

    def _run(self, net: pp.pandapowerNet, first_guess: dict[str, Any], damping: float) -> None:
        """runpp does not keep an svc's angle within its limits, so it is also tried at each of them."""
        enforces = self.options.get("enforce_q_lims", False)
        options = {"enforce_q_lims": enforces, "max_iteration": 15, "numba": False, "lightsim2grid": False}
        options |= {} if len(net.svc) or len(net.ssc) or len(net.tcsc) else first_guess
        options |= {"run_control": True, "max_iter": max(80, int(25 * damping))}
        if not (enforces and len(net.svc)):
            return pp.runpp(net, **options)
        svc = net.svc.iloc[0]
        low, high = svc.min_angle_degree, svc.max_angle_degree
        start = svc[ANGLE] if low + 1e-6 < svc[ANGLE] < high - 1e-6 else (low + high) / 2
        tries = [(net, angle) for angle in sorted((start, low, high), key=lambda angle: abs(angle - svc[ANGLE]))]
        for before, angle in tries:
            trial = copy.deepcopy(before)
            trial.svc["controllable"], trial.svc[ANGLE] = angle == start, angle
            with suppress(ppException):
                pp.runpp(trial, **options)
                found = trial.res_svc.iloc[0]
                lacking = {low: found.vm_pu - svc.set_vm_pu, high: svc.set_vm_pu - found.vm_pu}
                if low <= found[ANGLE] <= high if angle == start else lacking[angle] >= 0:
                    trial.svc["controllable"] = True
                    return net.update(trial)
                if angle != start:  # it is released from there, where taps have moved meanwhile
                    tries.append((trial, start))
        raise pp.LoadflowNotConverged("at no angle of the svc")

    def inside(self, move: np.ndarray, rng: np.random.Generator) -> None:
        """With dead bands: every case at random edges, and a random case from each of three starting positions."""
        shares, cases = rng.integers(2, size=len(bands_of(self.net))).tolist(), self.cases()
        checks = [(f"resting at {shares}", resting_at(self.net, shares), case) for case in cases]
        starts = rng.permutation(["min", "neutral", "max"]).tolist()[: 1 if self.is_quick else 3]
        for start in starts if shares else ():
            checks.append((f"from the {start} position", started_at(self.net, start), cases[rng.integers(len(cases))]))
        for name, net, case in checks:
            if problem := self.broken(net, move, case):
                raise Wrong(f"the move {point_text(move)} is inside, but has {problem} ({name}, case {case})")

    def is_outside(self, move: np.ndarray) -> bool:
        return any(self.broken(net, move, case) for net in self._rests() for case in self.cases())

    def _rests(self) -> Iterator[pp.pandapowerNet]:
        count = len(bands_of(self.net))
        corners = sorted(product((0, 1), repeat=count), key=lambda shares: len(set(shares)))
        inner = (
            (*corner[:row], share, *corner[row + 1 :])
            for share, row, corner in product(INNER_SHARES, range(count), corners)
        )
        return (resting_at(self.net, shares) for shares in dict.fromkeys([*corners, *inner]))

    def judge(self, boundary: Any, pairs: int = 3, seed: int = 0) -> Evidence:
        """So many pairs of points, on stretches with different limits first. ``boundary`` is None for no region."""
        rng = np.random.default_rng(seed)
        if boundary is None:
            if not self.is_outside(np.zeros(2)):
                raise TooSmall("no region was found, but the base case keeps every limit")
            return Evidence(empty=True)
        for inner, outer in probes(boundary, rng, pairs):
            self.inside(inner - boundary.base, rng)
            if outer is not None and not self.is_outside(outer - boundary.base):
                raise TooSmall(f"{point_text(outer)} is outside, but keeps every limit")
            self.evidence.places += 1 + (outer is not None)
        if not self.evidence.places:
            raise JudgeFailed("the region is too thin for any point")
        self.evidence.complete = boundary.complete
        return self.evidence


def probes(boundary: Any, rng: np.random.Generator, count: int) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Points on both sides of the edge. Beyond the bounds, and beyond what was explored, there is no outer one."""
    points, low, high = boundary.points, *np.reshape(boundary.region.bounds, (2, 2))
    region = shapely.transform(boundary.region, lambda xy: xy / (high - low))
    found: dict[str, list[tuple[np.ndarray, np.ndarray | None]]] = {}
    for _, curve in points.groupby("curve"):
        starts = curve[["x", "y"]].to_numpy() / (high - low)
        for start, chord, limit in zip(starts, np.roll(starts, -1, axis=0) - starts, curve.limit, strict=True):
            if not chord.any():
                continue
            place, normal = start + rng.uniform() * chord, np.array([-chord[1], chord[0]]) / np.hypot(*chord)
            inner, outer = place + OFFSET * normal, place - OFFSET * normal
            is_open = limit in ("bounds", "unexplored")
            ends = shapely.points([inner, outer])
            is_across = shapely.contains(region, ends).tolist() == [True, False]
            if is_across and shapely.distance(region.boundary, ends).min() > 0.8 * OFFSET:
                found.setdefault(limit, []).append((inner * (high - low), None if is_open else outer * (high - low)))
    ranked = [
        (rank + (limit == "bounds") * count + rng.uniform(), own[row])
        for limit, own in found.items()
        for rank, row in enumerate(rng.permutation(len(own)))
    ]
    return [pair for _, pair in sorted(ranked, key=lambda item: item[0])[:count]]
