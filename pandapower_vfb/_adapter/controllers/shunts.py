"""Switched shunts. They are taken as continuous between their stops, with the band reserved."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Mover, Source, beyond_band
from pandapower_vfb._adapter.controllers.tables import follows_table, shunt_table
from pandapower_vfb._grid.devices.pieces import Polylines
from pandapower_vfb._grid.devices.tabled import TabledLosses
from pandapower_vfb._grid.estimates import vm_responses

LEAST_EFFECT = 1e-3  # of the voltage that a shunt makes at its own place


def read_shunts(builder: ControlBuilder, sources: Sequence[Source]) -> None:
    live = []
    for source in sources:
        controller = source.controller
        place = builder.places(source, "shunt", controller.shunt_index)[0]
        node, held = (
            builder.node(source, bus) for bus in (builder.net.shunt["bus"].iat[place], controller.controlled_bus)
        )
        if builder.column("shunt", "in_service")[place] and min(node, held) >= 0:
            live.append((source, place, node, held))
        else:
            builder.idle(source, f"shunt {controller.shunt_index} or its bus is switched off or has no supply")
    if not live:
        return
    feeds = np.array([np.arange(builder.model.grid.size) == node for _, _, node, _ in live], float)
    # A step moves the voltage further once an outage has weakened the grid.
    rows, measured = np.arange(len(live)), np.array([held for *_, held in live])
    largest = np.max([vm_responses(grid, feeds)[rows, measured] for grid in builder.grids()], axis=0)
    for shunt, responses, response in zip(live, vm_responses(builder.model.grid, feeds), largest, strict=True):
        _read_shunt(builder, *shunt, responses, response)


def _read_shunt(
    builder: ControlBuilder, source: Source, place: int, node: int, measured: int, responses: np.ndarray, largest: float
) -> None:
    model, controller, label = builder.model, source.controller, int(source.controller.shunt_index)
    p_mw, q_mvar, start, rated_kv = (
        builder.column("shunt", name)[place] for name in ("p_mw", "q_mvar", "step", "vn_kv")
    )
    if not q_mvar:
        source.refuse(f"shunt {label} has no q_mvar, whose sign tells the controller which way to step")
    set_point, tolerance, increment = (source.numbers(name)[0] for name in ("vm_set_pu", "tol", "increment"))
    stops = [0.0, source.numbers("step_max")[0]] if controller.check_step_bounds else [-math.inf, math.inf]
    scale = np.nan_to_num(model.base_kv[node] / rated_kv, nan=1.0) ** 2 / model.sn_mva
    power, table = complex(p_mw, q_mvar) * scale, None
    if follows_table(builder.net, "shunt")[place]:
        table = shunt_table(builder, source, place, stops)
        power, start, stops = 1j * table.mean_step * scale, table.start, table.stops
        increment *= table.longest_step
    if not (responses[measured] > LEAST_EFFECT * responses[node] and increment > 0 and power.imag * q_mvar > 0):
        source.refuse(f"its steps do not move the voltage of bus {controller.controlled_bus} towards its set-point")
    cell, low, high = ("shunt", label, "step"), set_point - tolerance, set_point + tolerance
    builder.claim_cell(source, cell)
    builder.add_regulator("shunt", label)
    beyond = beyond_band(builder, source, 2 * tolerance, largest * abs(power.imag) * increment * high)
    builder.hold_voltage([source], measured, low, high, beyond)
    actuator = builder.add_actuator(
        cell,
        node,
        start=start,
        rate=-1 / (power.imag * responses[node]),
        stops=stops,
        factor=(1 - start, 1.0, 1),
        is_switched=True,
        points=None if table is None else table.steps,
    )
    builder.add_shunt_term(actuator, node, power)
    builder.movers.append(Mover(source, node, abs(power) * (stops[1] - stops[0])))
    if table is not None and np.ptp(losses := table.rows["p_mw"].to_numpy() * scale):
        curve = Polylines.through([table.curve(losses - table.at_start(losses))])
        where = np.array(["shunt"], object), np.array([label]), np.array([node]), np.array([actuator])
        builder.devices.append(TabledLosses(*where, curve, builder.new_name("losses")))
