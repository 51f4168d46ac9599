"""Trace boundaries of many networks with random axes and options, and have each one judged independently.

Exits with 1 if a boundary is wrong, if a trace crashes, or if more than 0.2% of the cases fail in tracer or judge.
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import pandapower_vfb as pp_vfb
from judges.cases import by_network, case, equations_of, first_ids, network_of
from judges.networks import BUS_COUNTS, SIMBENCH
from judges.region import Evidence, RegionCheck, Wrong, check_no_region, check_relaxed
from judges.walk import Judge

OUTCOMES = ("right", "wrong", "trace_failed", "no_region", "crashed", "judge_failed")
TOLERANCE = 1e-3  # the default of `trace`
MOST_FAILED_SHARE = 0.002


@dataclass
class Result:
    seed: int
    id: int
    network: str
    arguments: dict[str, Any]
    outcome: str = "right"
    reason: str = ""
    trace_seconds: float = 0.0
    judge_seconds: float = 0.0
    evidence: Evidence = field(default_factory=Evidence)

    def __str__(self) -> str:
        call = ", ".join(f"{key}={value!r}" for key, value in self.arguments.items())
        return f"{self.id} {self.outcome} {self.network} ({call}) {' '.join(self.reason.split())}".rstrip()


def judge_case(seed: int, case_id: int, arguments: dict[str, Any], boundary: Any) -> Evidence:
    """Raises Wrong if the judges contradict the boundary, or the claim that there is none (`boundary` is None)."""
    name = network_of(case_id)
    equations = equations_of(name, arguments["enforce_q_lims"])
    grid, buses = equations.grid, (arguments["bus_a"], arguments["bus_b"])
    judge = Judge(grid, list(zip(buses, arguments["quantity"], strict=True)), equations)
    limits = grid.limits()
    if arguments["kind"] == "feasibility":
        limits = grid.limits(arguments["min_vm_pu"], arguments["max_vm_pu"], arguments["max_loading_percent"])
    if arguments.get("existing_violations") == "relax":
        given, limits = limits, grid.relaxed(limits, grid.readings(judge.base.voltage))
        if boundary is not None:
            check_relaxed(grid, given, limits, boundary.relaxed)
    if boundary is None:
        check_no_region(judge, limits)
        return Evidence()
    check = RegionCheck(judge, limits, boundary.region, boundary.base, boundary.bounds, allowed=2 * TOLERANCE)
    # On large grids a single ray costs as much as dozens of whole cases on small ones.
    rays = 4 if BUS_COUNTS[name] <= 1000 else 2
    return check.run(np.random.default_rng([seed, case_id, 1]), rays, cuts_off="behind an inner fold" in str(boundary))


def run_case(seed: int, case_id: int, verbose: bool = False) -> Result:
    net, arguments = case(seed, case_id)
    result, boundary = Result(seed, case_id, network_of(case_id), arguments), None

    def record(outcome: str, error: Exception) -> None:
        result.outcome, result.reason = outcome, f"{type(error).__name__}: {error}"
        if verbose:
            traceback.print_exception(error)

    started = time.perf_counter()
    try:
        boundary = pp_vfb.trace(net, **arguments)
    except pp_vfb.NoFeasibleRegion as error:
        record("no_region", error)
    except pp_vfb.TraceFailed as error:
        record("trace_failed", error)
    except Exception as error:
        record("crashed", error)
    result.trace_seconds = time.perf_counter() - started
    if result.outcome in ("trace_failed", "crashed"):
        return result
    if verbose and boundary is not None:
        print(boundary)

    started = time.perf_counter()
    try:
        result.evidence = judge_case(seed, case_id, arguments, boundary)
    except Wrong as error:
        record("wrong", error)
    except Exception as error:
        record("judge_failed", error)
    result.judge_seconds = time.perf_counter() - started
    return result


def run(seed: int, ids: Sequence[int], jobs: int = 1, verbose: bool = False) -> Iterator[Result]:
    """The results, network by network, so that each is loaded once."""
    groups = by_network(ids)
    if groups.keys() & SIMBENCH and find_spec("simbench") is None:
        skipped = sum(len(groups.pop(name, [])) for name in SIMBENCH)
        print(f"simbench is not installed: its {skipped} cases are skipped")
    if jobs == 1:
        for group in groups.values():
            yield from (run_case(seed, case_id, verbose) for case_id in group)
    else:
        tasks = (delayed(_run_in_worker)(seed, group, verbose) for group in groups.values())
        for results in Parallel(jobs, batch_size=1, return_as="generator_unordered")(tasks):
            yield from results


def _run_in_worker(seed: int, ids: list[int], verbose: bool) -> list[Result]:
    _silence_pandapower()
    return [run_case(seed, case_id, verbose) for case_id in ids]


def _silence_pandapower() -> None:
    """Its remarks on old file formats and on the judge's diverging power flows would bury the findings."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"(pandapower|simbench)\.")


def passed(results: Sequence[Result]) -> bool:
    counts = Counter(result.outcome for result in results)
    failed = counts["trace_failed"] + counts["judge_failed"]
    return (
        bool(results) and not counts["wrong"] and not counts["crashed"] and failed <= MOST_FAILED_SHARE * len(results)
    )


def summary(results: Sequence[Result]) -> str:
    counts, evidence = Counter(result.outcome for result in results), [result.evidence for result in results]
    return (
        f"{len(results)} cases on {len({result.network for result in results})} networks: "
        f"{', '.join(f'{counts[outcome]} {outcome}' for outcome in OUTCOMES)}\n"
        f"The right ones rest on {sum(e.rays for e in evidence)} rays "
        f"({sum(e.stalled_rays for e in evidence)} more stalled) "
        f"and {sum(e.runpp_verdicts for e in evidence)} verdicts of runpp; "
        f"their worst error is {max((e.error for e in evidence), default=0):.1e} of the extent\n"
        f"{sum(e.cuts_off for e in evidence)} of them say that they leave out what lies behind an inner fold, "
        f"where runpp solved {sum(e.solved_behind_fold for e in evidence)} points\n"
        f"{sum(result.trace_seconds for result in results):.1f} s tracing, "
        f"{sum(result.judge_seconds for result in results):.1f} s judging"
    )


def case_ids(text: str) -> list[int]:
    ids = [int(word) for word in text.split(",")]
    if min(ids) < 0:
        raise argparse.ArgumentTypeError("ids start at 0")
    return ids


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=1100, help="the number of cases (default: %(default)s)")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes; -1 for one on each core")
    parser.add_argument("--only", type=case_ids, metavar="ID[,ID]", help="run just these cases, verbosely")
    parser.add_argument("--max-buses", type=int, default=sys.maxsize, help="pass over the cases on larger networks")
    parser.add_argument("--out", default=os.devnull, metavar="FILE", help="write each result there as a line of JSON")
    args = parser.parse_args(argv)
    ids, verbose = args.only or first_ids(args.count, args.max_buses), bool(args.only)
    if not ids:
        parser.error("--count and --max-buses leave no case")

    results = []
    with open(args.out, "w", encoding="utf-8") as out:
        for result in run(args.seed, ids, args.jobs, verbose):
            results.append(result)
            print(json.dumps(asdict(result)), file=out, flush=True)
            if verbose or result.outcome not in ("right", "no_region"):
                print(result, flush=True)
    print(summary(results))
    return 0 if passed(results) else 1


if __name__ == "__main__":
    _silence_pandapower()
    sys.exit(main())
