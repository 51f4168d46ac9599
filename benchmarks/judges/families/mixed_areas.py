"""`flexibility_area` of two or three units with mixed options.

The vertices' dispatches must hold in every scenario and draw what they say. No dispatch that draws more may hold, among
random ones and those that go on a little beyond the vertices.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from judges.cases import Case
from judges.dispatches import EXACT, OUTSIDE, beyond, extent_of
from judges.mixed.drawing import Drawn
from judges.mixed.feeders import add_rows
from judges.mixed.scenarios import INSIDE, NOISE, Scenarios, hints_in
from judges.mixed.study import Mover, State
from judges.verdicts import Evidence, TooSmall, Wrong, point_text

CASES = 500
VERTICES, TRIES, MOST_CHECKED = 12, 60, 5


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 35]))
    while any(plant.q_curve and plant.profile is not None for plant, _ in drawn.study.queue):  # an area refuses these
        drawn = Drawn.of(rng)
    buses = rng.choice(drawn.net.load["bus"], rng.integers(2, 4), replace=False).tolist()
    p_mw = rng.uniform(1, 8, len(buses))
    low, high = -p_mw[:, None] * rng.uniform([0, 0.1], [0.6, 0.5], (len(buses), 2)), np.outer(p_mw, [1, 0.4])
    ranges = {"min_p_mw": low[:, 0], "min_q_mvar": low[:, 1], "max_p_mw": high[:, 0], "max_q_mvar": high[:, 1]}
    rows, step = len(drawn.net.sgen) + np.arange(len(buses)), int(rng.choice(drawn.study.steps))
    add_rows(drawn.net, "sgen", bus=buses, controllable=True, **ranges)
    movers = [Mover(bus, quantity=quantity) for bus in buses for quantity in ("p_mw", "q_mvar")]
    low, high, study = low.ravel(), high.ravel(), replace(drawn.study, movers=movers)

    def drawn_by(dispatches: np.ndarray) -> np.ndarray:
        member = np.array([[0.5] * len(study.regulators) + [0.0] * len(study.queue)])
        mva = study.readings(State(), np.array([step]), member, -dispatches).drawn_mva[0]
        return np.column_stack([mva.real, mva.imag])

    def judge(area: Any) -> Evidence:
        scenarios, anywhere = Scenarios.of(drawn, study, area, [step]), rng.uniform(low, high, (TRIES, len(low)))
        scenarios.is_area = True
        if area is None:
            for dispatch in [0.01 * high, *anywhere[:MOST_CHECKED]]:
                if not scenarios.breaks([-dispatch]):
                    raise TooSmall(f"no area was found, but the dispatch {dispatch.tolist()} holds")
            return Evidence(walks=study.flows, empty=True)
        some = rng.permutation(len(area.points))[:VERTICES]
        columns = [("sgen", row, quantity) for row in rows for quantity in ("p_mw", "q_mvar")]
        dispatches, places = area.controls[columns].to_numpy(float)[some], area.points[["x", "y"]].to_numpy()[some]
        if not (np.abs(dispatches.clip(low, high) - dispatches) < NOISE).all():
            raise Wrong("a dispatch is beyond a unit's range")
        # Dead bands and a queue hold to within the tolerance, as for every other question.
        share = INSIDE if len(study.corners) > 1 and scenarios.worst(-dispatches).margin < -EXACT else 1.0
        scenarios.require_inside(-share * dispatches - (1 - share) * dispatches.mean(axis=0), "a vertex", EXACT)
        if not (error := np.abs((drawn_by(dispatches) - places) / extent_of(area)).max()) < area.tolerance:
            raise Wrong(f"a vertex's dispatch draws {error:.2g} of the extent more or less than it says")
        further = dispatches + 0.03 * (dispatches - dispatches.mean(axis=0))
        near = rng.choice(dispatches, TRIES) + 0.03 * (high - low) * rng.normal(size=anywhere.shape)
        tries = np.vstack([further, near, anywhere]).clip(low, high)
        tries = tries[np.nan_to_num(beyond(area, drawn_by(tries))) > OUTSIDE] if area.complete else tries[:0]
        hints = hints_in(area.points.get("queue_shares", ()))
        for dispatch in scenarios.may_hold(-tries)[:MOST_CHECKED]:
            if not scenarios.breaks([dispatch], hints):
                (place,) = drawn_by(-dispatch[None])
                raise TooSmall(f"{point_text(place)} can be drawn, and is {beyond(area, place)[0]:.2%} outside")
        return Evidence(len(some) + len(tries), study.flows, error=error, complete=area.complete)

    arguments = {"tolerance": 1e-3 if rng.random() < 0.2 else 4e-3, "time_step": step if study.profiles else None}
    return drawn.case("flexibility_area", arguments, judge)
