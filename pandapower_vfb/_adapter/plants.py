"""A plant that is not built yet."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DERController

from pandapower_vfb._adapter.changes import Change, on_phase
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.q_models import NotModelled, QCurve
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._adapter.three_phase.power_flow import add_q_model, is_prepared
from pandapower_vfb._errors import InvalidArgument

LEAST_RATING = 1e-9  # MW; less is rounding
NAME = "pandapower_vfb plant"
USUAL_K = 1.2


@dataclass(frozen=True, eq=False)
class Plant:
    """A planned plant, described in all but its rating, which is the coordinate."""

    bus: int
    sign: str = "generation"
    power_factor: float | None = None
    q_model: QCurve | None = None
    profile: pd.Series | None = None
    """By time step, the output as a share of the rating."""
    phase: str | None = None
    k: float = USUAL_K
    """A generator's short-circuit current over its rated current."""

    @classmethod
    def checked(cls, bus: int, sign: Any, power_factor: Any, q_model: Any, profile: Any, phase: Any, k: Any) -> Plant:
        if not (is_number(k) and 0 <= k < math.inf):
            raise InvalidArgument(f"k must be the short-circuit current over the rated current, such as 1.2; not {k!r}")
        if not (isinstance(sign, str) and sign in ("generation", "load")):
            raise InvalidArgument(f"sign must be 'generation' or 'load', not {sign!r}")
        checked_phase(phase)
        if q_model is not None and power_factor is not None:
            raise InvalidArgument("Give a plant a power_factor or a q_model, and not both")
        try:
            curve = None if q_model is None else QCurve.of(q_model)[0]
        except NotModelled as problem:
            raise InvalidArgument(f"q_model cannot be used, as {problem}") from None
        profile = checked_profile(profile)
        if curve is not None and profile is not None and (profile < 0).any():
            raise InvalidArgument(
                f"profile is negative at time step {profile.idxmin()}, which a q_model does not allow"
            )
        return cls(
            bus, sign, checked_power_factor(power_factor), curve, profile, phase, USUAL_K if k == USUAL_K else float(k)
        )

    @property
    def mva_per_mw(self) -> float:
        return 1 / abs(self.power_factor or 1.0)

    @property
    def q_per_p(self) -> float:
        return 0.0 if self.power_factor is None else math.tan(math.acos(self.power_factor))

    def changes(self) -> tuple[Change, ...]:
        """What one more MW of rating does at full output."""
        buses, demand = np.array([self.bus]), np.array([1.0 if self.sign == "load" else -1.0])
        active = Change("bus", on_phase("p_mw", self.phase), buses, buses, demand)
        reactive = Change("bus", on_phase("q_mvar", self.phase), buses, buses, demand * self.q_per_p)
        return (active, reactive) if self.q_per_p else (active,)

    def build(self, net: Any, rating: float, share: float = 1.0, name: str = NAME) -> tuple[str, int]:
        """Add it to a net, in place, with this share of its rating as its output. Gives its table and its row."""
        if rating < -LEAST_RATING:
            raise InvalidArgument(f"The plant at bus {self.bus} cannot have a negative rating, {rating:g} MW.")
        power = {"p_mw": rating * share, "q_mvar": rating * share * self.q_per_p}
        power["sn_mva"] = max(rating, 0.0) * self.mva_per_mw
        element, has_law = self.table_in(net), self.q_model is not None and rating > LEAST_RATING
        if element.startswith("asymmetric"):
            phases = PHASES if self.phase is None else (self.phase,)
            for column in ("p_mw", "q_mvar"):
                power |= dict.fromkeys((on_phase(column, phase) for phase in phases), power.pop(column) / len(phases))
            row = getattr(pp, f"create_{element}")(net, self.bus, name=name, **power)
            if self.q_model is not None and has_law:
                add_q_model(net, element, row, phases, self.q_model)
            return element, row
        own = _voltage_dependence(net, self.bus) if element == "load" else {"k": self.k}
        row = getattr(pp, f"create_{element}")(net, self.bus, name=name, **power, **own)
        if self.q_model is not None and has_law:
            # It acts on every level, so that the controllers of each answer it.
            given = net.controller["level"][in_service(net.controller)]
            levels = sorted({one for level in given for one in np.ravel(level).tolist()}) or [0]
            DERController(net, row, element, self.q_model.as_q_model(), level=levels if levels[1:] else levels[0])
        return element, row

    def table_in(self, net: Any) -> str:
        """Where `build` puts it. On three phases, a Q model gives each phase a power of its own."""
        is_asymmetric = self.phase is not None or (self.q_model is not None and is_prepared(net))
        return "asymmetric_" * is_asymmetric + ("load" if self.sign == "load" else "sgen")


def checked_power_factor(power_factor: Any) -> float | None:
    if not (power_factor is None or (is_number(power_factor) and 0 < abs(float(power_factor)) <= 1)):
        raise InvalidArgument(f"power_factor must be between -1 and 1, and not 0; it is {power_factor!r}")
    return None if power_factor is None else float(power_factor)


def checked_phase(phase: Any) -> str | None:
    if not (phase is None or (isinstance(phase, str) and phase in PHASES)):
        raise InvalidArgument(f"phase must be 'a', 'b' or 'c', not {phase!r}")
    return phase


def checked_profile(profile: Any) -> pd.Series | None:
    if profile is None:
        return None
    if not (isinstance(profile, pd.Series) and pd.api.types.is_numeric_dtype(profile) and profile.index.is_unique):
        raise InvalidArgument("profile must be a Series of numbers, with each time step once in its index")
    shares = pd.Series(profile.to_numpy(float, na_value=np.nan, copy=True), profile.index)
    if len(wrong := shares.index[~np.isfinite(shares.to_numpy())]):
        raise InvalidArgument(f"profile has no finite value at time step {wrong[0]}")
    return shares


def _voltage_dependence(net: Any, bus: int) -> dict[str, float]:
    """A new load's shares of voltage dependence: the bus's mean, so that pandapower's average stays as it is."""
    loads = net.load[in_service(net.load) & (net.load["bus"] == bus)]
    return {name: float(loads[name].mean()) for name in loads if name.startswith("const_") and len(loads)}
