"""A table of a result that is computed when it is first asked for, or when the result is stored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from pandapower_vfb._results.serialization import deserialize, serialize


class DeferredTable:
    def __init__(self, source: Callable[[], pd.DataFrame] | pd.DataFrame) -> None:
        self._source = source

    @property
    def table(self) -> pd.DataFrame:
        if not isinstance(self._source, pd.DataFrame):
            self._source = self._source()  # which lets go of the study
        return self._source

    def _serialize(self) -> Any:
        return serialize(self.table)

    @classmethod
    def _deserialize(cls, content: Any) -> DeferredTable:
        return cls(deserialize(pd.DataFrame, content))
