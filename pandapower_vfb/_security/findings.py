"""What scenarios and time steps break by themselves, with every coordinate at 0, and what was relaxed for them."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._cases.study import Study
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._results.labels import causes_of, describe
from pandapower_vfb._results.record import LABEL_COLUMNS, table
from pandapower_vfb._security.reach import objects
from pandapower_vfb._security.step_flows import StepBlock, element_numbers, worst_broken

MOST_RELAXED = 100_000
RELAXED_CUT_OFF = f"More than {MOST_RELAXED:,} limits were relaxed, so .relaxed has only the worst step of each."

Columns = dict[str, np.ndarray]


class Findings:
    """Collects a row for each step and each element whose limit it breaks, and keeps their number bounded."""

    def __init__(self, study: Study) -> None:
        self._labels = [*study.scenario_columns, *study.model.phase_columns]
        self._is_relaxed = study.options.existing_violations == "relax"
        self._worst: list[Columns] = []
        self._all: list[Columns] = []
        self._count, self.is_cut_off = 0, False

    def add(self, block: StepBlock) -> None:
        if block.given_margins.min() >= -VIOLATED:
            return
        model, parts = block.flows.study.model, []
        for given, own in zip(block.given, block.limits, strict=True):
            margins = given.margins(block.state)
            if not (margins < -VIOLATED).any():
                continue
            steps, rows = worst_broken(margins + VIOLATED, element_numbers(given))
            distinct, which = np.unique(rows, return_inverse=True)
            phases = np.array([model.phase_of(given, row) for row in distinct.tolist()], object)[which]
            old, new = (np.broadcast_to(one.thresholds, margins.shape)[steps, rows] for one in (given, own))
            labels = {"limit": given.name, "element": given.elements[rows], "element_index": given.indices[rows]}
            values = {"value": given.quantities(block.state)[steps, rows], "limit_value": old, "relaxed_to": new}
            parts.append(self._rows(block, steps, **labels, **values, margin=margins[steps, rows], phase=phases))
        if self._is_relaxed:
            self._all += parts
        if len(steps := np.flatnonzero(np.isnan(block.margins[:, 0]))):
            values = dict.fromkeys(("value", "limit_value", "relaxed_to"), np.nan)
            parts = [*parts, self._rows(block, steps, limit="collapse", **values, margin=-np.inf)]
        if parts:
            self._worst.append(_least(parts, ["position"]))

    def include(self, other: Findings) -> None:
        self._worst += other._worst
        self._all += other._all
        if len(self._worst) > 1024:
            self._worst = [_least(self._worst, ["position"])]
        if other._all and "time_step" in self._labels:
            self._count += sum(len(part["margin"]) for part in other._all)
            self.is_cut_off = self._count > MOST_RELAXED
        if self.is_cut_off:
            self._all = [_least(self._all, [*LABEL_COLUMNS, *(name for name in self._labels if "outage" in name)])]

    def at(self, positions: np.ndarray) -> Findings:
        """The findings of some steps alone."""

        def kept(parts: list[Columns]) -> list[Columns]:
            rows = ((part, np.isin(part["position"], positions)) for part in parts)
            return [{name: cells[own] for name, cells in part.items()} for part, own in rows if own.any()]

        other = copy.copy(self)
        other._worst, other._all = kept(self._worst), kept(self._all)
        return other

    def broken_steps(self, study: Study) -> pd.DataFrame | None:
        """A row for each step, with the worst limit in any scenario; None without profiles."""
        if study.steps is None:
            return None
        parts = [_least(self._worst, ["position"])] if self._worst else []
        others = [name for name in self._labels if name != "time_step"]
        return _table(study, parts, ["time_step", *LABEL_COLUMNS, "value", "limit_value", *others])

    def relaxed(self, study: Study) -> pd.DataFrame:
        return _table(study, self._all, [*LABEL_COLUMNS, "value", "relaxed_to", *self._labels])

    def in_words(self, study: Study) -> str:
        """A sentence for an error's message, if any step breaks a limit that is not relaxed."""
        if (broken := self.broken_steps(study)) is None:
            return ""
        broken = broken[broken["limit"] == "collapse"] if self._is_relaxed else broken
        if not len(broken):
            return ""
        excess = (broken["value"] / broken["limit_value"] - 1).abs().fillna(np.inf)
        worst = broken.iloc[[int(excess.argmax())]]
        value = f", where it is {worst['value'].item():.5g}" * bool(worst["value"].notna().item())
        return (
            f"With every coordinate at 0, a limit is already broken at {counted(len(broken), 'time step')}. The worst "
            f"is {describe(causes_of(worst)[0], {}, worst['limit_value'].item())}{value}. The error's .broken_steps "
            "lists them all."
        )

    def _rows(self, block: StepBlock, steps: np.ndarray, **cells: object) -> Columns:
        gaps = dict.fromkeys(["element", "element_index", "phase", *self._labels])
        scenario = block.flows.scenario
        labels = {name: objects([cell]) for name, cell in scenario.labels().items() if name in self._labels}
        places = {"position": block.positions[steps], "outage": block.flows.study.outage_number(scenario)}
        if block.members is not None and block.flows.study.queue:
            labels["queue_shares"] = objects([one.labels().get("queue_shares") for one in block.scenarios(steps)])
        cells = gaps | labels | cells | places
        return {name: np.broadcast_to(np.asarray(cell), len(steps)) for name, cell in cells.items()}


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _least(parts: list[Columns], keys: list[str]) -> Columns:
    """The row with the least margin from each group of rows that agree in the columns ``keys``."""
    joined = _joined(parts)
    order = np.argsort(joined["margin"], kind="stable")
    if len(keys) == 1:
        rows = order[np.unique(joined[keys[0]][order], return_index=True)[1]]
    else:
        rows = order[~pd.DataFrame({name: joined[name][order] for name in keys}).duplicated().to_numpy()]
    return {name: cells[rows] for name, cells in joined.items()}


def _table(study: Study, parts: list[Columns], columns: list[str]) -> pd.DataFrame:
    if not parts:
        return table([], columns)
    joined = _joined(parts)
    order = np.lexsort([joined["margin"], joined["outage" if study.steps is None else "position"]])
    if study.steps is not None:
        joined["time_step"] = study.steps.labels[joined["position"]]  # type: ignore[assignment]
    cells = (joined[name][order] for name in columns)
    return table(list(zip(*(column.tolist() for column in cells), strict=True)), columns)
