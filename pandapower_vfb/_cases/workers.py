"""Runs independent tasks through joblib, by default in threads, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from itertools import islice
from typing import Any, TypeVar

from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.manifold import Work
from pandapower_vfb._errors import VfbError

QUIET_SECONDS = 2.0
CALLS_PER_ROUND = 8  # for each worker
Result = TypeVar("Result")


def in_batches(
    task: Callable[..., list[Result]], study: Study, items: Sequence[Any], size: int, what: str, *arguments: Any
) -> list[Result]:
    """The results of ``task(study, batch, *arguments)`` for all items, in their order.

    Batches have a fixed size, and none starts from another's solutions, so the workers' number changes no result.
    """
    from joblib import delayed  # slow to import, and needed for long work only

    batches = [items[first : first + size] for first in range(0, len(items), size)]
    calls = (delayed(_run)(task, study.fresh(), batch, *arguments) for batch in batches)
    results: list[Result] = []
    with _bar(study.options.progress, len(items), what) as bar:
        for part, work in in_order(calls, study.options.n_jobs):
            results += part
            study.work.add(work)
            bar.update(len(part))
    return results


def each_in_order(
    task: Callable[..., Result], items: Iterable[Sequence[Any]], count: int, what: str, options: Options
) -> list[Result]:
    """The results of ``task(*item)`` for ``count`` items, each of which makes a study of its own."""
    from joblib import delayed

    results = []
    with _bar(options.progress, count, what) as bar:
        for result in in_order((delayed(task)(*item) for item in items), options.n_jobs):
            results.append(result)
            bar.update(1)
    return results


def in_order(calls: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    """The results of joblib's delayed calls as they come in, with whichever back end is configured."""
    try:
        yield from _in_order(calls, n_jobs)
    except Exception as error:
        # Dask need not be installed, so its error is known by name.
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise VfbError(f"A worker has died, perhaps for lack of memory. Try fewer workers. ({error})") from error
        raise


def _in_order(calls: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    from joblib import Parallel, effective_n_jobs
    from joblib.parallel import get_active_backend

    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")(calls)
        return
    # Such a back end, multiprocessing for one, hands over all results at once. Rounds keep the bar moving.
    waiting = iter(calls)
    with Parallel(n_jobs=n_jobs) as parallel:
        while some := list(islice(waiting, CALLS_PER_ROUND * effective_n_jobs(n_jobs))):
            yield from parallel(some)


def _run(task: Callable[..., list[Result]], study: Study, *arguments: Any) -> tuple[list[Result], Work]:
    return task(study, *arguments), study.work


def _bar(progress: bool | None, total: int, what: str) -> Any:
    from tqdm import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    disable = not (is_watched if progress is None else progress)
    return tqdm(total=total, desc=what, disable=disable, delay=0 if progress else QUIET_SECONDS, leave=False)
