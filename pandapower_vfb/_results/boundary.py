"""The result of a trace."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pandapower_vfb._adapter.controllers.controls import cell_index
from pandapower_vfb._adapter.numbers import finite_number
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._results import caveats, views
from pandapower_vfb._results.geometry.inscribed import largest_box, largest_convex_polygon
from pandapower_vfb._results.labels import UNEXPLORED, Cause
from pandapower_vfb._results.lists import Lists
from pandapower_vfb._results.outline import BoundaryHit, Outline
from pandapower_vfb._results.record import LABEL_COLUMNS, Record, Stats, table
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import deserialize, deserialize_fields, require, serialize, serialize_fields
from pandapower_vfb._results.summary import summarize
from pandapower_vfb._results.verification import Sample, spread

MOST_INEQUALITIES = 64


class Boundary(Lists, Result, stored_as="Boundary"):
    """The curves that bound a region of the plane, and what gives way along them.

    Coordinates are in the axes' units: MW, Mvar or p.u. Tables are your own copies; changing them changes no answer.

    Example:
        >>> import pandapower_vfb as pp_vfb
        >>> boundary = pp_vfb.trace(pp_vfb.networks.ieee(9), "p_mw", 5, 9)
        >>> boundary.base, boundary.contains(200, 150)
        ((90.0, 125.0), True)
    """

    def __init__(self, record: Record) -> None:
        self._context = self._record = record

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._record)

    @property
    def kind(self) -> str:
        """``"feasibility"`` or ``"solvability"``."""
        return self._record.kind

    @property
    def tolerance(self) -> float:
        """The most that the polyline differs from the true curve, as a share of the extent on each axis."""
        return self._record.tolerance

    @property
    def base(self) -> tuple[float, float]:
        """The coordinates of the net as it was given."""
        return self._record.coordinates[0].base, self._record.coordinates[1].base

    @property
    def labels(self) -> tuple[str, str]:
        """What the two axes are, with sign and unit."""
        return self._record.coordinates[0].label, self._record.coordinates[1].label

    @property
    def bounds(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The window that was searched: ``((xmin, xmax), (ymin, ymax))``."""
        (xmin, xmax), (ymin, ymax) = self._record.bounds.tolist()
        return (xmin, xmax), (ymin, ymax)

    @property
    def complete(self) -> bool:
        """False if an edge has the limit ``unexplored``: the region is safe up to it, and may go on beyond."""
        return not (self._record.has_unlabelled_cuts or (self._record.points["limit"] == UNEXPLORED).any())

    @cached_property
    def points(self) -> pd.DataFrame:
        """The vertices in order, with the inside on the left. A row's limit holds up to the next row of its curve."""
        return self._record.points.copy()

    @cached_property
    def curves(self) -> pd.DataFrame:
        """For each curve, its ``role`` (``outer``, ``hole`` or ``other``), and whether it is ``closed``."""
        return self._record.curves.copy()

    @cached_property
    def segments(self) -> pd.DataFrame:
        """A row for each stretch along which one limit binds. ``point`` is its first row in `points`."""
        return self._outline.segments()

    @cached_property
    def corners(self) -> pd.DataFrame:
        """A row for each vertex at which one stretch ends and another starts."""
        return self._outline.corners()

    @property
    def region(self) -> shapely.Geometry:
        """The operating region, as a Polygon or MultiPolygon."""
        return self._outline.region

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """Voltage magnitudes, vertex by bus, after the vertex's outage if it has one. NaN where there is no supply.

        On three phases, the columns are by bus and phase.
        """
        return pd.DataFrame(self._record.vm_pu, columns=self._record.index, copy=True)

    @cached_property
    def va_degree(self) -> pd.DataFrame:
        """Voltage angles, laid out like `vm_pu`."""
        return pd.DataFrame(self._record.va_degree, columns=self._record.index, copy=True)

    @cached_property
    def generators_at_limit(self) -> pd.DataFrame:
        """With ``enforce_q_lims``: a row for each ``point`` and each generator that is at a limit there."""
        modes, generators = self._record.generator_modes, self._record.generators.to_numpy()
        rows = [
            (point, "max_q_mvar" if modes[point, column] > 0 else "min_q_mvar", *generators[column])
            for point, column in np.argwhere(modes)
        ]
        return table(rows, ["point", *LABEL_COLUMNS])

    @cached_property
    def controls(self) -> pd.DataFrame:
        """What regulates, vertex by ``(element, index, column)``: tap positions, shunt steps and units' P and Q.

        Taps and steps are continuous. A plant is listed as ``plant``, with the number of its axis.
        """
        controls = self._record.controls
        return pd.DataFrame(index=self.points.index, columns=cell_index([])) if controls is None else controls.copy()

    @cached_property
    def stats(self) -> Stats:
        """Points, Newton iterations, factorizations, rejected steps, audit rays, the linear solver and seconds."""
        return Stats(self._record.stats)

    def contains(self, x: Any = None, y: Any = None) -> Any:
        """Whether points are in the region or on its edge. Takes numbers or arrays; by default, the base case."""
        inside = np.asarray(self._outline.contains(*self._places(x, y)))
        return inside if inside.ndim else bool(inside)

    def margin(self, x: Any = None, y: Any = None) -> Any:
        """The distance to the boundary in the axes' units, negative outside. Takes what `contains` takes.

        From inside, a bound through the base case, such as a plant's rating of 0, does not count: it is no limit.
        """
        margin = self._operating().margins(*self._places(x, y))
        return margin if margin.ndim else float(margin)

    def headroom(self, dx: float, dy: float) -> BoundaryHit:
        """The first limit from the base case in a direction. ``boundary.headroom(1, 0).distance`` is along x."""
        direction = np.array([finite_number("dx", dx), finite_number("dy", dy)])
        if not direction.any():
            raise InvalidArgument("dx and dy are both zero, which is no direction")
        self._need_base_inside("headroom")
        return self._outline.first_hit(np.array(self.base), direction)[1]

    def closest(self, x: float | None = None, y: float | None = None) -> BoundaryHit:
        """The nearest point of the boundary: the weakest direction from inside, the smallest remedy from outside."""
        place = self.base if x is None and y is None else (finite_number("x", x), finite_number("y", y))
        return self._operating().nearest(np.array(place))[1]

    def inequalities(self, max_count: int = 8, backoff_percent: float = 0) -> pd.DataFrame:
        """A large convex polygon inside the true region, as rows ``a*x + b*y <= c`` with the limit behind each.

        Args:
            max_count: The most rows, from 3 to 64.
            backoff_percent: A further distance to keep from the boundary, in percent of the extent on each axis.
        """
        if not (isinstance(max_count, int | np.integer) and 3 <= max_count <= MOST_INEQUALITIES):
            raise InvalidArgument(f"max_count must be a whole number from 3 to {MOST_INEQUALITIES}, not {max_count!r}")
        if finite_number("backoff_percent", backoff_percent) < 0:
            raise InvalidArgument(f"backoff_percent must not be negative, and is {backoff_percent!r}")
        outline = self._operating()
        safe = outline.safe_region(backoff_percent / 100)
        if safe.is_empty:
            raise InvalidArgument("backoff_percent and tolerance leave nothing of the region. Lower one of them.")
        corners = largest_convex_polygon(safe, int(max_count), prefer=self.base)
        rows = []
        for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            normal = np.array([end[1] - start[1], start[0] - end[0]]) / np.hypot(*(end - start))
            rows.append((*normal, normal @ start, *outline.label_near(start, end)))
        return table(rows, ["a", "b", "c", *outline.label_columns])

    def envelope(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The largest box ``((xmin, xmax), (ymin, ymax))`` around the base case that is inside the true region."""
        self._need_base_inside("envelope")
        safe = self._outline.safe_region()
        if not shapely.intersects_xy(safe, *self.base):
            raise NoFeasibleRegion("The base case is within the tolerance of the boundary. Trace with a smaller one.")
        return largest_box(safe, self.base)

    def sensitivities(self, point: int) -> pd.DataFrame:
        """How far the boundary moves outwards at a row of `points`, per MW and per Mvar injected at each bus.

        The move is at right angles to the stretch that starts there, in the axes' units, and the injection comes on top
        of the coordinates. The columns are ``per_mw`` and ``per_mvar``. On three phases, there is a row for each phase.
        """
        count = len(self._record.points)
        if not (isinstance(point, int | np.integer) and -count <= point < count):
            raise InvalidArgument(f"point must be a row of points, from 0 to {count - 1}, not {point!r}")
        if self._record.points["limit"].iat[point] == UNEXPLORED:
            raise InvalidArgument(f"point {point} starts an unexplored edge. No limit binds there, so none can move.")
        if self._record.sensitivities is None:
            raise InvalidArgument("This kind of boundary has no sensitivities.")
        per_mw, per_mvar = self._record.sensitivities(int(point))
        slopes = pd.DataFrame({"per_mw": per_mw, "per_mvar": per_mvar}, index=self._record.index)
        return slopes if slopes.index.nlevels > 1 else slopes.rename_axis("bus")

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
        """A copy of the traced net, moved to a point and ready for ``runpp``.

        Options that shaped the trace are in its ``user_pf_options``, and controllers' settings in its tables. If
        they act, run it with ``run_control=True``. At a row of `points`, they start from that row's `controls`.

        Args:
            outage: Such as ``("line", 3)`` or ``("outage", name)``. ``(None, None)`` is none, as in `points`. Its
                switching plan is applied, except at a row of `points` where it binds before switching.
            time_step: With ``profiles``, the step whose values the net takes first.
            profiles: Those of the trace. A result from a file needs them for a step that the file does not hold.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all. By default,
                what binds at a row of `points`, and nothing elsewhere.
        """
        values = [finite_number("x", x), finite_number("y", y), self._record.level or 0.0]
        record, controls, limit = self._record, None, None
        if (row := self._vertex_at(values[:2], outage, time_step, queue_shares)) is not None:
            cause = self._outline.labels[row]
            outage, limit, queue_shares = cause.outage, cause.limit, cause.queue_shares
            controls = None if record.controls is None else record.controls.iloc[row]
        return record.net_at(net, values, outage, time_step, profiles, controls, limit, queue_shares)

    def _vertex_at(self, place: list[float], outage: Any, time_step: Any, queue_shares: Any) -> int | None:
        """The row of `points` with this place and this case."""
        state = self._record.state_of(outage)
        rows = np.flatnonzero((self._record.points[["x", "y"]].to_numpy() == place).all(axis=1)).tolist()
        if queue_shares is not None:
            rows = [row for row in rows if np.array_equal(self._outline.labels[row].queue_shares or (), queue_shares)]
        cases = ((row, (own := self._outline.labels[row]).outage, own.time_step) for row in rows)
        given = state and state.label, time_step
        return next((row for row, own, step in cases if (own and own.label, step) == given), None)

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw with Matplotlib, and return the Axes. With a ``label``, the boundary has one colour and legend entry."""
        return views.plot(self, ax, label=label)

    def _summary(self) -> list[str]:
        return summarize(self._record, self._outline, None if self.region.is_empty else self.margin())

    def _binding(self) -> Iterator[tuple[Cause, float]]:
        yield from zip(self._outline.labels, self._outline.limit_values, strict=True)

    def _own_caveats(self) -> Iterable[str]:
        if self._record.has_unlabelled_cuts:
            return [caveats.UNLABELLED_CUTS]
        sentences = [text for name, text in caveats.OF_FALLBACKS.items() if name in self.stats.get("fallbacks", {})]
        return [caveats.UNEXPLORED_EDGES] * (not self.complete) + sentences

    def _tables(self) -> dict[str, pd.DataFrame]:
        outline = self._outline
        segments = outline.segments()
        tables = {
            "points": self._record.points.assign(limit_value=outline.limit_values),
            "segments": segments.assign(limit_value=outline.limit_values[segments["point"]]),
            "corners": outline.corners(),
            "curves": self._record.curves,
        }
        if (controls := self._record.controls) is not None:
            cells = controls.columns.tolist()
            rows = [(point, *cells[column], value) for (point, column), value in np.ndenumerate(controls.to_numpy())]
            tables["controls"] = table(rows, ["point", *LABEL_COLUMNS[1:], "column", "value"])
        return tables

    def _samples(self, count: int) -> Iterable[Sample]:
        """The middle of each stretch, the longest first, and then other vertices."""
        outline, points = self._operating(), self._record.points
        stretches = [rows for rows in outline.stretches if rows[0] in outline.operating]
        stretches.sort(key=lambda rows: -outline.lengths[outline.labels[rows[0]]])
        rows = [int(rows[len(rows) // 2]) for rows in stretches[:count]]
        for row in sorted(rows + spread(np.setdiff1d(outline.operating, rows).tolist(), count - len(rows))):
            x, y, cause = float(points["x"].iat[row]), float(points["y"].iat[row]), outline.labels[row]
            case = cause.case
            net_at, at_base = partial(self.net_at, x=x, y=y, **case), partial(self._record.net_at, **case)
            vm_pu = pd.Series(self._record.vm_pu[row], self._record.index)
            place = {"point": row, "x": x, "y": y}
            yield Sample(place, net_at, vm_pu, cause, outline.limit_values[row], net_at_base=at_base)

    def _serialize(self) -> dict[str, Any]:
        record, slopes = self._record, None
        if record.sensitivities is not None:
            none = np.full((2, len(record.index)), np.nan)
            is_real = (record.points["limit"] != UNEXPLORED).tolist()
            slopes = np.array([record.sensitivities(row) if real else none for row, real in enumerate(is_real)])
        return serialize_fields(replace(record, sensitivities=None)) | {"sensitivities": serialize(slopes)}

    @classmethod
    def _deserialize(cls, content: dict[str, Any]) -> Boundary:
        parts = dict(content)
        slopes = deserialize(np.ndarray | None, parts.pop("sensitivities"), "sensitivities")
        record = deserialize_fields(Record, parts, sensitivities=None if slopes is None else slopes.__getitem__)
        require(slopes is None or slopes.shape == (len(record.points), 2, len(record.index)), "sensitivities")
        return cls(record)

    def _places(self, x: Any, y: Any) -> tuple[np.ndarray, ...]:
        if x is None and y is None:
            x, y = self.base
        try:
            if x is None or y is None:
                raise TypeError
            return tuple(np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float)))
        except (TypeError, ValueError):
            raise InvalidArgument("x and y must both be numbers, or arrays of one shape") from None

    def _operating(self) -> Outline:
        if self.region.is_empty:
            raise NoFeasibleRegion("This result has curves on other sheets only, and no operating region.")
        return self._outline

    def _need_base_inside(self, what: str) -> None:
        if not self.contains():
            raise NoFeasibleRegion(
                f"The base case is outside the region, so it has no {what}. closest() gives the way in."
            )
