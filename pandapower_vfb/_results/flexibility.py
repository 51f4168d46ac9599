"""A flexibility area: a boundary whose points stand for dispatches of the units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import shapely

from pandapower_vfb._adapter.control import Setting
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.numbers import finite_number
from pandapower_vfb._adapter.queue import Promise
from pandapower_vfb._adapter.units import UNIT_TABLES, set_point_cells
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.record import Record
from pandapower_vfb._results.serialization import deserialize_fields, require, serialize_fields
from pandapower_vfb._results.summary import title
from pandapower_vfb._results.verification import Sample, limited_value

SET_POINT_COLUMNS = ["p_mw", "q_mvar", "vm_pu"]
ONE_STEP = "The area holds at time step"
ON_EDGE = 1e-9  # of the extent


class Dispatch(NamedTuple):
    set_points: np.ndarray
    """The set-points, with a row for each unit and the `SET_POINT_COLUMNS`."""
    controls: np.ndarray
    """What the controllers set with it, in the order of the record's ``controls``."""


Dispatcher = Callable[["FlexibilityArea", np.ndarray], Dispatch]


@dataclass(frozen=True, eq=False)
class Request:
    """The call, in plain parts. With it, an area from a file can solve on its net again."""

    element: str
    rows: list[int]
    options: dict[str, Any]
    by_bus: dict[str, pd.Series]
    """The options that are Series."""
    loading: dict[str, pd.Series]
    step: list[Setting]
    """The cells that a time step sets."""
    queue: Sequence[Promise] = ()
    """The entries of the queue, each with its size at the request's time step."""


@dataclass(frozen=True, eq=False)
class UnitDispatches:
    request: Request
    units: pd.DataFrame
    """``element`` and ``element_index`` of each unit."""
    set_points: np.ndarray
    controls: np.ndarray
    """Like ``set_points``, a row for each vertex with that part of its `Dispatch` in the intact grid."""
    without_grid: np.ndarray

    def _check(self) -> None:
        require(self.set_points.shape[1:] == (len(self.units), 3), "set-points")
        require(np.isfinite(self.set_points[..., 0]).all(), "set-points")
        require(self.units["element"].isin(UNIT_TABLES).all() and self.units["element_index"].notna().all(), "units")
        require(self.without_grid.shape[1:] == (2,) and np.isfinite(self.without_grid).all(), "units' outline")


class FlexibilityArea(Boundary, stored_as="FlexibilityArea"):
    """A `Boundary` of the P (x, in MW) and Q (y, in Mvar) that a grid can draw. `flexibility_area` makes it."""

    _dispatcher_on: ClassVar[Callable[[Any, Request], Dispatcher]]
    """Makes the dispatcher for a net and a request. It is set by the layer that can solve."""

    def __init__(self, record: Record, offer: UnitDispatches, dispatcher: Dispatcher | None = None) -> None:
        super().__init__(record)
        self._offer, self._dispatcher = offer, dispatcher

    def __getstate__(self) -> dict[str, Any]:
        """The fields to copy or pickle, without the solver and its factors."""
        return self.__dict__ | {"_dispatcher": None}

    @cached_property
    def controls(self) -> pd.DataFrame:
        """The dispatch of each vertex, by ``(element, index, column)``: each unit's P and Q, and a gen's voltage.

        What controllers set follows, after the vertex's outage if it has one.
        """
        offer = self._offer
        labels = [(*unit, name) for unit in offer.units.to_numpy().tolist() for name in SET_POINT_COLUMNS]
        columns = pd.MultiIndex.from_tuples(labels, names=["element", "index", "column"])
        own = pd.DataFrame(offer.set_points.reshape(-1, len(labels)), columns=columns, copy=True).dropna(axis=1)
        others = self._record.controls
        return own if others is None else pd.concat([own, others.loc[:, ~others.columns.isin(columns)]], axis=1)

    @cached_property
    def without_grid(self) -> shapely.Geometry:
        """What the units could do with no grid limit, and with losses as in the base case."""
        return shapely.multipoints(self._offer.without_grid).convex_hull

    def dispatch(self, x: float, y: float, net: Any = None) -> pd.DataFrame:
        """Set-points with which the grid draws x MW and y Mvar within all limits, and that move the units little.

        Args:
            net: The area's net. Only an area from a file needs it, and only between its vertices.

        Returns:
            A row for each unit: ``element``, ``element_index``, ``p_mw``, ``q_mvar``, and for a gen ``vm_pu``. Powers
            are in their table's own sign and after scaling, as in its ``res_`` table.
        """
        return self._table(self._dispatch(x, y, net).set_points)

    def _dispatch(self, x: float, y: float, net: Any) -> Dispatch:
        target, outline, offer = np.array([finite_number("x", x), finite_number("y", y)]), self._outline, self._offer
        gaps = np.abs((outline.xy - target) / outline.extent).max(axis=1)
        if gaps.min() <= ON_EDGE:
            return Dispatch(offer.set_points[gaps.argmin()], offer.controls[gaps.argmin()])
        if not self.region.dwithin(shapely.Point(target), ON_EDGE * outline.extent.max()):
            hit = self.closest(x, y)
            raise InvalidArgument(f"({x:g}, {y:g}) is outside the area. Its nearest point is ({hit.x:g}, {hit.y:g}).")
        if self._dispatcher is None and net is None:
            raise InvalidArgument("A file holds the dispatches of the vertices only. Pass the area's net as net=.")
        return (self._dispatcher or type(self)._dispatcher_on(net, offer.request))(self, target)

    def _table(self, set_points: np.ndarray) -> pd.DataFrame:
        return self._offer.units.assign(**dict(zip(SET_POINT_COLUMNS, set_points.T, strict=True)))

    def net_at(
        self,
        net: Any,
        x: float,
        y: float,
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net with the `dispatch` of a point, ready for ``runpp``. The units' scaling becomes 1.

        If controllers act, they start where the dispatch has them. Run it with ``run_control=True``.

        Args:
            outage: Such as ``("line", 3)`` or ``("outage", name)``. Its switching plan is applied.
            time_step: Not needed, and neither is ``profiles``: the copy has the values of the area's own step.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all.
        """
        if time_step is not None or profiles is not None:
            raise InvalidArgument("An area is of one time step, whose values net_at sets. Leave both arguments out.")
        return self._net_with(net, self._dispatch(x, y, net), outage, queue_shares)

    def _net_with(self, net: Any, dispatch: Dispatch, outage: Any, queue_shares: Any, limit: str | None = None) -> Any:
        record = self._record
        controls = None if record.controls is None else pd.Series(dispatch.controls, record.controls.columns)
        cells = set_point_cells(self._table(dispatch.set_points))
        if controls is not None:  # a controller is given the P of the dispatch, and may cut it again
            controls = controls[~controls.index.isin([cell[:3] for cell in cells if cell.column == "p_mw"])]
        dispatched = replace(record, settings=[*record.settings, *cells])
        return dispatched.net_at(net, outage=outage, controls=controls, limit=limit, queue_shares=queue_shares)

    def _summary(self) -> list[str]:
        whole, lines = self.without_grid.area, super()._summary()
        share = f"; the area is {self.region.area / whole:.1%} of theirs without the grid" if whole else ""
        return [title("Flexibility area", self._record), *lines[1:], counted(len(self._offer.units), "unit") + share]

    def _tables(self) -> dict[str, pd.DataFrame]:
        offer, count = self._offer, len(self._offer.set_points)
        dispatches = offer.units.iloc[np.tile(np.arange(len(offer.units)), count)].reset_index(drop=True)
        dispatches.insert(0, "point", np.repeat(np.arange(count), len(offer.units)))
        dispatches[SET_POINT_COLUMNS] = offer.set_points.reshape(-1, 3)
        return super()._tables() | {"dispatch": dispatches}

    def _samples(self, count: int) -> Iterable[Sample]:
        """Points for `verify`, each in the scenario in which its limit binds."""
        controls = self._offer.controls if self._record.controls is None else self._record.controls.to_numpy()
        for sample in super()._samples(count):
            row, cause = sample.place["point"], sample.cause
            dispatch = Dispatch(self._offer.set_points[row], controls[row])
            case = {"outage": cause.outage, "queue_shares": cause.queue_shares}
            net_at = partial(self._net_with, dispatch=dispatch, limit=cause.limit, **case)
            yield replace(sample, net_at=net_at, value=_value)

    def _serialize(self) -> dict[str, Any]:
        return super()._serialize() | {"offer": serialize_fields(self._offer)}

    @classmethod
    def _deserialize(cls, content: dict[str, Any]) -> FlexibilityArea:
        parts = dict(content)
        offer = deserialize_fields(UnitDispatches, parts.pop("offer"))
        record = Boundary._deserialize(parts)._record
        require(len(offer.set_points) == len(record.points), "set-points")
        cells = 0 if record.controls is None else len(record.controls.columns)
        require(offer.controls.shape == (len(record.points), cells), "controls")
        return cls(record, offer)


def _value(net: Any, cause: Cause) -> float:
    if cause.element != "gen":
        return limited_value(net, cause)
    p_mw, q_mvar = net.res_gen.loc[cause.element_index, ["p_mw", "q_mvar"]]
    return float(np.hypot(p_mw, q_mvar) if cause.limit == "sn_mva" else q_mvar)
