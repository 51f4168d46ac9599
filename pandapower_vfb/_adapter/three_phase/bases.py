"""Elements that ``runpp_3ph`` puts on the wrong base power, and nets on which it gets them right. All work in place.

It divides a Yzn transformer's zero-sequence impedance by ``net.sn_mva``. It also refers a switch's ``z_ohm`` to the
power of all phases, where every other branch has that of one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column


def rebase_for_model(net: Any) -> None:
    """Correct the base power in a working copy for conversion. Switches stay switches, as they may have a rating."""
    _rebase_zigzag(net)
    if len(net.switch):
        net.switch["z_ohm"] = 3 * column(net, "switch", "z_ohm")


def rebase_for_user(net: Any, rx_ratio: float) -> None:
    """Correct the base power so that every power flow reads the net alike.

    An impedance also keeps the R/X, which ``runpp_3ph`` never looks up.
    """
    _rebase_zigzag(net)
    switch, live = net.switch, net.bus.index[in_service(net.bus)]
    is_closed = (switch["et"] == "b") & switch["closed"] & switch["bus"].isin(live) & switch["element"].isin(live)
    for row in switch.index[is_closed & (column(net, "switch", "z_ohm") > 0)]:
        start, end, z_ohm = (switch.at[row, name] for name in ("bus", "element", "z_ohm"))
        x = z_ohm / net.bus.at[start, "vn_kv"] ** 2 / np.hypot(rx_ratio, 1)
        r, name = rx_ratio * x, f"pandapower_vfb: switch {row}"
        pp.create_impedance(net, start, end, r, x, 1.0, rft0_pu=r, xft0_pu=x, gf0_pu=0.0, bf0_pu=0.0, name=name)
        switch.at[row, "closed"] = False


def _rebase_zigzag(net: Any) -> None:
    """Set ``net.sn_mva`` to 1 if the net has a Yzn transformer.

    No table is in per unit of it, so nothing else changes.
    """
    if any(str(group).lower() == "yzn" for group in net.trafo.get("vector_group", ())):
        net.sn_mva = 1.0
