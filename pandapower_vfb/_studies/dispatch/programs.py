"""Linear programs, by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_vfb._errors import TraceFailed

_SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",  # it takes longer than these programs do
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-11,
}
_ROW_WISE, _MAXIMIZE = 2, -1


class Rows(NamedTuple):
    """low <= A x <= high, with A in compressed rows. ``lengths`` are the rows' numbers of entries."""

    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def dense(cls, matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> Rows:
        is_entry = matrix != 0
        return cls(is_entry.sum(axis=1), np.nonzero(is_entry)[1], matrix[is_entry], low, high)

    def then(self, other: Rows) -> Rows:
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class Optimum(NamedTuple):
    x: np.ndarray
    prices: np.ndarray
    """For each row, what a unit more of its binding side adds to the objective."""


class Solver:
    def __init__(self) -> None:
        import highspy

        self._highs, self._optimal = highspy.Highs(), highspy.HighsModelStatus.kOptimal
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)

    def maximize(self, gains: np.ndarray, low: np.ndarray, high: np.ndarray, rows: Rows) -> Optimum:
        """The program must be feasible and bounded."""
        highs, starts = self._highs, (np.cumsum(rows.lengths) - rows.lengths).astype(np.int32)
        sizes = len(gains), len(starts), len(rows.values)
        matrix = starts, rows.columns.astype(np.int32), rows.values
        are_integers = np.zeros(len(gains), np.int32)
        highs.passModel(*sizes, _ROW_WISE, _MAXIMIZE, 0.0, gains, low, high, rows.low, rows.high, *matrix, are_integers)
        highs.run()
        if highs.getModelStatus() != self._optimal:  # the dual simplex method can stall on nearly equal rows
            highs.setOptionValue("solver", "ipm")
            highs.run()
            highs.setOptionValue("solver", "choose")
        if (status := highs.getModelStatus()) != self._optimal:
            reason = highs.modelStatusToString(status)
            raise TraceFailed(f"HiGHS could not solve a linear program: {reason}", reason)
        solution = highs.getSolution()
        return Optimum(np.array(solution.col_value), np.array(solution.row_dual))
