"""Reactive capability curves: the range of Q that a gen or an sgen has at each P."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import refuse

TABLE = "q_capability_characteristic"
_OR_NOT = "or set its reactive_capability_curve to False."


class CapabilityCurve(NamedTuple):
    """The least and greatest Q in Mvar at ascending P in MW. As in pandapower, they are linear in between."""

    p_mw: np.ndarray
    min_q_mvar: np.ndarray
    max_q_mvar: np.ndarray

    def at(self, p_mw: Any) -> tuple[Any, Any]:
        """The least and greatest Q. Beyond the curve's ends, they stay as they are there."""
        return np.interp(p_mw, self.p_mw, self.min_q_mvar), np.interp(p_mw, self.p_mw, self.max_q_mvar)

    def slopes_at(self, p_mw: float) -> np.ndarray:
        """The slopes of the least and greatest Q by P: to the right of a kink, and left of the last point."""
        if len(self.p_mw) < 2:
            return np.zeros(2)
        right = int(np.clip(np.searchsorted(self.p_mw, p_mw, "right"), 1, len(self.p_mw) - 1))
        steps = np.diff(np.array(self)[:, right - 1 : right + 1])[:, 0]
        return steps[1:] / steps[0]

    def between(self, low: float, high: float) -> CapabilityCurve:
        """The part of the curve from one P in MW to another."""
        p_mw = np.unique(np.append(self.p_mw.clip(low, high), [low, high]))
        return CapabilityCurve(p_mw, *self.at(p_mw))

    def convex_parts(self) -> list[np.ndarray]:
        """The area under the curve, cut at each P where it bends inwards. Each part is a list of (P, Q)."""
        bends = np.diff(np.diff([self.min_q_mvar, -self.max_q_mvar]) / np.diff(self.p_mw))
        cuts = [0, *(1 + np.flatnonzero((bends < -1e-9).any(axis=0))).tolist(), len(self.p_mw) - 1]
        points = np.array([np.column_stack([self.p_mw, q_mvar]) for q_mvar in self[1:]])
        return [points[:, first : last + 1].reshape(-1, 2) for first, last in pairwise(cuts)]


def read_curve(net: Any, element: str, label: int) -> CapabilityCurve:
    """The capability curve of a row whose ``reactive_capability_curve`` is set, from the table that ``runpp`` reads."""
    number = net[element].get("id_q_capability_characteristic", {}).get(label)
    if pd.isna(number) or TABLE not in net or number not in net[TABLE].index:
        advice = f"Call pandapower.control.create_q_capability_characteristics_object(net), {_OR_NOT}"
        refuse(element, label, f"its id_q_capability_characteristic names no row of net.{TABLE}. {advice}")
    sides = [net[TABLE].at[number, f"q_{side}_characteristic"] for side in ("min", "max")]
    if any(type(side).__name__ != "Characteristic" for side in sides):
        refuse(element, label, f"its capability curve is not piecewise linear. Use a Characteristic, {_OR_NOT}")
    points = [np.array([side.x_vals, side.y_vals], float) for side in sides]
    if not all(own.size and np.isfinite(own).all() and (np.diff(own[0]) > 0).all() for own in points):
        refuse(element, label, f"its capability curve needs numbers, and a rising p_mw. Mend it, {_OR_NOT}")
    p_mw = np.union1d(points[0][0], points[1][0])
    curve = CapabilityCurve(p_mw, *(np.interp(p_mw, *own) for own in points))
    for p in p_mw[curve.min_q_mvar > curve.max_q_mvar]:
        refuse(element, label, f"at {p:g} MW, its capability curve has q_min_mvar above q_max_mvar.")
    return curve
