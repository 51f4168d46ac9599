"""The capacities for generation and for demand in one call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pandapower_vfb._adapter.plants import checked_power_factor
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.two_way import TwoWayCapacity


def both_ways(
    capacity: Callable[..., HostingCapacity], power_factor: Any, q_model: Any, profile: Any
) -> TwoWayCapacity:
    """The capacities for both signs. ``capacity`` is `hosting_capacity` with its other arguments bound.

    What describes a generator is refused: a load that follows the sun or supports the voltage would get too much room.
    """
    given = {
        "A profile": profile is not None,
        "A Q model": q_model is not None,
        "A negative power factor": (checked_power_factor(power_factor) or 1) < 0,
    }
    for what in (what for what, is_given in given.items() if is_given):
        raise InvalidArgument(
            f"{what} describes a generator or a load, so it does not go with sign='both'. "
            "Ask once with sign='generation', and once with sign='load'."
        )
    return TwoWayCapacity(*(capacity(sign=sign, power_factor=power_factor) for sign in ("generation", "load")))
