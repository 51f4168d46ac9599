"""A substation and its feeders as circuits, from the textbook's models of a line and of a Dyn transformer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from judges.mixed.power_flow import Circuit
from judges.switching import Failure, Moves

BASE_MVA = 10.0
BASE_OHM, BASE_KA = 20.0**2 / BASE_MVA, BASE_MVA / (20.0 * 3**0.5)
_TURN = np.exp(2j * np.pi / 3)
TO_PHASES = np.array([[1, 1, 1], [_TURN**2, _TURN, 1], [_TURN, _TURN**2, 1]])
NO_CURVE = (0.8, 0.9, 1.1, 1.2), (0.0, 0.0, 0.0, 0.0)


class Unit(NamedTuple):
    """What draws or gives power."""

    bus: int
    phase: str | None = None
    q_curve: Sequence[Sequence[float]] | None = None
    is_delta: bool = False
    reads_mean: bool = False


class Regulator(NamedTuple):
    trafos: list[int]
    band: tuple[float, float]


class Network:
    """For nets whose rows count from 0, with 110 kV at bus 0 and 20 kV elsewhere. Lines come before transformers."""

    def __init__(self, net: Any, phases: int) -> None:
        self.phases, self.size = phases, len(net.bus)
        self.line, self.trafo, self.switch, self.gen, self.source = (
            {name: values.to_numpy() for name, values in net[table].items()}
            for table in ("line", "trafo", "switch", "gen", "ext_grid")
        )
        self.lines = len(net.line)
        line_ends, trafo_ends = (
            [self.line["from_bus"], self.line["to_bus"]],
            [self.trafo["hv_bus"], self.trafo["lv_bus"]],
        )
        self.ends = np.hstack([line_ends, trafo_ends]).T.astype(int)

    @property
    def ratings(self) -> np.ndarray:
        """The branches' rated currents in p.u."""
        line, trafo = self.line, self.trafo
        return np.append(line["max_i_ka"] * line["parallel"] / BASE_KA, trafo["sn_mva"] * trafo["parallel"] / BASE_MVA)

    def supply(self, failure: Failure, moves: Moves = ((), ())) -> tuple[set[int], int]:
        """The supplied buses, and the number of loops, also where there is no supply."""
        is_closed, couplers = self._connections(failure, moves)
        graph = nx.MultiGraph([*self.ends[is_closed.all(axis=1)].tolist(), *couplers])
        graph.add_node(0)
        loops = graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)
        return nx.node_connected_component(graph, 0), loops

    def circuit(
        self, failure: Failure, moves: Moves, units: Sequence[Unit], regulators: Sequence[Regulator]
    ) -> tuple[Circuit, np.ndarray]:
        """Also each bus's node."""
        (is_closed, couplers), nodes = self._connections(failure, moves), np.arange(self.size)
        for start, end in couplers:
            nodes[nodes == nodes[end]] = nodes[start]
        is_live = np.isin(np.arange(self.size), nodes[list(self.supply(failure, moves)[0])])
        is_closed &= is_live[nodes[self.ends]]
        y = self._admittances()[: self.phases]
        for end in range(2):  # a branch that is open at one end is a shunt at the other
            rows, other = np.flatnonzero(~is_closed[:, end]), 1 - end
            through = y[:, rows, end, other] * y[:, rows, other, end]
            y[:, rows, other, other] -= np.divide(through, y[:, rows, end, end], out=through, where=through != 0)
            y[:, rows, end, :] = y[:, rows, :, end] = 0
        trafo, tap_of = self.trafo, np.full(len(self.ends), -1)

        def ratios(column: str) -> np.ndarray:
            return 1 + trafo[column].astype(float) * trafo["tap_step_percent"] / 100

        firsts = np.array([one.trafos[0] for one in regulators], int)
        ranges = np.column_stack([ratios("tap_min"), ratios("tap_max")])[firsts]
        for number, one in enumerate(regulators):
            tap_of[rows := self.lines + np.array(one.trafos)] = number
            ranges[number] = ranges[number] if is_closed[rows].all(axis=1).any() else 1.0
        runs = is_live[nodes[self.gen["bus"]]] & ~np.isin(np.arange(len(self.gen["bus"])), failure.get("gen", ()))
        settings = np.column_stack([self.gen[name].astype(float) for name in ("vm_pu", "min_q_mvar", "max_q_mvar")])
        to_phases = TO_PHASES[: self.phases, : self.phases].copy()
        by_phase = [[1.0 if one.phase is None else 3.0 * (one.phase == own) for own in "abc"] for one in units]
        return Circuit(
            to_phases=to_phases,
            to_sequences=np.linalg.inv(to_phases),
            source_admittances=self._source_admittances(),
            no_load=is_live * np.exp(-1j * np.radians(trafo["shift_degree"][0]) * (np.arange(self.size) > 0)),
            ends=np.ascontiguousarray(nodes[self.ends]),
            admittances=y,
            ratios=np.append(np.ones(self.lines), ratios("tap_pos")),
            tap_of=tap_of,
            tap_nodes=nodes[trafo["lv_bus"][firsts]],
            tap_ranges=ranges,
            gen_nodes=nodes[self.gen["bus"][runs]],
            gen_settings=settings[runs] / [1, BASE_MVA, BASE_MVA],
            unit_nodes=nodes[[one.bus for one in units]],
            unit_phases=np.array(by_phase)[:, : self.phases].copy(),
            is_delta=np.array([one.is_delta for one in units]),
            reads_mean=np.array([one.reads_mean for one in units]),
            q_curves=np.array([one.q_curve or NO_CURVE for one in units]),
        ), nodes

    def _connections(self, failure: Failure, moves: Moves) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """Whether each end of each branch is connected, and the pairs of buses that a switch joins."""
        closed, lost = self.switch["closed"].copy(), failure.get("bus", ())
        closed[list(moves[0])], closed[list(moves[1])] = True, False
        is_closed, couplers = ~np.isin(self.ends, lost), []
        is_closed[[*failure.get("line", ()), *(self.lines + row for row in failure.get("trafo", ()))]] = False
        for bus, other, kind, conducts in zip(*map(self.switch.get, ("bus", "element", "et")), closed, strict=True):
            if kind == "b" and conducts and bus not in lost and other not in lost:
                couplers.append((int(bus), int(other)))
            elif kind != "b" and not conducts:
                branch = other + self.lines * (kind == "t")
                is_closed[branch] &= self.ends[branch] != bus
        return is_closed, couplers

    def _admittances(self) -> np.ndarray:
        line, trafo = self.line, self.trafo

        def pi(mark: str) -> np.ndarray:
            series = line["parallel"] * BASE_OHM / (line[f"r{mark}_ohm_per_km"] + 1j * line[f"x{mark}_ohm_per_km"])
            series = series / line["length_km"]
            shunt = 50j * np.pi * 1e-9 * line[f"c{mark}_nf_per_km"] * line["length_km"] * line["parallel"] * BASE_OHM
            return np.array([[series + shunt, -series], [-series, series + shunt]])

        def impedance(mark: str) -> np.ndarray:
            size, real = trafo[f"vk{mark}_percent"] / 100, trafo[f"vkr{mark}_percent"] / 100
            return (real + 1j * np.sqrt(size**2 - real**2)) / rating

        rating, iron = trafo["sn_mva"] * trafo["parallel"] / BASE_MVA, trafo["pfe_kw"] / 1000 / trafo["sn_mva"]
        magnetizing = (iron - 1j * np.sqrt(np.maximum((trafo["i0_percent"] / 100) ** 2 - iron**2, 0))) * rating
        half, shift = 2 / impedance(""), np.exp(1j * np.radians(trafo["shift_degree"]))
        across = half**2 / (2 * half + magnetizing)
        trafos = [
            np.array([[half - across, -across * turn], [-across / turn, half - across]]) for turn in (shift, 1 / shift)
        ]
        # The delta shorts the zero sequence behind its own share of the leakage.
        delta, star = impedance("0") * trafo["si0_hv_partial"], impedance("0") * (1 - trafo["si0_hv_partial"])
        core = np.abs(impedance("0")) * trafo["mag0_percent"] / 100 * np.exp(1j * np.arctan2(1, trafo["mag0_rx"]))
        trafos.append(np.array([[0, 0], [0, 1]])[..., None] / (star + 1 / (1 / delta + 1 / core)))
        return np.concatenate([[pi(""), pi(""), pi("0")], trafos], axis=-1).transpose(0, 3, 1, 2).copy()

    def _source_admittances(self) -> np.ndarray:
        mva, rx, x0x, r0x0 = (self.source[name][0] for name in ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"))
        reactance = 1.1 * BASE_MVA / mva / np.hypot(rx, 1)
        return np.array([0, 1 / (reactance * (rx + 1j)), 1 / (reactance * x0x * (r0x0 + 1j))])
