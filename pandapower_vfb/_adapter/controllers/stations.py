"""Station controllers: several units share the reactive power that holds a voltage or a flow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.controllers.builder import LARGEST_LAG, ControlBuilder, Mover, Source
from pandapower_vfb._adapter.controllers.history import droop_set_point, has_run
from pandapower_vfb._adapter.controllers.units import NO_LIMIT, q_range
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._grid.devices.compensators import Droops
from pandapower_vfb._grid.estimates import vm_responses

LEAST_EFFECT = 1e-3
LEAST_POWER_FACTOR = 0.012  # pandapower raises a smaller one to this


class _MeasuredFlow(NamedTuple):
    branch: int
    side: int
    sign: float


class _Error(NamedTuple):
    """``vm[node] + Re(weight * flows) - target``, where a node of -1 stands for none."""

    node: int
    weight: complex
    target: float


def read_stations(builder: ControlBuilder, sources: Sequence[Source], droops: Sequence[Source]) -> None:
    by_station: dict[int, Source] = {}
    for droop in droops:
        row = droop.controller.controller_idx
        if row not in [source.row for source in sources]:
            builder.idle(droop, f"controller {row} is no station controller in service")
        builder.claim(droop, ("controller", row, "set_point"), f"sets the set-point of controller {row}")
        by_station[row] = droop
    for source in sources:
        _read_station(builder, source, by_station.get(source.row))


def _mode(station: Source, droop: Source | None) -> str:
    """The station's control mode, which a droop overrides. Older releases of pandapower have a flag in its place."""
    own = vars((droop or station).controller)
    mode = own.get("voltage_ctrl") if own.get("control_modus") is None else own["control_modus"]
    return ("V_ctrl" if mode else "Q_ctrl") if isinstance(mode, bool | np.bool_) else str(getattr(mode, "value", mode))


def _read_station(builder: ControlBuilder, source: Source, droop: Source | None) -> None:
    controller, model, grid = source.controller, builder.model, builder.model.grid
    if (controller.output_element, controller.output_variable) != ("sgen", "q_mvar"):
        source.refuse(f"it sets {controller.output_variable} of {controller.output_element}, and not q_mvar of sgen")
    places = np.array(builder.places(source, "sgen", controller.output_element_index))
    shares, nodes = (
        source.numbers("output_values_distribution", len(places)),
        model.nodes_of(builder.net.sgen["bus"].iloc[places]),
    )
    _check_shares(builder, source, places, shares)
    is_live = (builder.column("sgen", "in_service")[places] == 1) & (nodes >= 0)
    places, shares, nodes = places[is_live], shares[is_live], nodes[is_live]
    error, flows = _error(builder, source, droop)
    if not (shares * builder.column("sgen", "scaling")[places]).any() or (error.node < 0 and not flows):
        return builder.idle(source, "its units, or what it measures, are out of service or have no supply")
    sizes, labels = builder.column("sgen", "scaling")[places] / model.sn_mva, builder.net.sgen.index[places].tolist()

    feeds = np.bincount(nodes, shares * sizes, grid.size)
    responses = vm_responses(grid, feeds)
    pushes = np.abs(grid.susceptance) * (responses[grid.ends[0]] - responses[grid.ends[1]])
    flowing = sum(pushes[branch] * (1 - 2 * side) * sign for branch, side, sign in flows)
    effect = responses[error.node] * (error.node >= 0) - error.weight.imag * flowing
    reach = np.abs(responses).max()
    if not abs(effect) > LEAST_EFFECT * (reach if error.node >= 0 else np.abs(feeds).sum()) or not reach:
        source.refuse("its units' reactive power does not move what it measures")
    gain = reach / effect

    builder.add_regulator("sgen", labels[0])
    if error.node >= 0:
        if not error.weight:
            builder.claim_voltage(source, error.node)
        builder.add_reading("vm", error.node, gain)
    else:
        builder.claim(source, frozenset(flow[:2] for flow in flows), "holds that flow")
    _add_target(builder, source, droop, error, gain, len(flows))
    for branch, side, sign in flows:
        builder.add_branch_terms(branch, side, gain * sign * error.weight)
    if droop is not None and not _mode(source, droop).startswith("V_"):
        _add_voltage_droop(builder, droop, gain)
    lows, highs = q_range(builder, [source] * len(places), "sgen", places)
    scheduled = np.clip(builder.column("sgen", "q_mvar")[places], lows, highs)
    for label, node, share, size, given, *stops in zip(
        labels, nodes, shares, sizes, scheduled, lows, highs, strict=True
    ):
        if not stops[0] <= 0 <= stops[1]:
            source.refuse(f"the reactive limits of sgen {label} do not include zero", "enforce_q_lims=False")
        cell = ("sgen", label, "q_mvar")
        builder.claim_cell(source, cell)
        builder.overridden.append(cell)
        rate, stops = (share / reach, stops) if share else (1.0, [0.0, 0.0])
        actuator = builder.add_actuator(cell, node, start=0.0, rate=rate, stops=stops, factor=(1 - given, 1.0, 1))
        builder.movers.append(Mover(source, node, abs(size) * min(stops[1] - stops[0], NO_LIMIT)))
        # pandapower scales all the power at a node as it does that of the voltage-dependent loads there.
        current, impedance = grid.current_share[node].imag, grid.impedance_share[node].imag
        for exponent, part in ((-2, 1 - current - impedance), (-1, current), (0, impedance)):
            if part:
                builder.add_shunt_term(actuator, node, -1j * size * part, exponent)


def _check_shares(builder: ControlBuilder, source: Source, places: np.ndarray, shares: np.ndarray) -> None:
    """Refuse shares that pandapower erases for good: those of units at a reactive limit or out of service."""
    is_on, q_mvar = (builder.column("sgen", name)[places] for name in ("in_service", "q_mvar"))
    if has_run(source.controller) and (is_erased := (shares == 0) & (is_on == 1) & (q_mvar != 0)).any():
        label = builder.net.sgen.index[places[is_erased.argmax()]]
        mend = "Set its output_values_distribution again, or that sgen's q_mvar to 0 if it is to give none"
        source.refuse(f"an earlier run has erased the share of sgen {label}", mend=mend)


def _add_target(
    builder: ControlBuilder, source: Source, droop: Source | None, error: _Error, gain: float, flows: int
) -> None:
    """Add the band in which a station rests: within its ``tol``, and with a droop within the ``tol`` of both."""
    tolerance = min(one.numbers("tol")[0] for one in (source, droop) if one)
    if droop is not None and max(droop.levels) != max(source.levels):
        droop.refuse(f"it is on another level than {source}, whose set-point it gives")
    if error.weight or (lag := builder.lag(source, error.node)) > LARGEST_LAG:
        builder.check_answers(source)
        lag = 0.0
    scale = 1.0
    if error.node < 0:  # the tol of a power factor is on the mean of the flows
        scale = abs(gain)
        tolerance *= (flows if error.weight.real else 1) / builder.model.sn_mva
    middle, half_width = scale * error.target, scale * tolerance + lag
    builder.add_target(
        [one for one in (source, droop) if one], middle - half_width, middle + half_width, -gain / scale, lag
    )


def _error(builder: ControlBuilder, source: Source, droop: Source | None) -> tuple[_Error, list[_MeasuredFlow]]:
    controller, sn_mva, mode = source.controller, builder.model.sn_mva, _mode(source, droop)
    target = source.numbers("set_point")[0]
    if mode in ("V_ctrl", "V_ctrl_Q_droop"):
        bus = vars(controller).get("bus_idx")
        if controller.input_element == "res_bus" and droop is None:
            bus = np.ravel(controller.input_element_index)[0]
        elif bus is None:
            source.refuse("it has no bus_idx whose voltage it could hold")
        node = builder.node(source, bus)
        if droop is None or node < 0:
            return _Error(node, 0j, target), []
        if len(set(np.ravel(controller.input_variable))) > 1 or not droop.numbers("q_droop_mvar")[0]:
            droop.refuse("its q_droop_mvar is zero, or its station measures more than one column")
        weight = 1j * sn_mva / droop.numbers("q_droop_mvar")[0]
        return _Error(node, weight, _set_point(source, droop)), _flows(builder, source)
    if mode in ("Q_ctrl", "Q_ctrl_V_droop"):
        if droop is not None and vars(droop.controller).get("q_set_mvar_bsc") is not None:
            target = droop.numbers("q_set_mvar_bsc")[0]
        return _Error(-1, -1j, target / sn_mva), _flows(builder, source)
    if mode not in ("tan_phi_ctrl", "PF_ctrl", "PF_ctrl_ind", "PF_ctrl_cap") or droop is not None:
        source.refuse(f"its control_modus {mode!r} is not modelled" + " with a droop" * (droop is not None))
    if mode != "tan_phi_ctrl":
        target = math.copysign(min(max(abs(target), LEAST_POWER_FACTOR), 1.0), target)
        target = math.tan(math.acos(target)) * (1 if mode == "PF_ctrl_ind" else -1)
    return _Error(-1, -1j - target, 0.0), _flows(builder, source)


def _set_point(station: Source, droop: Source) -> float:
    if not is_number(value := droop_set_point(droop.controller, station.controller)):
        droop.refuse(f"its vm_set_pu is {value!r}")
    return float(value)


def _flows(builder: ControlBuilder, source: Source) -> list[_MeasuredFlow]:
    controller, flows = source.controller, []
    labels = np.ravel(controller.input_element_index)
    signs = vars(controller).get("input_sign", [1] * len(labels))
    for label, variable, sign in zip(labels, np.ravel(controller.input_variable), signs, strict=True):
        branch, side = builder.terminal(source, controller.input_element, label, variable, ["q_{}_mvar"])
        if branch >= 0:
            flows.append(_MeasuredFlow(branch, side, float(sign)))
    return flows


def _add_voltage_droop(builder: ControlBuilder, droop: Source, gain: float) -> None:
    """Add a droop by which the set flow rises with the distance of a voltage from a band."""
    low, high, slope = (droop.numbers(name) for name in ("lb_voltage", "ub_voltage", "q_droop_mvar"))
    node, name = builder.node(droop, droop.controller.bus_idx), builder.new_name("droop")
    if node < 0 or low > high:
        droop.refuse("its bus has no supply, or its vm_set_lb is above its vm_set_ub")
    builder.devices.append(
        Droops(np.array(["controller"], object), np.array([droop.row]), np.array([node]), low, high, name)
    )
    builder.add_reading(name, 0, -gain * slope[0] / builder.model.sn_mva)
