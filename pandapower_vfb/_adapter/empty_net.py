"""The one place that makes a new pandapower net."""

from __future__ import annotations

import pandapower as pp


def empty_net(name: str = "", sn_mva: float = 1.0) -> pp.pandapowerNet:
    """A new net with all its tables.

    pandapower 4 deprecates this call for ``pandapowerNet(name=...)``, which in 3.5 makes no tables.
    """
    return pp.create_empty_network(name=name, sn_mva=sn_mva)
