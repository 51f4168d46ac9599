"""Tap changers and switched shunts. Both are taken as continuous between their stops, with the band reserved."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import DiscreteTapControl

from pandapower_vfb._adapter.controllers.draft import Draft, Source
from pandapower_vfb._grid.estimates import vm_responses

WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
LEAST_EFFECT = 1e-3  # of the voltage that an actuator makes at its own place


class _Tap(NamedTuple):
    source: Source
    table: str
    place: int
    measured: int
    band: tuple[float, float]
    branch: int
    side: int
    """The end of the branch at which the ratio changes."""
    step: complex
    exponent: int
    rate: float
    """Its steps for each p.u. by which the controller wants the voltage raised."""


def read_taps(draft: Draft, sources: Sequence[Source]) -> None:
    """Transformers that hold the same node move together."""
    groups: dict[int, list[_Tap]] = {}
    for tap in (tap for source in sources for tap in _taps_of(draft, source)):
        groups.setdefault(tap.measured, []).append(tap)
    for node, (first, *others) in groups.items():
        for other in others:
            if not np.allclose(other.band, first.band, rtol=0, atol=1e-9):
                bus = draft.model.bus_of(node)
                other.source.refuse(f"{first.source} holds bus {bus} at another voltage, or within another band")
        draft.add_regulator(first.table, int(draft.net[first.table].index[first.place]))
        draft.hold_voltage(first.source, node, *first.band)
        _check_effect(draft, [first, *others])
        for tap in (first, *others):
            _add_tap(draft, tap)
        if len({draft.column(tap.table, "tap_pos")[tap.place] for tap in (first, *others)}) > 1:
            draft.caveats.append(
                f"The taps that hold bus {draft.model.bus_of(node)} differ in tap_pos. They move together from there, "
                "and keep the current that circulates between them."
            )


def _taps_of(draft: Draft, source: Source) -> Iterator[_Tap]:
    controller, model = source.controller, draft.model
    table = controller.element
    if controller.side not in WINDINGS.get(table, ()):
        source.refuse(f"it has element={table!r} and side={controller.side!r}")
    places, is_discrete = (
        draft.places(source, table, controller.element_index),
        isinstance(controller, DiscreteTapControl),
    )
    names = ("vm_lower_pu", "vm_upper_pu") if is_discrete else ("vm_set_pu", "vm_set_pu")
    rows = draft.net[table]
    for place, low, high in zip(places, *(source.numbers(name, len(places)).tolist() for name in names), strict=True):
        name = f"{table} {rows.index[place]}"
        kind, side, has_table, at_star = (
            None if column not in rows or pd.isna(cell := rows[column].iat[place]) else cell
            for column in ("tap_changer_type", "tap_side", "tap_dependency_table", "tap_at_star_point")
        )
        percent, degree = (draft.column(table, f"tap_step_{unit}")[place] for unit in ("percent", "degree"))
        measured = int(model.bus_nodes[model.buses.get_loc(rows[f"{controller.side}_bus"].iat[place])])
        winding = WINDINGS[table].index(side) if table == "trafo3w" and side in WINDINGS[table] else 0
        branch = int(model.branches[table][1][winding, place])
        if branch < 0 or measured < 0:
            draft.idle(source, f"{name} is switched off or has no supply")
        elif model.grid.is_slack[measured if model.wiring is None else model.wiring.set_point_nodes[measured]]:
            draft.idle(source, f"a slack holds the voltage that {name} is to regulate")
        elif has_table or kind not in (None, "", "Ratio", "Symmetrical"):
            source.refuse(f"{name} has " + ("a tap_dependency_table" if has_table else f"tap_changer_type={kind!r}"))
        elif not kind or side not in WINDINGS[table] or not abs(percent) > 0:
            missing = "tap_changer_type" if not kind else "tap_step_percent" if side in WINDINGS[table] else "tap_side"
            draft.idle(source, f"{name} has no {missing}, so that pandapower ignores its tap")
        elif at_star and math.isnan(degree):
            draft.idle(source, f"pandapower ignores the tap at the star point of {name} without a tap_step_degree")
        else:
            if not low <= high or (is_discrete and low == high):
                source.refuse(f"its band from {low:g} to {high:g} p.u. is empty")
            if model.wiring is not None:
                _check_sequences(draft, source, place, side, degree)
            step = percent / 100 * cmath.exp(1j * math.radians(np.nan_to_num(degree)))
            lowers = ((side == "hv") != (controller.side == "hv")) == (step.real > 0)
            # Discrete controllers take equal steps, and continuous ones make equal changes of voltage.
            size = (
                0.01
                if is_discrete
                else abs(step)
                * float(np.ravel(controller.t_nom)[0 if np.size(controller.t_nom) == 1 else places.index(place)])
            )
            end, exponent = (side != "hv") != bool(at_star), 1 if at_star else -1
            yield _Tap(
                source,
                table,
                place,
                measured,
                (low, high),
                branch,
                int(end),
                step,
                exponent,
                (-1 if lowers else 1) / size,
            )


def _check_sequences(draft: Draft, source: Source, place: int, side: str, degree: float) -> None:
    """On three phases, a tap must scale every sequence alike."""
    name = f"trafo {draft.net.trafo.index[place]}"
    if np.nan_to_num(degree) % 180:
        source.refuse(f"{name} has a tap_step_degree, which is not modelled with mode='pf_3ph'")
    if side == "lv" and np.nan_to_num([draft.column("trafo", own)[place] for own in ("rn_ohm", "xn_ohm")]).any():
        source.refuse(f"{name} has its tap on the lv side and an earthing impedance, which the tap would scale")


def _add_tap(draft: Draft, tap: _Tap) -> None:
    names = ("tap_pos", "tap_neutral", "tap_min", "tap_max")
    position, neutral, *stops = (float(draft.column(tap.table, name)[tap.place]) for name in names)
    label = int(draft.net[tap.table].index[tap.place])
    if not getattr(tap.source.controller, "check_tap_bounds", True):
        stops = [-math.inf, math.inf]
    if math.isnan(position) or math.isnan(neutral) or not stops[0] <= stops[1]:
        tap.source.refuse(f"{tap.table} {label} lacks one of {', '.join(names)}, or its tap_min is above its tap_max")
    draft.claim_cell(tap.source, (tap.table, label, "tap_pos"))
    converted = 1 + tap.step * (position - neutral)
    draft.add_actuator(
        (tap.table, label, "tap_pos"),
        int(draft.model.grid.ends[tap.side, tap.branch]),
        start=position,
        rate=tap.rate,
        stops=stops,
        factor=((1 - tap.step * neutral) / converted, tap.step / converted, tap.exponent),
        branch=tap.branch,
        is_switched=True,
    )
    for side in (0, 1):
        draft.add_branch_terms(tap.branch, side)


def _check_effect(draft: Draft, taps: Sequence[_Tap]) -> None:
    """The taps must move their voltage the way that the controller expects, and by less than its band in one step."""
    grid, first = draft.model.grid, taps[0]
    width, largest = first.band[1] - first.band[0], max(abs(tap.step.real) for tap in taps)
    feeds = np.zeros(grid.size)
    for tap in taps:
        push = (
            math.copysign(grid.susceptance[tap.branch], 1) * tap.exponent * tap.step.real * math.copysign(1, tap.rate)
        )
        feeds[grid.ends[[tap.side, 1 - tap.side], tap.branch]] += -push, push
    effect, bus = vm_responses(grid, feeds)[first.measured], draft.model.bus_of(first.measured)
    if effect < LEAST_EFFECT * largest:
        first.source.refuse(f"its tap does not move the voltage of bus {bus} in the direction that it expects")
    _check_width(first.source, width, effect)


def _check_width(source: Source, width: float, effect: float) -> None:
    if 0 < width < effect * (1 - 1e-9):
        source.refuse(
            f"its band of {width:.3g} p.u. is too narrow to rest in: one step moves the voltage by about {effect:.3g}"
        )


def read_shunts(draft: Draft, sources: Sequence[Source]) -> None:
    model, grid = draft.model, draft.model.grid
    for source in sources:
        controller = source.controller
        place, label = draft.places(source, "shunt", controller.shunt_index)[0], int(controller.shunt_index)
        p_mw, q_mvar, step, rated_kv, has_table, is_on = (
            float(draft.column("shunt", name)[place])
            for name in ("p_mw", "q_mvar", "step", "vn_kv", "step_dependency_table", "in_service")
        )
        node, measured = (
            draft.node(source, bus) for bus in (draft.net.shunt["bus"].iat[place], controller.controlled_bus)
        )
        if not is_on or min(node, measured) < 0 or not q_mvar:
            draft.idle(source, f"shunt {label} is out of service, has no supply, or has no q_mvar")
            continue
        if has_table == 1:
            source.refuse(f"shunt {label} has a step_dependency_table")
        set_point, tolerance, increment = (source.numbers(name)[0] for name in ("vm_set_pu", "tol", "increment"))
        stops = [0.0, source.numbers("step_max")[0]] if controller.check_step_bounds else [-math.inf, math.inf]
        power = complex(p_mw, q_mvar) / model.sn_mva * np.nan_to_num(model.base_kv[node] / rated_kv, nan=1.0) ** 2
        draft.claim_cell(source, ("shunt", label, "step"))
        draft.add_regulator("shunt", label)
        draft.hold_voltage(source, measured, set_point - tolerance, set_point + tolerance)
        responses = vm_responses(grid, (np.arange(grid.size) == node).astype(float))
        if not responses[measured] > LEAST_EFFECT * responses[node] or increment <= 0:
            source.refuse(f"its steps do not move the voltage of bus {controller.controlled_bus} towards its set-point")
        _check_width(source, max(2 * tolerance, 1e-300), responses[measured] * abs(power.imag) * increment)
        rate, factor = -1 / (power.imag * responses[node]), (1 - step, 1.0, 1)
        cell = ("shunt", label, "step")
        actuator = draft.add_actuator(cell, node, start=step, rate=rate, stops=stops, factor=factor, is_switched=True)
        draft.add_shunt_term(actuator, node, power)
