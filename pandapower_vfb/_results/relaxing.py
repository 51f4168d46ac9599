"""Limits that ``existing_violations="relax"`` moved by no more than its default, which then decides an answer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pandapower_vfb._grid.limits import RELAXED_BY
from pandapower_vfb._results.labels import Cause

_OPTIONS = {"min_vm_pu": "relax_by_pu", "max_vm_pu": "relax_by_pu", "max_loading_percent": "relax_by_percent"}
SAME_LIMIT = 1e-6
TYPED_DIGITS = 6


class BarelyRelaxed:
    def __init__(self, relaxed: pd.DataFrame) -> None:
        values, limits = relaxed["value"].to_numpy(), relaxed["relaxed_to"].to_numpy()
        default = RELAXED_BY * np.where(relaxed["limit"].isin(["min_vm_pu", "max_vm_pu"]), 1.0, np.abs(values))
        rows = relaxed[np.isclose(np.abs(limits - values), default, SAME_LIMIT, 0)]
        by_label = rows.groupby(["limit", "element", "element_index"])["relaxed_to"] if len(rows) else ()
        self._limits: dict = {label: own.to_numpy() for label, own in by_label}

    def __bool__(self) -> bool:
        return bool(self._limits)

    def option_of(self, cause: Cause, limit_value: float) -> str | None:
        """The option that would give more room, if this is such a limit. It may be relaxed in other cases only."""
        if (listed := self._limits.get(cause[:3])) is None or not np.isfinite(limit_value):
            return None
        # Long lists keep only an element's worst case. In any other, its limit is still no number that was typed.
        is_computed = abs(limit_value - round(limit_value, TYPED_DIGITS)) > 1e-12
        is_relaxed = is_computed or np.isclose(listed, limit_value, SAME_LIMIT, 0).any()
        return _OPTIONS.get(cause.limit, cause.limit) if is_relaxed else None

    def caveats(self, binding: Iterable[tuple[Cause, float]]) -> Iterator[str]:
        for option in dict.fromkeys(self.option_of(*one) for one in binding) if self else ():
            if option is not None:
                remedy = f"Set {option} to how much worse it may get" if "relax" in option else f"Raise {option}"
                yield (
                    "A relaxed limit binds. It lies only a hair beyond the value that already breaks it, so that "
                    f"default decides the answer there, and not the grid. {remedy}."
                )
