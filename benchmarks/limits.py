"""What loading limits and generators' reactive limits cost, against voltage limits alone on the same axes."""

from __future__ import annotations

from functools import partial
from typing import Any

import measure
from measure import CASES, Case

import pandapower_vfb as pp_vfb

# The buses that pandapower's case118 labels 43 and 94.
IEEE118 = Case(partial(pp_vfb.networks.ieee, 118), (44, 95), (0.9, 1.1))


def compare(
    name: str, case: Case, shared: dict[str, Any], extra: dict[str, Any], per_vertex: bool, target: float, repeats: int
) -> list[dict[str, Any]]:
    plain = partial(case.trace, case.load(), **shared)
    label = ", ".join(f"{option}={value!r}" for option, value in extra.items())
    timed = measure.race({"voltage alone": plain, label: partial(plain, **extra)}, repeats)
    base, limited = (seconds / (len(boundary.points) if per_vertex else 1) for seconds, boundary in timed.values())
    rows = [
        {"Network": name, "Limits": limits, "Seconds": seconds, **measure.effort(boundary), "Ratio": "", "Target": ""}
        for limits, (seconds, boundary) in timed.items()
    ]
    rows[1]["Ratio"] = f"{limited / base:.2f} per {'vertex' if per_vertex else 'boundary'}"
    rows[1]["Target"] = measure.at_most(limited / base, target)
    return rows


def main() -> None:
    repeats = measure.arguments(__doc__, repeats=9).repeats
    relax, loading = {"existing_violations": "relax"}, {"max_loading_percent": "net"}
    rows = [
        *compare("case1354pegase, relaxed", CASES["case1354pegase"], relax, loading, True, 1.5, repeats),
        *compare("ieee118", IEEE118, {}, {"enforce_q_lims": True}, False, 4, repeats),
    ]
    note = "Each time is that of a whole trace. Its fixed part, such as the conversion, weighs more on fewer vertices."
    measure.print_table("The cost of further limits", rows, note)
    measure.print_setting(repeats)


if __name__ == "__main__":
    main()
