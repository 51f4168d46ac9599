"""A pandapower net in power-grid-model, for batches of power flows that owe nothing to this package.

It needs power-grid-model and power-grid-model-io.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import structlog
from power_grid_model import PowerGridModel
from power_grid_model_io.converters import PandaPowerConverter

STIFF_SOURCE = 1e20  # VA of short-circuit power: an ext_grid holds its voltage exactly
OUTPUT = {"node": ["u_pu"], "line": ["i_from", "i_to"], "transformer": ["i_from", "i_to"]}
_SIGNS = {"load": 1.0, "storage": 1.0, "sgen": -1.0}

Profiles = Mapping[tuple[str, str], pd.DataFrame]


class Flows(NamedTuple):
    """A row for each power flow, and a column for each row of the net's table. NaN where there is no solution."""

    vm_pu: np.ndarray
    line_percent: np.ndarray
    trafo_percent: np.ndarray


class GridModel:
    """All constant powers of a bus are one load, which is the form that power-grid-model solves fastest."""

    def __init__(self, net: Any, plant_buses: Sequence[int] = ()) -> None:
        """``plant_buses`` are those at which `update` may add power, beside the buses that have some."""
        if any(net[table]["in_service"].any() for table in ("gen", "trafo3w", "xward", "impedance")):
            raise ValueError("power-grid-model has no generators that hold a voltage, and this class no other branches")
        structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
        self.net, bare = net, copy.deepcopy(net)
        self.buses = pd.Index(np.unique(np.concatenate([*(net[table]["bus"] for table in _SIGNS), plant_buses])), int)
        for table in _SIGNS:
            bare[table] = bare[table].iloc[:0]
        pp.create_sgens(bare, self.buses, 0.0)
        bare.trafo["vector_group"] = np.where(bare.trafo["shift_degree"].round() % 60, "Dyn", "YNyn")
        bare.trafo.loc[bare.trafo["tap_changer_type"].isna(), "tap_pos"] = bare.trafo["tap_neutral"]
        inputs, _ = PandaPowerConverter(system_frequency=net.f_hz).load_input_data(bare, make_extra_info=False)
        inputs["source"]["sk"] = STIFF_SOURCE
        self.model = PowerGridModel(inputs, system_frequency=net.f_hz)
        self.output = {component: names for component, names in OUTPUT.items() if component in inputs}

    def update(self, profiles: Profiles | None, added_mw: Mapping[int, np.ndarray] | None = None) -> dict[str, Any]:
        """The batch for `solve`. ``added_mw`` is further generation by bus, with a value for each power flow."""
        net, added_mw = self.net, added_mw or {}
        tables = {key: table for key, table in (profiles or {}).items() if len(table.columns)}
        count = len(next(iter((tables or added_mw).values())))

        def cells(table: str, column: str) -> np.ndarray:
            values = np.tile(net[table][column].to_numpy(float), (count, 1))
            if (own := tables.get((table, column))) is not None:
                values[:, net[table].index.get_indexer(own.columns)] = own.to_numpy(float)
            return values

        powers = {"p_mw": np.zeros((count, len(self.buses))), "q_mvar": np.zeros((count, len(self.buses)))}
        for table, sign in _SIGNS.items():
            at_bus = np.eye(len(self.buses))[self.buses.get_indexer(net[table]["bus"])]
            factors = -sign * cells(table, "scaling") * net[table]["in_service"].to_numpy(float)
            for column, total in powers.items():
                total += (cells(table, column) * factors) @ at_bus
        for bus, values in added_mw.items():
            powers["p_mw"][:, self.buses.get_loc(bus)] += values
        update = {"sym_gen": {"p_specified": 1e6 * powers["p_mw"], "q_specified": 1e6 * powers["q_mvar"]}}
        if ("ext_grid", "vm_pu") in tables:
            update["source"] = {"u_ref": cells("ext_grid", "vm_pu")}
        return update

    def solve(self, update: dict[str, Any]) -> dict[str, Any]:
        """What is timed: one thread, ``iterative_current``, and no more output than the limits need."""
        return self.model.calculate_power_flow(
            update_data=update,
            calculation_method="iterative_current",
            output_component_types=self.output,
            max_iterations=100,
            threading=-1,
            continue_on_batch_error=True,
        )

    def flows(self, update: dict[str, Any]) -> Flows:
        """Voltages, and loadings by current as ``runpp`` gives them."""
        found, line, trafo = self.solve(update), self.net.line, self.net.trafo

        def percent(component: str, table: pd.DataFrame, *rated_ka: pd.Series) -> np.ndarray:
            if component not in found:
                return np.zeros((len(found["node"]["u_pu"]), 0))
            ends = zip(("i_from", "i_to"), rated_ka, strict=True)
            shares = [found[component][end] / (ka * table["df"] * table["parallel"]).to_numpy() for end, ka in ends]
            return np.maximum(*shares) / 10

        windings = (trafo["sn_mva"] / 3**0.5 / trafo[side] for side in ("vn_hv_kv", "vn_lv_kv"))
        lines = percent("line", line, line["max_i_ka"], line["max_i_ka"])
        flows = Flows(found["node"]["u_pu"], lines, percent("transformer", trafo, *windings))
        for values in flows if self.model.batch_error else ():
            values[self.model.batch_error.failed_scenarios] = np.nan
        return flows
