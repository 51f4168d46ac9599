"""Tap changers. They are taken as continuous between their stops, with the band reserved."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import DiscreteTapControl

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Mover, Source, beyond_band
from pandapower_vfb._adapter.controllers.controls import SET_POINT, Readout
from pandapower_vfb._adapter.controllers.curves import CharacteristicCurve, joined, read_curve
from pandapower_vfb._adapter.controllers.tables import Table, follows_splines, follows_table, tap_table, windings_of
from pandapower_vfb._grid.devices.compensators import SetPoints
from pandapower_vfb._grid.estimates import vm_responses

WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
LEAST_EFFECT = 1e-3  # of the voltage that a tap makes at its own place


class _Tap(NamedTuple):
    source: Source
    table: str
    place: int
    measured: int
    middle: float
    """The middle of its voltage band in p.u.; 0 if a ``setter`` gives it."""
    half_width: float
    setter: Source | None
    branch: int
    side: int
    """The end of the branch at which the ratio changes."""
    step: complex
    exponent: int
    rate: float
    """The tap's steps for each p.u. by which the controller wants the voltage raised."""
    start: float
    stops: list[float]
    """The lowest and the highest position. Like the start, they are counted from the neutral position."""
    rows: Table | None

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.source.controller, DiscreteTapControl)


def read_taps(builder: ControlBuilder, sources: Sequence[Source], setters: Sequence[Source]) -> None:
    """Add a regulator for each node that taps hold; its taps move together.

    ``setters`` give taps their ``vm_set_pu``.
    """
    by_row: dict[int, Source] = {}
    for setter in setters:
        row = np.ravel(setter.controller.output_element_index).tolist()[0]
        if row not in [source.row for source in sources]:
            builder.idle(setter, f"controller {row} is no tap controller in service")
        builder.claim(setter, ("controller", row, "vm_set_pu"), f"sets the set-point of controller {row}")
        by_row[row] = setter
    groups: dict[int, list[_Tap]] = {}
    for tap in (tap for source in sources for tap in _taps_of(builder, source, by_row.get(source.row))):
        groups.setdefault(tap.measured, []).append(tap)
    for taps in groups.values():
        _read_group(builder, taps)


def _read_group(builder: ControlBuilder, taps: Sequence[_Tap]) -> None:
    first, bus = taps[0], builder.model.bus_of(taps[0].measured)
    curves = [tap.setter and read_curve(builder, tap.setter) for tap in taps]
    for tap, curve in zip(taps[1:], curves[1:], strict=True):
        is_alike = abs(tap.middle - first.middle) < 1e-9 and curve == curves[0]
        if not is_alike or ((tap.is_discrete or first.is_discrete) and abs(tap.half_width - first.half_width) > 1e-9):
            tap.source.refuse(f"{first.source} holds bus {bus} at another voltage, or within another band")
        if max(tap.source.levels) != max(first.source.levels):
            tap.source.refuse(f"{first.source} holds bus {bus} too, but on another level")
    builder.add_regulator(first.table, _label(builder, first))
    lowest, highest = (min(curves[0].y), max(curves[0].y)) if curves[0] else (first.middle, first.middle)
    half_width, effect = max(tap.half_width for tap in taps), _effect(builder, taps)
    if first.is_discrete:
        low, high = first.middle - half_width, first.middle + half_width
        beyond = beyond_band(builder, first.source, 2 * half_width, effect * (highest + half_width))
    else:  # its tol is relative to the voltage
        low, high = (
            first.middle - highest * half_width / (1 + half_width),
            first.middle + highest * half_width / (1 - half_width),
        )
        beyond = 0.0
    spare = 0.0 if first.is_discrete else half_width * highest / lowest - min(tap.half_width for tap in taps)
    builder.hold_voltage([tap.source for tap in taps], first.measured, low, high, beyond, spare)
    for tap in taps:
        _add_tap(builder, tap)
    if curves[0]:
        _add_set_points(builder, taps, curves[0])
    if len({builder.column(tap.table, "tap_pos")[tap.place] for tap in taps}) > 1:
        builder.caveats.append(
            f"The taps that hold bus {bus} differ in tap_pos. They move together from there, "
            "and keep the current that circulates between them."
        )


def _label(builder: ControlBuilder, tap: _Tap) -> int:
    return int(builder.net[tap.table].index[tap.place])


def _cell(rows: pd.DataFrame, column: str, place: int) -> Any:
    return None if column not in rows or pd.isna(cell := rows[column].iat[place]) else cell


def _taps_of(builder: ControlBuilder, source: Source, setter: Source | None) -> Iterator[_Tap]:
    controller, model = source.controller, builder.model
    table = source.attribute("element")
    if controller.side not in WINDINGS.get(table, ()):
        source.refuse(f"it has element={table!r} and side={controller.side!r}")
    places, rows = builder.places(source, table, source.attribute("element_index")), builder.net[table]
    is_discrete = isinstance(controller, DiscreteTapControl)
    for place, *band in zip(places, *_bands(builder, source, places, setter), strict=True):
        name, side = f"{table} {rows.index[place]}", _cell(rows, "tap_side", place)
        bus = rows[f"{controller.side}_bus"].iat[place]
        measured = int(model.bus_nodes[model.buses.get_loc(bus)])
        winding = WINDINGS[table].index(side) if table == "trafo3w" and side in WINDINGS[table] else 0
        branch = int(model.branches[table][1][winding, place])
        if branch < 0 or measured < 0:
            builder.idle(source, f"{name} is switched off or has no supply")
            continue
        if bus in builder.net.ext_grid["bus"][in_service(builder.net.ext_grid)].tolist():
            builder.idle(source, f"an ext_grid holds the voltage that {name} is to regulate")
            continue
        _check_changer(builder, source, table, place)
        if not band[1] >= 0 or (is_discrete and not band[1]):
            source.refuse(f"its band from {band[0] - band[1]:g} to {band[0] + band[1]:g} p.u. is empty")
        percent, degree = (builder.column(table, f"tap_step_{unit}")[place] for unit in ("percent", "degree"))
        step = np.nan_to_num(percent, nan=1.0) / 100 * cmath.exp(1j * math.radians(np.nan_to_num(degree)))
        lowers = ((side == "hv") != (controller.side == "hv")) == (step.real >= 0)
        start, stops, own = _travel(builder, source, table, place, step)
        step = step if own is None else complex(own.mean_step)
        # Discrete controllers take equal steps, and continuous ones make equal changes of voltage.
        size = 0.01 if is_discrete else abs(step) * _nominal_ratio(builder, table, place, controller.side)
        at_star = bool(_cell(rows, "tap_at_star_point", place))
        end, exponent, rate = int((side != "hv") != at_star), 1 if at_star else -1, (-1 if lowers else 1) / size
        yield _Tap(
            source,
            table,
            place,
            measured,
            band[0],
            band[1],
            setter,
            branch,
            end,
            step,
            exponent,
            rate,
            start,
            stops,
            own,
        )


def _bands(
    builder: ControlBuilder, source: Source, places: list[int], setter: Source | None
) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half the width of each transformer's band."""
    count, is_discrete = len(places), isinstance(source.controller, DiscreteTapControl)
    if is_discrete and setter is None:
        low, high = (source.numbers(name, count) for name in ("vm_lower_pu", "vm_upper_pu"))
        return (low + high) / 2, (high - low) / 2
    half_steps = (
        np.abs(builder.column(source.controller.element, "tap_step_percent")[places]) / 200 if is_discrete else 0
    )
    return np.zeros(count) if setter else source.numbers("vm_set_pu", count), source.numbers("tol", count) + half_steps


def _nominal_ratio(builder: ControlBuilder, table: str, place: int, measured: str) -> float:
    """The ratio of the rated voltages over that of the buses', by which a continuous controller divides its moves."""
    high, low = (
        builder.column(table, f"vn_{side}_kv")[place]
        / builder.net.bus["vn_kv"].at[builder.net[table][f"{side}_bus"].iat[place]]
        for side in ("hv", "mv" if measured == "mv" else "lv")
    )
    return float(low / high)


def _check_changer(builder: ControlBuilder, source: Source, table: str, place: int) -> None:
    """Refuse a tap that lacks one of its cells: pandapower ignores it, and its controller runs to a stop in vain."""
    rows = builder.net[table]
    name, kind, side = (
        f"{table} {rows.index[place]}",
        _cell(rows, "tap_changer_type", place),
        _cell(rows, "tap_side", place),
    )
    percent, degree = (builder.column(table, f"tap_step_{unit}")[place] for unit in ("percent", "degree"))

    def lacks(column: str, example: Any) -> None:
        source.refuse(
            f"pandapower ignores the tap of {name} while its {column} is {_cell(rows, column, place)!r}",
            "controllers='off' to keep the tap fixed",
            f"Set that cell, as in net.{table}.at[{rows.index[place]}, {column!r}] = {example!r}",
        )

    if side not in WINDINGS[table]:
        lacks("tap_side", "hv")
    if follows_table(builder.net, table)[place]:
        if not isinstance(source.controller, DiscreteTapControl):
            mend = "Use a DiscreteTapControl"
            source.refuse(
                f"pandapower reads the tap_dependency_table of {name} at whole steps only", "controllers='off'", mend
            )
        return
    if "tap_changer_type" not in rows and "tap_phase_shifter" in rows:  # as before pandapower 3
        kind = "Ideal" if _cell(rows, "tap_phase_shifter", place) else "Ratio"
    if kind == "Ideal":
        source.refuse(
            f"{name} has tap_changer_type='Ideal', which turns the angle and leaves the magnitude", "controllers='off'"
        )
    if kind not in ("Ratio", "Symmetrical"):
        lacks("tap_changer_type", "Ratio")
    if not abs(percent) > 0:
        lacks("tap_step_percent", 1.5)
    if _cell(rows, "tap_at_star_point", place) and math.isnan(degree):
        lacks("tap_step_degree", 0.0)
    if builder.model.wiring is None:
        return
    # On three phases, a tap must scale every sequence alike.
    if np.nan_to_num(degree) % 180:
        source.refuse(f"{name} has a tap_step_degree, which is not modelled on three phases", "mode='pf'")
    if side == "lv" and np.nan_to_num([builder.column("trafo", own)[place] for own in ("rn_ohm", "xn_ohm")]).any():
        source.refuse(
            f"{name} has its tap on the lv side and an earthing impedance, which the tap would scale", "mode='pf'"
        )


def _travel(
    builder: ControlBuilder, source: Source, table: str, place: int, step: complex
) -> tuple[float, list[float], Table | None]:
    """Where a tap starts, its stops, and its table if it has one."""
    names, has_table = ("tap_pos", "tap_neutral", "tap_min", "tap_max"), follows_table(builder.net, table)[place]
    position, neutral, *stops = (float(builder.column(table, name)[place]) for name in names)
    if not getattr(source.controller, "check_tap_bounds", True):
        stops = [-math.inf, math.inf]
    if math.isnan(position) or (math.isnan(neutral) and not has_table) or not stops[0] <= stops[1]:
        name = f"{table} {builder.net[table].index[place]}"
        source.refuse(f"{name} lacks one of {', '.join(names)}, or its tap_min is above its tap_max")
    if has_table or follows_splines(builder.net, table)[place]:
        rows = tap_table(builder, source, table, place, stops, step)
        return rows.start, rows.stops, rows
    return position - neutral, [stop - neutral for stop in stops], None


def _add_tap(builder: ControlBuilder, tap: _Tap) -> None:
    cell, converted = (tap.table, _label(builder, tap), "tap_pos"), 1 + tap.step * tap.start
    neutral = builder.column(tap.table, "tap_neutral")[tap.place] if tap.rows is None else 0.0
    builder.claim_cell(tap.source, cell)
    node = int(builder.model.grid.ends[tap.side, tap.branch])
    actuator = builder.add_actuator(
        cell,
        node,
        start=neutral + tap.start,
        rate=tap.rate,
        stops=[neutral + stop for stop in tap.stops],
        factor=((1 - tap.step * neutral) / converted, tap.step / converted, tap.exponent),
        branch=tap.branch,
        is_switched=True,
        points=None if tap.rows is None else tap.rows.steps,
    )
    rating = builder.column(tap.table, "sn_mva" if tap.table == "trafo" else "sn_hv_mva")[tap.place]
    travel = min(abs(tap.step) * (tap.stops[1] - tap.stops[0]), 1.0)
    builder.movers.append(
        Mover(tap.source, node, travel, tap.branch, rating / builder.model.sn_mva / len(builder.model.phases))
    )
    if tap.rows is None:
        for side in (0, 1):
            builder.add_branch_terms(tap.branch, side)
    else:
        builder.add_windings(
            actuator, windings_of(builder, tap.table, tap.place, tap.rows, (tap.branch, tap.side, tap.exponent))
        )


def _effect(builder: ControlBuilder, taps: Sequence[_Tap]) -> float:
    """The largest share by which one step of the taps moves their voltage, which it must in the right direction."""
    grid, first = builder.model.grid, taps[0]
    feeds = np.zeros(grid.size)
    for tap in taps:
        push = (
            math.copysign(grid.susceptance[tap.branch], 1) * tap.exponent * tap.step.real * math.copysign(1, tap.rate)
        )
        feeds[grid.ends[[tap.side, 1 - tap.side], tap.branch]] += -push, push
    effect, bus = vm_responses(grid, feeds)[first.measured], builder.model.bus_of(first.measured)
    if effect < LEAST_EFFECT * max(abs(tap.step.real) for tap in taps):
        first.source.refuse(f"its tap does not move the voltage of bus {bus} in the direction that it expects")
    if not first.is_discrete:
        return effect
    least_ratio = min(abs(1 + tap.step * stop) for tap in taps for stop in tap.stops)
    return effect * max(1.0 if tap.rows is None else tap.rows.longest_step for tap in taps) / least_ratio


def _add_set_points(builder: ControlBuilder, taps: Sequence[_Tap], curve: CharacteristicCurve) -> None:
    """Make the taps' regulator, which is the last so far, hold a curve over each one's flow."""
    grid, first, name, meters = builder.model.grid, taps[0], builder.new_name("set-points"), []
    for number in range(len(taps)):
        builder.add_reading(name, number, -1.0)
    for tap in taps:
        assert tap.setter is not None
        setter, label = tap.setter, _label(builder, tap)
        controller, element, variable = setter.controller, f"res_{tap.table}", setter.controller.input_variable
        is_own = np.array_equal(np.ravel(controller.input_element_index), np.ravel(tap.source.controller.element_index))
        if not (is_own and controller.input_element == element):
            setter.refuse(f"it reads another element than {tap.table} {label}, whose set-point it gives")
        if max(setter.levels) > max(tap.source.levels):
            setter.refuse(
                f"it acts on a later level than {tap.source}, which then holds the set-point of the run before"
            )
        is_active = variable.startswith("p_")
        builder.check_answers(setter, to_active_power=is_active)
        (ends, other_ends), (row, other_row) = (
            own.T[[first.branch, tap.branch]] for own in (grid.ends, grid.currents.values)
        )
        is_twin = np.array_equal(ends, other_ends) and np.allclose(row, other_row, rtol=1e-9, atol=0)
        if tap is not first and not (is_twin and variable == first.setter.controller.input_variable):  # type: ignore[union-attr]
            setter.refuse(f"{first.source} holds the same bus by another flow, so that their taps would run apart")
        flow = builder.terminal(setter, element, label, variable, ("p_{}_mw", "q_{}_mvar"))
        meters.append(builder.add_meter(tap.table, label, flow, 1.0 if is_active else -1j))
        builder.readouts.append(Readout((tap.table, label, SET_POINT), name, len(meters) - 1))
    elements, labels, branches = zip(*((tap.table, _label(builder, tap), tap.branch) for tap in taps), strict=True)
    columns = np.array(elements, object), *map(np.array, (labels, branches, meters, [builder.model.sn_mva] * len(taps)))
    builder.devices.append(SetPoints(*columns, joined([curve] * len(taps)), name))  # type: ignore[arg-type, call-arg]
