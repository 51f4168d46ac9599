"""Linear programs, by HiGHS."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._errors import TraceFailed

_SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",  # it takes longer than these programs do
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-11,
}
_SCALING, _PERTURBATION = "simplex_scale_strategy", "dual_simplex_cost_perturbation_multiplier"
_ATTEMPTS: tuple[tuple[float, dict[str, float | str]], ...] = (
    # Callers scale their rows. Small gains must stay above the tolerance, and beside large penalties no perturbation
    # may drown them. This takes a third of the iterations, but may end just short of the accuracy that is asked for.
    (1e3, {"solver": "choose", _SCALING: 0, _PERTURBATION: 0.0}),
    (1.0, {"solver": "choose", _SCALING: 2, _PERTURBATION: 1.0}),
    (1.0, {"solver": "ipm"}),  # the simplex method can stall on similar rows
)
"""Each is a factor on the objective, and options."""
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
        entries, width = np.flatnonzero(matrix != 0), matrix.shape[1]
        lengths = np.diff(entries.searchsorted(width * np.arange(len(matrix) + 1)))
        return cls(lengths, entries.astype(np.int32) % np.int32(width), matrix.take(entries), low, high)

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
        self._error = highspy.HighsStatus.kError
        self._options: dict[str, float | str] = {}
        for name, value in _SETTINGS.items():
            self._set(name, value)

    def _check(self, status: Any, reason: str) -> None:
        """Raise if HiGHS reports an error. A warning passes: it gives one for each entry that is too small to count."""
        if status == self._error:
            raise _failure(reason)

    def _set(self, name: str, value: bool | float | str) -> None:
        self._check(self._highs.setOptionValue(name, value), f"it does not take the option {name}={value!r}")

    def maximize(self, gains: np.ndarray, low: np.ndarray, high: np.ndarray, rows: Rows) -> Optimum:
        """The optimum of ``gains @ x`` within the bounds and the rows. The program must be feasible and bounded."""
        highs, starts = self._highs, (np.cumsum(rows.lengths) - rows.lengths).astype(np.int32)
        sizes = len(gains), len(starts), len(rows.values)
        matrix = starts, rows.columns.astype(np.int32), rows.values
        are_integers = np.zeros(len(gains), np.int32)
        if np.isnan(gains).any() or np.isnan(rows.values).any():  # HiGHS would take these without a word
            raise _failure("a coefficient is not a number")
        for scale, options in _ATTEMPTS:
            for name, value in options.items() if options is not self._options else ():
                self._set(name, value)
            self._options, vectors = options, (scale * gains, low, high, rows.low, rows.high)
            status = highs.passModel(*sizes, _ROW_WISE, _MAXIMIZE, 0.0, *vectors, *matrix, are_integers)
            self._check(status, "a coefficient or a bound is out of its range")
            if highs.run() != self._error and highs.getModelStatus() == self._optimal:
                break
        else:
            raise _failure(highs.modelStatusToString(highs.getModelStatus()))
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            raise _failure("its solution is not valid")
        return Optimum(np.array(solution.col_value), np.array(solution.row_dual) / scale)


def _failure(reason: str) -> TraceFailed:
    return TraceFailed(f"HiGHS could not solve a linear program: {reason}", reason)
