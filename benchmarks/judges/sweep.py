"""Put random cases to the package, and have each result judged. In `benchmarks`, run ``python -m judges.sweep``.

It exits with 1 if a result is wrong or the package fails, or if more than 0.1% are too small, incomplete or undecided.
"""

from __future__ import annotations

import argparse
import copy
import json
import logging
import os
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from judges import families
from judges.cases import Case
from judges.verdicts import Evidence, TooSmall, Wrong

OUTCOMES = ("right", "no_region", "too_small", "incomplete", "undecided", "wrong", "failed")
MOST_DOUBTFUL_SHARE = 0.001
MOST_SECONDS = 120  # of CPU time, for the package and again for the judge
PLANTED = {"stronger": 1.15, "weaker": 0.85}

CaseId = tuple[str, int]  # a family, and a number within it


@dataclass
class Result:
    """The times are CPU seconds. The judge's include drawing the case."""

    seed: int
    family: str
    number: int
    call: str = ""
    mixes: tuple[str, ...] = ()
    outcome: str = "failed"
    reason: str = ""
    package_seconds: float = 0.0
    judge_seconds: float = 0.0
    evidence: Evidence = field(default_factory=Evidence)

    def __str__(self) -> str:
        return f"{self.family}:{self.number} {self.outcome} {self.call} {' '.join(self.reason.split())}".rstrip()


class OutOfTime(BaseException):
    """It passes the handlers of the package and of the judges."""


@contextmanager
def _time_limit() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise OutOfTime(f"after {MOST_SECONDS} CPU seconds")

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def with_fault(case: Case, strength: float) -> Case:
    """The case with its judge as it was, while the package is given branches that are so many times as strong."""
    net = copy.deepcopy(case.net)
    net.line["length_km"] /= strength
    net.line["max_i_ka"] *= strength
    net.trafo["sn_mva"] *= strength
    return replace(case, net=net)


def run_case(seed: int, family: str, number: int, verbose: bool = False, planted: str | None = None) -> Result:
    result, culprit, started = Result(seed, family, number), "judge", time.process_time()
    try:
        case = families.family(family).draw(seed, number)
        case = with_fault(case, PLANTED[planted]) if planted else case
        result.call, result.mixes, culprit, called = str(case), case.mixes, "package", time.process_time()
        try:
            with _time_limit():
                answer = case.run()
        finally:
            result.package_seconds = time.process_time() - called
        culprit = "judge"
        if verbose:
            print(answer)
        with _time_limit():
            result.evidence = evidence = case.judge(answer)
        result.outcome = "no_region" if evidence.empty else "right" if evidence.complete else "incomplete"
    except Wrong as error:
        result.outcome, result.reason = "too_small" if isinstance(error, TooSmall) else "wrong", str(error)
    except (Exception, OutOfTime) as error:
        result.outcome = "failed" if culprit == "package" else "undecided"
        result.reason = f"in the {culprit}, {type(error).__name__}: {error}"
        if verbose:
            traceback.print_exception(error)
    result.judge_seconds = time.process_time() - started - result.package_seconds
    return result


def run(seed: int, ids: Sequence[CaseId], jobs: int = 1, **options: Any) -> Iterator[Result]:
    """The options are those of `run_case`. joblib would replace workers as they grow, and each compiles the judges."""
    cases = partial(_run_quietly, seed, **options), *zip(*ids, strict=True)
    if jobs == 1:
        yield from map(*cases)
    else:
        with ProcessPoolExecutor(jobs if jobs > 0 else None) as workers:
            yield from workers.map(*cases)


def _run_quietly(seed: int, family: str, number: int, **options: Any) -> Result:
    """pandapower's remarks on old file formats and on the judge's diverging power flows would bury the findings."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(pandapower|simbench)\.")
            return run_case(seed, family, number, **options)
    finally:
        logging.disable(logging.NOTSET)


def first_ids(names: Sequence[str], count: int | None = None) -> list[CaseId]:
    """So many cases, with the families mixed in their proportions. By default, each family's own number."""
    sizes = {name: families.family(name).CASES for name in names}
    count = sum(sizes.values()) if count is None else count
    ids = [(name, number) for name in names for number in range(count)]
    return sorted(ids, key=lambda case_id: (case_id[1] + 0.5) / sizes[case_id[0]])[:count]


def passed(results: Sequence[Result]) -> bool:
    counts = Counter(result.outcome for result in results)
    doubtful = counts["too_small"] + counts["incomplete"] + counts["undecided"]
    return bool(results) and not counts["wrong"] + counts["failed"] and doubtful <= MOST_DOUBTFUL_SHARE * len(results)


def summary(results: Sequence[Result]) -> str:
    def tally(name: str, some: Sequence[Result]) -> str:
        counts = Counter(result.outcome for result in some)
        return f"{name}: {len(some)} cases, " + ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES)

    names, evidence = dict.fromkeys(result.family for result in results), [result.evidence for result in results]
    lines = [tally(name, [result for result in results if result.family == name]) for name in names]
    entry_points = Counter(result.call.partition("(")[0] for result in results)
    return "\n".join(
        [
            *lines,
            tally("In all", results),
            f"{sum(len(result.mixes) > 1 for result in results)} combine two options or more",
            "By entry point: " + ", ".join(f"{name} {count}" for name, count in entry_points.most_common()),
            f"The accepted ones were checked at {sum(e.places for e in evidence)} places, "
            f"by {sum(e.walks for e in evidence)} walks and {sum(e.runpp_verdicts for e in evidence)} runpp verdicts",
            f"Their worst error is {max(e.error for e in evidence):.2e} of the extent",
            f"CPU time: {sum(result.package_seconds for result in results):.1f} s in the package, "
            f"{sum(result.judge_seconds for result in results):.1f} s drawing and judging",
        ]
    )


def case_id(text: str) -> CaseId:
    family, _, number = text.partition(":")
    if family not in families.names() or not number.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not like small_nets:17")
    return family, int(number)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=families.names(), default=families.names())
    parser.add_argument("--count", type=int, help="the number of cases; by default, each family has its own")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes; -1 for one on each core")
    parser.add_argument("--only", nargs="+", type=case_id, metavar="FAMILY:NUMBER", help="run just these, verbosely")
    parser.add_argument("--plant", choices=PLANTED, help="give the package such a grid, and see the judges object")
    parser.add_argument("--out", default=os.devnull, metavar="FILE", help="write each result there as a line of JSON")
    args = parser.parse_args(argv)
    if args.count is not None and args.count < 1:
        parser.error("--count must be at least 1")

    results, verbose = [], bool(args.only)
    with open(args.out, "w", encoding="utf-8") as out:
        ids = args.only or first_ids(args.families, args.count)
        for result in run(args.seed, ids, args.jobs, verbose=verbose, planted=args.plant):
            results.append(result)
            print(json.dumps(asdict(result)), file=out, flush=True)
            if verbose or result.outcome not in ("right", "no_region"):
                print(result, flush=True)
    print(summary(results))
    return 0 if passed(results) else 1


if __name__ == "__main__":
    sys.exit(main())
