"""What the judge knows of the true region, all of it proved by walks from the base case."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from judges.equations import State
from judges.grid import Label, Limits
from judges.outline import Outline
from judges.search import find_feasible
from judges.stepper import Stops
from judges.verdicts import JudgeFailed, TooSmall, Wrong
from judges.walk import Judge

PRECISION = 1e-3  # of the tolerance; how well a walk locates its end
NEIGHBOURS, STRANGERS = 12, 24  # the starts from which a place is tried before it counts as out of reach


class Survey:
    """Gathers `states` that are feasible and connected to the base case, and `hits` at which walks were blocked.

    Places are in the outline's coordinates. No walk may end further outside the region than the tolerance.
    """

    def __init__(self, judge: Judge, limits: Limits, outline: Outline) -> None:
        self.judge, self.limits, self.outline = judge, limits, outline
        self.states: State = judge.base[None][:0]
        self._rows: dict[bytes, int] = {}
        self.hits, self.headings = np.empty((0, 2)), np.empty((0, 2))
        self.hit_labels: list[list[Label]] = []
        self.walks = self.stalled = 0

    @property
    def places(self) -> np.ndarray:
        return self.states.point / self.outline.extent

    def start(self, inside: np.ndarray) -> None:
        """From the base case if it is feasible. Else, and for further parts, ignore the limits on the way inside."""
        judge, outline = self.judge, self.outline
        base_depth = outline.depth(np.zeros((1, 2)))[0]
        if self._is_feasible(judge.base):
            if base_depth < -outline.tolerance and outline.complete and (outline.window.prod(axis=0) <= 0).all():
                raise TooSmall("the base case is feasible, and outside the region")
            if base_depth >= -outline.tolerance:
                self.keep(judge.base[None])
                if shapely.get_num_geometries(outline.region) == 1:
                    return
        elif base_depth > outline.tolerance:
            raise Wrong("the region contains the base case, which breaks a limit")
        starts = judge.base[None][np.zeros(len(inside), int)]
        stops = judge.walk_all(starts, inside * outline.extent, judge.grid.no_limits, 1e-4)
        reached = stops.state[stops.reached]
        self.keep(reached[self._is_feasible(reached)])
        if len(self.states.point):
            return
        for state in (reached[row] for row in range(len(reached.point))):
            if outline.depth(state.point[None] / outline.extent)[0] > outline.tolerance:
                raise Wrong(f"{outline.text(state.point / outline.extent)} is inside the region, but breaks a limit")
            if (found := find_feasible(judge, state, self.limits)) is not None:
                self.keep(found[None])
                return
        raise JudgeFailed("no feasible point of the region was reached from the base case")

    def keep(self, states: State) -> np.ndarray:
        """Add those solutions that are new, and give the row of each."""
        places, count = states.point / self.outline.extent, len(self._rows)
        # The offset keeps round numbers, such as set-points, from the edge between two keys.
        keys = np.floor(np.column_stack([places * 1e9, states.voltage.real * 1e4, states.voltage.imag * 1e4]) + 0.37)
        rows = np.array([self._rows.setdefault(key.tobytes(), len(self._rows)) for key in keys], int)
        unique, first = np.unique(rows, return_index=True)
        self.states += states[first[unique >= count]]
        return rows

    def _is_feasible(self, state: State) -> np.ndarray:
        return (self.limits.margins_at(state.voltage) >= 0).all(axis=-1)

    def try_walks(
        self, sources: np.ndarray, targets: np.ndarray, precision: float = PRECISION, **options: Any
    ) -> Stops:
        """Walks from rows of `states`, of which nothing is kept. The options are those of `Judge.walk_all`."""
        lengths = np.hypot(*(targets - self.places[sources]).T)
        shares = precision * self.outline.tolerance / lengths.clip(self.outline.tolerance)
        stops = self.judge.walk_all(self.states[sources], targets * self.outline.extent, self.limits, shares, **options)
        self.walks += len(sources)
        self.stalled += int((~stops.reached & ~stops.blocked).sum())
        return stops

    def walk(
        self, sources: np.ndarray, targets: np.ndarray, precision: float = PRECISION
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each walk, the row of `states` if it arrived, and that of `hits` if it was blocked; else -1."""
        arrivals, hits, known = np.full(len(sources), -1), np.full(len(sources), -1), len(self.hits)
        if len(sources):
            stops = self.try_walks(sources, targets, precision)
            kept = self._note(sources, stops, targets - self.places[sources], np.inf) & stops.reached
            arrivals[kept], hits[stops.blocked] = self.keep(stops.state[kept]), range(known, len(self.hits))
        return arrivals, hits

    def scout(self, sources: np.ndarray, targets: np.ndarray, longest: np.ndarray) -> tuple[Stops, np.ndarray]:
        """Walks of up to these lengths, and which of them ended inside. Only hits on the outline are kept."""
        stops = self.try_walks(sources, targets, PRECISION / 10, longest=longest)
        return stops, self._note(sources, stops, targets - self.places[sources], self.outline.tolerance)

    def steer(self, sources: np.ndarray, moves: np.ndarray) -> tuple[Stops, np.ndarray]:
        """Like `scout`, for walks that are straight in the state."""
        stops = self.judge.steer_all(self.states[sources], moves * self.outline.extent, self.limits)
        self.walks += len(sources)
        return stops, self._note(sources, stops, moves, self.outline.tolerance)

    def _note(self, sources: np.ndarray, stops: Stops, moves: np.ndarray, deepest: float) -> np.ndarray:
        """Check the ends of walks, and keep the hits up to a depth. Gives which of the ends are inside."""
        outline, origins = self.outline, self.places[sources]
        ends = stops.state.point / outline.extent
        depths = outline.depth(ends)
        outside = depths < -outline.tolerance
        for walk in np.flatnonzero(outside):
            if not outline.is_excused(origins[walk], ends[walk]):
                raise TooSmall(
                    f"{outline.text(ends[walk])} is feasible, {-depths[walk]:.2e} of the extent outside the region, "
                    f"by a walk from {outline.text(origins[walk])}"
                )
        blocked = stops.blocked & (depths <= deepest)
        self.hits = np.concatenate([self.hits, ends[blocked]])
        self.headings = np.concatenate([self.headings, moves[blocked]])
        self.hit_labels += [[stops.labels[k] for k in row.nonzero()[0]] for row in stops.binds[blocked]]
        in_window = ((ends >= outline.window[0]) & (ends <= outline.window[1])).all(axis=1)
        return (stops.reached | stops.blocked) & ~outside & in_window & ~outline.leaves_explored(origins, ends)

    def nearest(self, targets: np.ndarray, count: int) -> np.ndarray:
        """For each target, the rows of the nearest states, nearest first."""
        whitening, ranks = self.outline.whitening, np.arange(min(count, len(self.places))) + 1
        return KDTree(self.places @ whitening, balanced_tree=False).query(targets @ whitening, ranks)[1]

    def reach(self, targets: np.ndarray) -> np.ndarray:
        """Spread to places inside the region, on lines that cross no edge. Gives rows of `states`, or -1."""
        rows, waiting = np.full(len(targets), -1), np.arange(len(targets))
        while len(waiting):
            near = self.nearest(targets[waiting], NEIGHBOURS)
            clear = self.outline.is_clear(self.places[near], np.repeat(targets[waiting, None], near.shape[1], axis=1))
            # If no line is clear, an edge may be in the way that is not the true curve.
            going = clear.any(axis=1) | ~clear.any()
            sources = near[np.arange(len(near)), clear.argmax(axis=1)]
            rows[waiting[going]] = self.walk(sources[going], targets[waiting[going]])[0]
            waiting = waiting[~going]
        return rows

    def reach_by_all_means(self, targets: np.ndarray) -> np.ndarray:
        """Walk to places that lie close together from many sides, since the sheet may cover them more than once.

        Gives a row of `states` for each different solution that was reached.
        """
        ranked = self.nearest(targets[:1], len(self.places))[0]
        spread = ranked[np.geomspace(NEIGHBOURS + 1, len(ranked) + 1, STRANGERS).astype(int).clip(max=len(ranked)) - 1]
        scattered = np.linspace(0, len(ranked) - 1, STRANGERS).astype(int)
        sources = np.unique(np.concatenate([ranked[:NEIGHBOURS], spread, scattered]))
        rows = self.walk(np.tile(sources, len(targets)), np.repeat(targets, len(sources), axis=0))[0]
        return np.unique(rows[rows >= 0])
