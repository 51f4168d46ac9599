"""Boundaries for several values of a third axis, and the surface through them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._cases.case import first_case, opening_scenario
from pandapower_vfb._cases.failures import failures_explained
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import window_around
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion, TraceFailed
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.contours import BoundarySurface, Contours
from pandapower_vfb._results.geometry.mesh import loft, topology
from pandapower_vfb._security.plans import binding_in, with_best_plans
from pandapower_vfb._studies.tracing import Hint, probe_study, trace_study

MOST_SLICES = 2000
BATCH = 4
COARSE_TOLERANCE = 0.02
END_SHARE = 3e-5  # of the extent along z: how closely its ends are found
CAP_SHARE = 1e-3  # of the extent along z: the slices beyond this are optional
MOST_END_STEPS = 80
TOPOLOGY_ROUNDS = 5


def trace_contours(net: Any, x: Axis, y: Axis, z: Axis, values: Sequence[float], **options: Any) -> Contours:
    """Trace the boundary in the plane of x and y for each value of z. The net is converted once.

    Each slice is what `trace_axes` gives there: while the base case is inside, only the part around it.

    Args:
        values: Coordinates on z, in its own unit and sign.
        **options: Those of `trace_axes`. ``existing_violations="relax"`` looks at the net as given, not at each slice.

    Example:
        >>> from pandapower_vfb.networks import three_bus
        >>> trace_contours(three_bus(), Axis.bus(2), Axis.bus(3), Axis.bus(3, "q_mvar"), [0, 10, 50])
        2 contours of Q demand at bus 3 [Mvar] from 0 to 10; no region at 50
        For one snapshot: the net's present values.
    """
    try:
        levels = np.array(list(values), float)
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not 0 < len(levels) <= MOST_SLICES or not np.isfinite(levels).all():
        raise InvalidArgument(f"values must be from 1 to {MOST_SLICES} finite numbers")
    study = Study.of(net, {"x": x, "y": y, "z": z}, parse_options(options), "searched")
    return with_best_plans(study, partial(_contours, levels=levels), _total_area, partial(_binding, study))


def _total_area(contours: Contours) -> tuple[int, float]:
    return len(contours), sum(boundary.region.area for boundary in contours)


def _binding(study: Study, contours: Contours) -> list[OutageLabel]:
    """The outages that bind in the slices. Any outage may be the one that leaves a slice empty."""
    if len(contours.empty):
        return [outage.label for outage in study.outages or ()]
    return binding_in(boundary.outages for boundary in contours)


def _contours(study: Study, levels: np.ndarray) -> Contours:
    results = in_batches(_slices, study, levels.tolist(), BATCH, "slices", [])
    boundaries = [result for result in results if isinstance(result, Boundary)]
    if not boundaries:
        raise NoFeasibleRegion(f"No value of z has a region. At {levels[0]:g}: {results[0]}")
    return Contours(boundaries, levels[[not isinstance(result, Boundary) for result in results]].tolist())


def trace_surface(net: Any, x: Axis, y: Axis, z: Axis, slices: int = 25, **options: Any) -> BoundarySurface:
    """Trace the closed surface around the region of three axes, from one end along z to the other.

    Args:
        slices: How many slices to spread along z. More are added where a slice gains a hole or splits. The tolerance
            holds within each slice; between slices the mesh is straight.
        **options: Those of `trace_axes`. ``bounds`` may have a third pair, for z.

    Example:
        >>> from pandapower_vfb.networks import three_bus
        >>> axes = Axis.bus(2), Axis.bus(3), Axis.bus(3, "q_mvar")
        >>> surface = trace_surface(three_bus(), *axes, slices=5, bounds=(None, None, (0, None)))
        >>> round(surface.vertices[:, 2].max())
        18
    """
    if not (isinstance(slices, int | np.integer) and 3 <= slices <= MOST_SLICES):
        raise InvalidArgument(f"slices must be a whole number from 3 to {MOST_SLICES}, not {slices!r}")
    study = Study.of(net, {"x": x, "y": y, "z": z}, parse_options(options, axes=3), "searched")
    ask = partial(_surface, slices=slices)
    return with_best_plans(study, ask, _volume, lambda surface: _binding(study, surface.contours))


def _volume(surface: BoundarySurface) -> float:
    return float(abs(np.linalg.det(surface.vertices[surface.faces]).sum()) / 6)


def _surface(study: Study, slices: int) -> BoundarySurface:
    (low, high), known = _extent(study)
    # Closer towards the ends, where the surface curves most.
    spread = (1 - 2 * CAP_SHARE) * -np.cos(np.linspace(0, np.pi, slices))
    levels = np.interp(spread, (-1, 1), (low, high)).tolist()
    found: dict[float, Boundary] = {}
    for _ in range(TOPOLOGY_ROUNDS + 1):
        for level, result in zip(levels, in_batches(_slices, study, levels, BATCH, "slices", known), strict=True):
            if not isinstance(result, Boundary) or result.region.is_empty:
                reason = f"the slice at z = {level:g} has no region, though others on both sides have"
                raise TraceFailed(f"The surface is not connected: {reason}. Trace each part with bounds on z.", reason)
            found[level] = result
        ordered = sorted(found)
        known = sorted(
            [*known, *((level, _hint_in(found[level], study)) for level in levels)], key=lambda pair: pair[0]
        )
        shapes = [topology(found[level].region) for level in ordered]
        levels = [
            (ordered[row] + ordered[row + 1]) / 2 for row in range(len(ordered) - 1) if shapes[row] != shapes[row + 1]
        ]
    for end, shape in ((low, shapes[0]), (high, shapes[-1])):
        # At its very end a region may be a hair's breadth, and the surface then stops at the slice before.
        with suppress(TraceFailed):
            (cap,) = _slices(study, [end], known)
            if isinstance(cap, Boundary) and topology(cap.region) == shape:
                found[end] = cap
    ordered = sorted(found)
    try:
        vertices, faces = loft(ordered, [found[level].region for level in ordered])
    except RuntimeError as error:
        raise TraceFailed(f"The slices cannot be joined: {error}. Try more slices.", str(error)) from error
    return BoundarySurface(vertices, faces, Contours([found[level] for level in ordered]))


def _slices(
    study: Study, levels: Sequence[float], known: Sequence[tuple[float, Hint]]
) -> list[Boundary | NoFeasibleRegion]:
    """The boundary or the error at each level.

    With known slices, each new one looks for all its parts, and starts from those on either side.
    """
    results: list[Boundary | NoFeasibleRegion] = []
    hint = Hint(is_thorough=bool(known))
    for level in levels:
        beside = int(np.searchsorted([other for other, _ in known], level))
        places = [place for _, other in known[max(beside - 1, 0) : beside + 1] for place in other.places]
        try:
            boundary, hint = trace_study(
                study.at_level(level), time.perf_counter(), replace(hint, places=[*hint.places, *places])
            )
            results.append(boundary)
        except NoFeasibleRegion as error:
            results.append(error)
    return results


def _hint_in(boundary: Boundary, study: Study) -> Hint:
    parts = getattr(boundary.region, "geoms", [boundary.region])
    return Hint(
        places=[np.array(part.representative_point().coords[0]) - study.base for part in parts], is_thorough=True
    )


def _extent(study: Study) -> tuple[list[float], list[tuple[float, Hint]]]:
    """The lowest and highest levels that have a region, and the regions met on the way."""
    coarse = study.with_options(tolerance=COARSE_TOLERANCE, sheets="operating", progress=False)
    start, hint, step, window = _first_level(coarse)
    known, ends = [], []
    for sense, limit in zip((-1, 1), window, strict=True):
        inside, near, stride = start, hint, step
        outside: float | None = None
        for _ in range(MOST_END_STEPS):
            if inside == limit or (
                outside is not None and abs(outside - inside) < END_SHARE * max(abs(inside - start), step)
            ):
                break
            onward = min(max(inside + sense * stride, window[0]), window[1])
            level = onward if outside is None else (inside + outside) / 2
            try:
                near = probe_study(coarse.at_level(level), near)
                inside, stride = level, 1.5 * stride
                known.append((level, replace(near, start=None)))
            except NoFeasibleRegion:
                outside = level
        ends.append(inside)
    return ends, sorted([*known, (start, replace(hint, start=None))], key=lambda pair: pair[0])


def _first_level(study: Study) -> tuple[float, Hint, float, list[float]]:
    """A level with a region and a place in it, a first step along z, and the window along z; from an upright slice."""
    failures = []
    for along in (0, 1):
        upright = study.reordered([along, 2, 1 - along])
        try:
            boundary = trace_study(upright, 0.0, Hint())[0]
        except NoFeasibleRegion as error:
            failures.append(error)
            continue
        with failures_explained(upright):
            start = first_case(upright, scenario=opening_scenario(upright))[1]
            window = window_around(upright, start)[0][1] + upright.base[1]
        inside = _hint_in(boundary, upright).places[0]
        place = np.eye(2)[along] * inside[0]
        step = (boundary.region.bounds[3] - boundary.region.bounds[1]) / 4
        return float(inside[1] + upright.base[1]), Hint(places=[place], is_thorough=True), step, window.tolist()
    raise failures[0]
