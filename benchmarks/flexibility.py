"""What a flexibility area costs against one call of runopp. With --check, whether runpp and runopp bear it out.

The check takes several minutes a grid, and needs power-grid-model for its random dispatches.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import measure
import numpy as np
import pandas as pd
from judges import dispatches
from pandapower.auxiliary import ppException
from unit_grids import GRIDS

import pandapower_vfb as pp_vfb

MOST_CALLS = 1
REPEATED = ("cigre_mv", "1-MV-rural--0-sw")  # on the others, runopp takes too long for that
DIRECTIONS, INSIDE, FEASIBLE = 36, 100, 10_000
BATCH = 4000


def _runopp(net: Any) -> bool:
    try:
        dispatches.runopp(net)
    except ppException:
        return False
    return True


def timed(name: str, repeats: int) -> dict[str, Any]:
    """``runopp`` goes in the four diagonal directions, and its time is the median of those that converge."""
    net = GRIDS[name]()
    grid, contenders = dispatches.Grid(net), {"area": partial(pp_vfb.flexibility_area, net)}
    for quarter in range(4 if name in REPEATED else 1):
        contenders[f"runopp {quarter}"] = partial(_runopp, grid.opf(np.pi / 2 * (quarter + 1.5), np.ones(2)))
    is_warm = name not in REPEATED  # the first grids have loaded all code
    (seconds, area), *others = measure.race(contenders, 1 if is_warm else repeats, not is_warm).values()
    one = float(np.median([other.seconds for other in others if other.result] or np.nan))
    return {
        "Grid": name,
        "Units": len(grid.units),
        "Vertices": len(area.points),
        "Seconds": seconds,
        "One runopp": one,
        "Ratio": seconds / one,
        "Target": measure.at_most(seconds / one, MOST_CALLS),
    }


def feasible_places(grid: dispatches.Grid, area: Any, near: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What is drawn at random dispatches that keep every limit. Those furthest out are solved again by ``runpp``."""
    from grid_model import GridModel

    net, model, found, places = grid.net, GridModel(grid.net), [], []
    model.output["source"] = ["p", "q"]
    while sum(map(len, found)) < FEASIBLE:
        batch = grid.random_dispatches(rng, BATCH, near)
        tables = (pd.DataFrame(batch[..., part], columns=grid.rows["sgen"]) for part in range(2))
        update = model.update(dict(zip([("sgen", "p_mw"), ("sgen", "q_mvar")], tables, strict=True)))
        (vm_pu, *loadings), sources = model.flows(update), model.solve(update)["source"]
        is_kept = (vm_pu >= net.bus["min_vm_pu"].to_numpy()) & (vm_pu <= net.bus["max_vm_pu"].to_numpy())
        is_kept = is_kept.all(axis=1) & (np.hstack(loadings) <= 100).all(axis=1)
        found.append(batch[is_kept])
        places.append(np.column_stack([sources["p"].sum(axis=1), sources["q"].sum(axis=1)])[is_kept] / 1e6)
    every, drawn = np.concatenate(found), np.concatenate(places)
    for row in np.argsort(dispatches.beyond(area, drawn))[-50:]:
        drawn[row] = grid.flow(every[row]).drawn
    return drawn


def checked(name: str) -> dict[str, Any]:
    net, rng = GRIDS[name](), np.random.default_rng(0)
    grid, area = dispatches.Grid(net), pp_vfb.flexibility_area(net)
    vertices, at_vertices = dispatches.confirm(grid, area, area.points[["x", "y"]].to_numpy(), dispatches.EXACT)
    _, inside = dispatches.confirm(grid, area, dispatches.points_inside(area, rng, INSIDE), area.tolerance)
    optima = dispatches.beyond(area, list(grid.optima(DIRECTIONS, dispatches.extent_of(area))))
    random = dispatches.beyond(area, feasible_places(grid, area, vertices, rng))
    return {
        "Grid": name,
        "Limits that bind": ", ".join(sorted(set(area.points["limit"]))),
        "Gap at vertices": at_vertices,
        f"Gap at {INSIDE} points": inside,
        f"Optima of {DIRECTIONS}": len(optima),
        "Furthest optimum, %": 100 * optima.max(),
        "Random dispatches": len(random),
        "Furthest of those, %": 100 * random.max(),
        "Target": measure.at_most(100 * max(optima.max(), random.max()), 100 * dispatches.OUTSIDE),
    }


def main() -> None:
    if is_check := "--check" in sys.argv:
        sys.argv.remove("--check")
    given = measure.arguments(__doc__, repeats=3, only=list(GRIDS)[: 4 if is_check else None])
    if is_check:
        note = "Gaps to runpp, and distances outside the area, are shares of its extent."
        measure.print_table("Flexibility areas against runpp and runopp", list(map(checked, given.only)), note)
    else:
        measure.print_table("A whole flexibility area", [timed(name, given.repeats) for name in given.only])
        measure.print_setting(given.repeats)


if __name__ == "__main__":
    main()
