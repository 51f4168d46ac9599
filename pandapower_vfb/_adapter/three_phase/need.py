"""Whether a net needs three phases."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.three_phase.components import PHASES


def unbalanced_rows(net: Any, profiles: Profiles | None = None) -> list[tuple[str, int]]:
    """The asymmetric elements in service whose power differs between the phases, at any time step."""
    rows, buses = [], net.bus.index[(_by_step(net, profiles, "bus", "in_service") != 0).any(axis=0)]
    for name in (name for name in ("asymmetric_load", "asymmetric_sgen") if len(net[name].index)):
        differs = np.zeros((1, len(net[name].index)), bool)
        for part in ("p_{}_mw", "q_{}_mvar"):
            a, b, c = (_by_step(net, profiles, name, part.format(phase)) for phase in PHASES)
            differs = differs | (a != b) | (a != c)
        for factor in ("scaling", "in_service"):
            differs = differs & (_by_step(net, profiles, name, factor) != 0)
        is_on = np.isin(column(net, name, "bus"), buses)
        rows += [(name, row) for row in net[name].index[is_on & differs.any(axis=0)].tolist()]
    return rows


def _by_step(net: Any, profiles: Profiles | None, element: str, name: str) -> np.ndarray:
    cells = column(net, element, name)[None]
    if profiles is not None and (profile := profiles.find(element, name)) is not None:
        cells = cells.repeat(len(profiles.steps), axis=0)
        cells[:, net[element].index.get_indexer(profile.rows)] = profile.cells
    return cells


def way_to_one_phase(net: Any) -> str:
    """Advice on how to get a balanced model, for an error about what three phases cannot model."""
    rows = unbalanced_rows(net)
    cause = "The net is solved on three phases, as {} {} differs between them. ".format(*rows[0]) if rows else ""
    return f"{cause}For a balanced model, which averages the phases and lets no axis name one, pass mode='pf'."
