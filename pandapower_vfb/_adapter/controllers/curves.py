"""The rows of ``net.characteristic``, as polylines or splines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from pandapower.control import Characteristic, SplineCharacteristic

from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Source
from pandapower_vfb._adapter.controllers.kinds import behaves_as
from pandapower_vfb._adapter.controllers.q_models import NotModelled, points_of
from pandapower_vfb._grid.devices.pieces import Polylines, Splines

EXACT = 1e-9  # of a curve's largest value
FAR = 1e6
_SAMPLES = np.linspace(0.1, 0.9, 6)


class CharacteristicCurve(NamedTuple):
    x: tuple[float, ...]
    y: tuple[float, ...]
    factors: tuple[tuple[float, ...], ...] = ()
    """A spline's coefficients from each of the knots x onwards, as in `Splines`. Empty for a polyline."""

    @property
    def is_spline(self) -> bool:
        return bool(self.factors)


def read_curve(builder: ControlBuilder, source: Source) -> CharacteristicCurve:
    index, table = source.controller.characteristic_index, builder.net.get("characteristic")
    if table is None or index not in table.index:
        source.refuse(f"net.characteristic has no row {index}")
    curve = table["object"].at[index]
    if (kind := behaves_as(curve, [Characteristic, SplineCharacteristic])) is None:
        source.refuse(f"its characteristic is a {type(curve).__name__}, and no Characteristic or SplineCharacteristic")
    try:
        return CharacteristicCurve(*points_of(curve.x_vals, curve.y_vals)) if kind is Characteristic else _spline(curve)
    except NotModelled as problem:
        source.refuse(str(problem))


def _spline(curve: Any) -> CharacteristicCurve:
    """The spline that equals one of scipy's interpolators.

    Each of scipy's interpolators is a polynomial between its points and their midpoints, so samples tell it.
    """
    try:
        points = np.unique(np.array(curve.x_vals, float))
        inner = np.union1d(points, (points[1:] + points[:-1]) / 2)
        edges = np.concatenate([[2 * points[0] - points[1]], inner, [2 * points[-1] - points[-2]]])
        widths = np.diff(edges)
        values = np.array(curve(edges[:-1] + widths * _SAMPLES[:, None]), float)
    except (ValueError, TypeError, IndexError, NotImplementedError) as error:
        raise NotModelled(f"its spline cannot be evaluated around its points ({error})") from error
    if not np.isfinite(values).all():
        raise NotModelled("its spline has no value beyond its points, for which it needs a fill_value")
    cubics, rounding = polynomial.polyfit(_SAMPLES, values, 3), EXACT * np.abs(values).max()
    misfit, jumps = polynomial.polyval(_SAMPLES, cubics).T - values, cubics[0, 1:] - cubics.sum(axis=0)[:-1]
    if max(np.abs(misfit).max(), np.abs(jumps).max()) > rounding:
        raise NotModelled("its spline jumps, or is of a degree above three")
    cubics[np.abs(cubics) < 1e-3 * rounding] = 0.0
    # The factors of the powers 1 to 3, about each piece's start and about its end.
    scales = widths ** np.arange(1, 4)[:, None]
    starts, ends = cubics[1:] / scales, np.array([[1, 2, 3], [0, 1, 3], [0, 0, 1]]) @ cubics[1:] / scales
    changes = starts[:, 1:] - ends[:, :-1]
    is_knot = np.abs(changes * scales[:, 1:]).max(axis=0) > rounding
    knots, factors = np.append(inner[0], inner[is_knot]), np.vstack([ends[:, 0], changes.T[is_knot]])
    heights = cubics[0, 1], *np.ravel(values[:, 1:-1]).tolist()
    return CharacteristicCurve(tuple(knots.tolist()), heights, tuple(map(tuple, factors.tolist())))


def joined(curves: Sequence[CharacteristicCurve]) -> Polylines | Splines:
    """The curves of several units as one array of functions. Either all are splines, or none is."""
    if not curves[0].is_spline:
        return Polylines.through([curve[:2] for curve in curves])
    most = max(len(curve.x) for curve in curves)
    knots, factors = np.full((most, len(curves)), FAR), np.zeros((most, 3, len(curves)))
    for unit, curve in enumerate(curves):
        knots[: len(curve.x), unit], factors[: len(curve.x), :, unit] = curve.x, curve.factors
    return Splines(np.array([curve.y[0] for curve in curves]), knots, factors)
