"""Runs independent tasks through joblib, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pandapower_vfb._linalg.lu import Work
from pandapower_vfb._studies.study import Study

QUIET_SECONDS = 2.0
Result = TypeVar("Result")


def in_batches(
    task: Callable[..., list[Result]], study: Study, items: Sequence[Any], size: int, what: str, *arguments: Any
) -> list[Result]:
    """``task(study, batch, *arguments)`` for all items, in their order.

    Batches have a fixed size, and each starts with factors of its own, so the workers' number changes no result.
    """
    from joblib import Parallel, delayed  # slow to import, and needed for long work only

    batches = [items[first : first + size] for first in range(0, len(items), size)]
    calls = (delayed(_run)(task, study.fresh(), batch, *arguments) for batch in batches)
    results: list[Result] = []
    with _bar(study.options.progress, len(items), what) as bar:
        for part, work in Parallel(n_jobs=study.options.n_jobs, return_as="generator")(calls):
            results += part
            study.work.add(work)
            bar.update(len(part))
    return results


def _run(task: Callable[..., list[Result]], study: Study, *arguments: Any) -> tuple[list[Result], Work]:
    return task(study, *arguments), study.work


def _bar(progress: bool | None, total: int, what: str) -> Any:
    from tqdm import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    disable = not (is_watched if progress is None else progress)
    return tqdm(total=total, desc=what, disable=disable, delay=0 if progress else QUIET_SECONDS, leave=False)
