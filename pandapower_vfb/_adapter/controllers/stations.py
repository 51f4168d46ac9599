"""Station controllers: several units share the reactive power that holds a voltage or a flow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.controllers.draft import Draft, Source
from pandapower_vfb._adapter.controllers.units import q_range
from pandapower_vfb._grid.devices.compensators import Droops
from pandapower_vfb._grid.estimates import vm_responses

TERMINALS = {
    "res_line": {"from": (0, 0), "to": (0, 1)},
    "res_impedance": {"from": (0, 0), "to": (0, 1)},
    "res_trafo": {"hv": (0, 0), "lv": (0, 1)},
    "res_trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}
"""The winding and the end of the branch behind a result's column."""
LEAST_EFFECT = 1e-3
LEAST_POWER_FACTOR = 0.012  # pandapower raises a smaller one to this


class _Flow(NamedTuple):
    branch: int
    side: int
    sign: float


class _Error(NamedTuple):
    """``vm[node] + Re(weight * flows) - target``, where a node of -1 stands for none."""

    node: int
    weight: complex
    target: float


def read_stations(draft: Draft, sources: Sequence[Source], droops: Sequence[Source]) -> None:
    by_station: dict[int, Source] = {}
    for droop in droops:
        row = droop.controller.controller_idx
        if row not in [source.row for source in sources]:
            draft.idle(droop, f"controller {row} is no station controller in service")
        draft.claim(droop, ("controller", row, "set_point"), f"sets the set-point of controller {row}")
        by_station[row] = droop
    for source in sources:
        _read_station(draft, source, by_station.get(source.row))


def _mode(controller: Any) -> str:
    """Releases before the names of modes have a flag."""
    mode = vars(controller).get("control_modus", vars(controller).get("voltage_ctrl"))
    return ("V_ctrl" if mode else "Q_ctrl") if isinstance(mode, bool) else str(getattr(mode, "value", mode))


def _read_station(draft: Draft, source: Source, droop: Source | None) -> None:
    controller, model, grid = source.controller, draft.model, draft.model.grid
    if (controller.output_element, controller.output_variable) != ("sgen", "q_mvar"):
        source.refuse(f"it sets {controller.output_variable} of {controller.output_element}, and not q_mvar of sgen")
    places = np.array(draft.places(source, "sgen", controller.output_element_index))
    shares, nodes = (
        source.numbers("output_values_distribution", len(places)),
        model.nodes_of(draft.net.sgen["bus"].iloc[places]),
    )
    is_live = (draft.column("sgen", "in_service")[places] == 1) & (nodes >= 0)
    places, shares, nodes = places[is_live], shares[is_live], nodes[is_live]
    error, flows = _error(draft, source, droop)
    if not (shares * draft.column("sgen", "scaling")[places]).any() or (error.node < 0 and not flows):
        return draft.idle(source, "its units, or what it measures, are out of service or have no supply")
    sizes, labels = draft.column("sgen", "scaling")[places] / model.sn_mva, draft.net.sgen.index[places].tolist()

    feeds = np.bincount(nodes, shares * sizes, grid.size)
    responses = vm_responses(grid, feeds)
    pushes = np.abs(grid.susceptance) * (responses[grid.ends[0]] - responses[grid.ends[1]])
    flowing = sum(pushes[branch] * (1 - 2 * side) * sign for branch, side, sign in flows)
    effect = responses[error.node] * (error.node >= 0) - error.weight.imag * flowing
    reach = np.abs(responses).max()
    if not abs(effect) > LEAST_EFFECT * (reach if error.node >= 0 else np.abs(feeds).sum()) or not reach:
        source.refuse("its units' reactive power does not move what it measures")
    gain = reach / effect

    draft.add_regulator("sgen", labels[0])
    if error.node >= 0:
        if not error.weight:
            draft.claim_voltage(source, error.node)
        draft.add_reading("vm", error.node, gain)
    else:
        draft.claim(source, frozenset(flow[:2] for flow in flows), "holds that flow")
    draft.add_reading("inputs", int(draft.add_inputs([error.target])[0]), -gain)
    for branch, side, sign in flows:
        draft.add_branch_terms(branch, side, gain * sign * error.weight)
    if droop is not None and not _mode(controller).startswith("V_"):
        _add_voltage_droop(draft, droop, gain)
    lows, highs = q_range(draft, [source] * len(places), "sgen", places)
    scheduled = np.clip(draft.column("sgen", "q_mvar")[places], lows, highs)
    for label, node, share, size, given, *stops in zip(
        labels, nodes, shares, sizes, scheduled, lows, highs, strict=True
    ):
        if not stops[0] <= 0 <= stops[1]:
            source.refuse(f"the reactive limits of sgen {label} do not include zero")
        cell = ("sgen", label, "q_mvar")
        draft.claim_cell(source, cell)
        draft.overridden.append(cell)
        rate, stops = (share / reach, stops) if share else (1.0, [0.0, 0.0])
        actuator = draft.add_actuator(cell, node, start=0.0, rate=rate, stops=stops, factor=(1 - given, 1.0, 1))
        # pandapower scales all the power at a node as it does that of the voltage-dependent loads there.
        current, impedance = grid.current_share[node].imag, grid.impedance_share[node].imag
        for exponent, part in ((-2, 1 - current - impedance), (-1, current), (0, impedance)):
            if part:
                draft.add_shunt_term(actuator, node, -1j * size * part, exponent)


def _error(draft: Draft, source: Source, droop: Source | None) -> tuple[_Error, list[_Flow]]:
    controller, sn_mva, mode = source.controller, draft.model.sn_mva, _mode(source.controller)
    target = source.numbers("set_point")[0]
    if mode in ("V_ctrl", "V_ctrl_Q_droop"):
        bus = vars(controller).get("bus_idx")
        if controller.input_element == "res_bus" and droop is None:
            bus = np.ravel(controller.input_element_index)[0]
        elif bus is None:
            source.refuse("it has no bus_idx whose voltage it could hold")
        node = draft.node(source, bus)
        if droop is None or node < 0:
            return _Error(node, 0j, target), []
        if len(set(np.ravel(controller.input_variable))) > 1 or not droop.numbers("q_droop_mvar")[0]:
            droop.refuse("its q_droop_mvar is zero, or its station measures more than one column")
        weight = 1j * sn_mva / droop.numbers("q_droop_mvar")[0]
        return _Error(node, weight, droop.numbers("vm_set_pu")[0]), _flows(draft, source)
    if mode in ("Q_ctrl", "Q_ctrl_V_droop"):
        if droop is not None and droop.controller.q_set_mvar_bsc is not None:
            target = droop.numbers("q_set_mvar_bsc")[0]
        return _Error(-1, -1j, target / sn_mva), _flows(draft, source)
    if mode not in ("tan_phi_ctrl", "PF_ctrl", "PF_ctrl_ind", "PF_ctrl_cap") or droop is not None:
        source.refuse(f"its control_modus {mode!r} is not modelled" + " with a droop" * (droop is not None))
    if mode != "tan_phi_ctrl":
        target = math.copysign(min(max(abs(target), LEAST_POWER_FACTOR), 1.0), target)
        target = math.tan(math.acos(target)) * (1 if mode == "PF_ctrl_ind" else -1)
    return _Error(-1, -1j - target, 0.0), _flows(draft, source)


def _flows(draft: Draft, source: Source) -> list[_Flow]:
    controller, flows = source.controller, []
    table, labels = controller.input_element.removeprefix("res_"), np.ravel(controller.input_element_index)
    signs = vars(controller).get("input_sign") or [1] * len(labels)
    for label, variable, sign in zip(labels, np.ravel(controller.input_variable), signs, strict=True):
        ends = {f"q_{name}_mvar": end for name, end in TERMINALS.get(controller.input_element, {}).items()}
        if variable not in ends:
            source.refuse(f"it measures {variable} of {controller.input_element}, which is no branch's reactive power")
        (winding, side), place = ends[variable], draft.places(source, table, label)[0]
        if (branch := int(draft.model.branches[table][1][winding, place])) >= 0:
            flows.append(_Flow(branch, side, float(sign)))
    return flows


def _add_voltage_droop(draft: Draft, droop: Source, gain: float) -> None:
    """The set flow rises with the distance of a voltage from a band."""
    low, high, slope = (droop.numbers(name) for name in ("lb_voltage", "ub_voltage", "q_droop_mvar"))
    node, name = draft.node(droop, droop.controller.bus_idx), draft.new_name("droop")
    if node < 0 or low > high:
        droop.refuse("its bus has no supply, or its vm_set_lb is above its vm_set_ub")
    draft.devices.append(
        Droops(np.array(["controller"], object), np.array([droop.row]), np.array([node]), low, high, name)
    )
    draft.add_reading(name, 0, -gain * slope[0] / draft.model.sn_mva)
