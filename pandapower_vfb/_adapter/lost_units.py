"""The loads, sgens and shunts of an outage, which the model has summed up by node."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from pandapower_vfb._adapter.changes import Change, direction_of
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import Outage, OutageLabel
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.model import Grid

_TABLES = ("load", "sgen", "shunt")


@dataclass(frozen=True, eq=False)
class LostUnits:
    changes: tuple[Change, ...]
    """The changes that take away the power of the failed loads and sgens."""
    admittances: dict[int, complex]
    """The admittances of the failed shunts, by node."""
    shares: dict[int, tuple[complex, complex]]
    """By node, the shares of constant current and impedance among the loads that are left."""

    @classmethod
    def of(cls, net: Any, model: Model, label: OutageLabel, outage: Outage) -> LostUnits | None:
        if outage.ext_grid and model.wiring is not None:
            _refuse(label, f"ext_grid {outage.ext_grid[0]} is on three phases", "mode='pf'")
        if not (outage.load or outage.sgen or outage.shunt):
            return None
        reader = _Reader(net, model, label, outage)
        changes = [*reader.powers("load"), *reader.powers("sgen")]
        return cls(tuple(changes), reader.admittances(), dict(reader.shares()))

    def taken_from(self, grid: Grid, model: Model) -> Grid:
        grid = grid.shifted(direction_of(self.changes, model))
        to_earth, shares = grid.shunts.values.copy(), np.array([grid.current_share, grid.impedance_share])
        for node, admittance in self.admittances.items():
            to_earth[0, node] -= admittance
        for node, own in self.shares.items():
            shares[:, node] = own
        shunts = replace(grid.shunts, values=to_earth)
        return replace(grid, shunts=shunts, current_share=shares[0], impedance_share=shares[1])

    def load_mw(self, is_counted: np.ndarray, model: Model) -> float:
        """The MW of the failed loads, except for those at the buses that are counted already."""
        loads = (one for one in self.changes if (one.table, one.column) == ("load", "p_mw"))
        return -sum(float(one.amounts[~is_counted[model.buses.get_indexer(one.buses)]].sum()) for one in loads)


def check_uncontrolled(model: Model, label: OutageLabel, outage: Outage) -> None:
    """Refuse the outage of a controlled unit, since the controller's device would go on feeding in."""
    for table in _TABLES:
        if failed := getattr(outage, table):
            set_here = (readout.cell[1] for readout in model.controls.readouts if readout.cell[0] == table)
            if rows := set(failed).intersection([*model.controls.rows_of(table), *set_here]):
                _refuse(label, f"a controller sets or reads {table} {min(rows)}", "controllers='frozen'")


def _refuse(label: OutageLabel, cause: str, option: str | None = None) -> NoReturn:
    advice = "Leave that row out" + ("" if option is None else f", or pass {option}")
    raise InvalidArgument(f"nminus1_cases: {label} is not modelled, since {cause}. {advice}.")


@dataclass(frozen=True)
class _Reader:
    net: Any
    model: Model
    label: OutageLabel
    outage: Outage

    def places(self, table: str) -> np.ndarray:
        """The positions of a table's failed rows that are in service and supplied."""
        rows = self.net[table]
        is_live = in_service(rows) & (self.model.nodes_of(rows["bus"]) >= 0)
        return np.flatnonzero(is_live & rows.index.isin(getattr(self.outage, table)))

    def cells(self, table: str, name: str) -> np.ndarray:
        return column(self.net, table, name)[self.places(table)]

    def powers(self, table: str) -> Iterator[Change]:
        rows = self.net[table].iloc[self.places(table)]
        for name, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")) if len(rows) else ():
            values = self.cells(table, name)
            if table == "sgen" and self.model.options[option]:
                if name == "q_mvar" and (has_curve := self.cells(table, "reactive_capability_curve") == 1).any():
                    _refuse(self.label, f"sgen {rows.index[has_curve][0]} has a capability curve", f"{option}=False")
                values = np.fmin(np.fmax(values, self.cells(table, f"min_{name}")), self.cells(table, f"max_{name}"))
            amounts = -values * self.cells(table, "scaling")
            yield Change(table, name, rows.index.to_numpy(), rows["bus"].to_numpy(int), amounts)

    def admittances(self) -> dict[int, complex]:
        rows, model, found = self.net.shunt.iloc[self.places("shunt")], self.model, dict[int, complex]()
        if len(rows) and model.wiring is not None:
            _refuse(self.label, f"shunt {rows.index[0]} is on three phases", "mode='pf'")
        if (has_table := self.cells("shunt", "step_dependency_table") == 1).any():
            _refuse(self.label, f"shunt {rows.index[has_table][0]} follows a step_dependency_table")
        nodes = model.nodes_of(rows["bus"])
        p_mw, q_mvar, step, vn_kv = (self.cells("shunt", name) for name in ("p_mw", "q_mvar", "step", "vn_kv"))
        values = (p_mw - 1j * q_mvar) * step * np.nan_to_num(model.base_kv[nodes] / vn_kv, nan=1.0) ** 2 / model.sn_mva
        for node, value in zip(nodes.tolist(), values.tolist(), strict=True):
            found[node] = found.get(node, 0j) + value
        return found

    def shares(self) -> Iterator[tuple[int, tuple[complex, complex]]]:
        """Each affected node, and its loads' mean shares of constant current and impedance, as in pandapower."""
        loads, model = self.net.load, self.model
        if model.wiring is not None or not model.options["voltage_depend_loads"]:
            return
        nodes = model.nodes_of(loads["bus"])
        for node in np.unique(nodes[self.places("load")]).tolist():
            there = loads[in_service(loads) & (nodes == node)]
            current, impedance = (
                there[f"const_{kind}_p_percent"] + 1j * there[f"const_{kind}_q_percent"] for kind in "iz"
            )
            if current.any() or impedance.any():
                if there["bus"].nunique() > 1:
                    cause = f"the voltage-dependent loads of bus {there['bus'].iloc[0]} are fused with others"
                    _refuse(self.label, cause, "voltage_depend_loads=False")
                is_left = ~there.index.isin(self.outage.load)
                count = 100 * max(is_left.sum(), 1)
                yield node, (current[is_left].sum() / count, impedance[is_left].sum() / count)
