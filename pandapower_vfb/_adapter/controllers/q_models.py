"""The Q models and areas of pandapower's ``DERController``, as points of curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.control.controller.DERController import DERBasics, PQVAreas, QModels

from pandapower_vfb._adapter.controllers.kinds import behaves_as

JUMP = 1e-4
"""A jump of an area's edge becomes a ramp of this width, in p.u. of voltage or of the rating."""
Points = tuple[tuple[float, ...], tuple[float, ...]]
_CURVES = {
    QModels.QModelQVCurve: ("qv_curve", DERBasics.QVCurve, "vm_points_pu", "q_points_pu", "q"),
    QModels.QModelCosphiVCurve: ("cosphi_v_curve", DERBasics.CosphiVCurve, "vm_points_pu", "cosphi_pos", "cos_phi"),
    QModels.QModelCosphiPCurve: ("cosphi_p_curve", DERBasics.CosphiPCurve, "p_points_pu", "cosphi_pos", "cos_phi"),
}
_CONSTANTS = (QModels.QModelConstQ, QModels.QModelCosphiSn, QModels.QModelCosphiP, QModels.QModelCosphiPQ)
_AREAS = {kind for kind in vars(PQVAreas).values() if isinstance(kind, type) and hasattr(kind, "q_flexibility")}


class NotModelled(Exception):
    """A Q model or an area that cannot be modelled. The message completes the sentence "..., as"."""


@dataclass(frozen=True)
class QCurve:
    """Any Q model, in plain numbers. ``form`` is as in `Inverters`."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    follows_vm: bool = True
    form: str = "q"

    def __repr__(self) -> str:
        return f"{type(self.as_q_model()).__name__}(...)"

    @classmethod
    def of(cls, model: Any, count: int = 1) -> list[QCurve]:
        """The curve of one of pandapower's Q models, for each of ``count`` units."""
        kind = behaves_as(model, (*_CURVES, *_CONSTANTS))
        if kind is None:
            raise NotModelled(f"the Q model {type(model).__name__} is not one of pandapower's own")
        if kind in _CURVES:
            name, curve_kind, x, y, form = _CURVES[kind]
            if not behaves_as(curve := getattr(model, name), [curve_kind]):
                raise NotModelled(f"the curve {type(curve).__name__} is not pandapower's {curve_kind.__name__}")
            curves = [cls(*points_of(getattr(curve, x), getattr(curve, y)), x == "vm_points_pu", form)] * count
            if form == "cos_phi" and not 0 < min(curves[0].y) <= max(curves[0].y) < 2:
                raise NotModelled("a power factor of the Q model is zero")
            return curves
        with np.errstate(all="ignore"):
            values = np.broadcast_to(model.step(vm_pu=np.ones(count), p_pu=np.ones(count)), count).tolist()
        form = "q" if kind in _CONSTANTS[:2] else "q_per_p"
        return [cls(*points_of([1.0], [value]), True, form) for value in values]

    def as_q_model(self) -> Any:
        """A model of pandapower's that gives the same q."""
        if self.form == "q":
            return QModels.QModelQVCurve(DERBasics.QVCurve(list(self.x), list(self.y)))
        if self.form == "q_per_p":
            return QModels.QModelCosphiPQ(math.copysign(1 / math.hypot(1, self.y[0]), self.y[0]))
        cos_phi = [value - 2 * (value > 1) for value in self.y]
        if self.follows_vm:
            return QModels.QModelCosphiVCurve(DERBasics.CosphiVCurve(list(self.x), cos_phi))
        return QModels.QModelCosphiPCurve(DERBasics.CosphiPCurve(list(self.x), cos_phi))

    def _check(self) -> None:
        if self.form not in ("q", "q_per_p", "cos_phi") or not 0 < len(self.x) == len(self.y):
            raise ValueError("its q_model cannot be right")


def points_of(x: Any, y: Any) -> Points:
    """A curve as ``numpy.interp`` reads it. Where x repeats, the jump becomes a ramp."""
    try:
        xs, ys = [float(value) for value in x], [float(value) for value in y]
    except (TypeError, ValueError):
        xs, ys = [], []
    if not (0 < len(xs) == len(ys) and math.isfinite(sum(xs) + sum(ys)) and xs == sorted(xs)):
        raise NotModelled("the points of its curve are not finite numbers in ascending order")
    for row in range(len(xs) - 2, -1, -1):
        if xs[row] >= xs[row + 1]:
            xs[row] = xs[row + 1] - JUMP
    return tuple(xs), tuple(ys)


def edges_of(area: Any) -> dict[str, Points]:
    """The least and the greatest q over p and over the voltage, by the names of the fields of `Inverters`."""
    if area is None:
        return {}
    kind: Any = behaves_as(area, _AREAS)
    if kind is not None and issubclass(kind, PQVAreas.BasePQVArea):
        return {**edges_of(area.pq_area), **edges_of(area.qv_area)}
    if kind is None or kind is PQVAreas.BaseArea:
        raise NotModelled(f"the area {type(area).__name__} is not one of pandapower's own")
    if issubclass(kind, PQVAreas.PQArea4120) and area.min_q_pu > -0.1:
        raise NotModelled("its area has a min_q_pu above -0.1")
    over = "vm" if kind.__name__.startswith("QV") else "p"
    breaks = [value for name, values in vars(area).items() if name.endswith(f"{over}_points_pu") for value in values]
    if hasattr(area, "delta_vm_pu"):
        low, high, width = area.min_vm_pu, area.max_vm_pu, area.delta_vm_pu
        breaks = [low, low + width, high - width, high]
    try:
        x, (lows, highs) = _sampled(lambda x: area.q_flexibility(x, x), np.unique(breaks or [1.0]))
    except (AttributeError, NotImplementedError, ValueError) as error:
        raise NotModelled(f"its area is not one range of q at each {over}_pu") from error
    return {f"min_q_by_{over}": (x, lows), f"max_q_by_{over}": (x, highs)}


def _sampled(ranges: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray) -> tuple[tuple[float, ...], Sequence]:
    """Two edges that are straight between breaks. At a jump the break keeps its own value, with the ramp beside it."""
    widths = np.diff(np.concatenate([[breaks[0] - 0.01], breaks, [breaks[-1] + 0.01]]))
    points: list[tuple[float, np.ndarray]] = []
    for x, before, after in zip(breaks, widths[:-1], widths[1:], strict=True):
        # Each side's limit is found from two points inside that side.
        near = ranges(x + np.array([-2 * before, -before, after, 2 * after]) / 3).astype(float)
        left, right = (2 * near[1] - near[0]).round(12), (2 * near[2] - near[3]).round(12)
        if np.allclose(left, right, rtol=0, atol=1e-9):
            points.append((x, left))
            continue
        own, width = np.ravel(ranges(np.array([x]))), min(JUMP, before / 5, after / 5)
        # A limit on the voltage often lies exactly at the jump, so the ramp keeps clear of it.
        first = x + width if np.abs(own - left).max() < np.abs(own - right).max() else x - 2 * width
        points += sorted([(x, left if first > x else right), (first, left), (first + width, right)], key=lambda p: p[0])
    return tuple(float(x) for x, _ in points), [tuple(edge) for edge in np.transpose([q for _, q in points]).tolist()]
