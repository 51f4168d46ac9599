"""The time series that a net's controllers carry: what ``run_timeseries`` would get from their data sources."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, DERController
from pandapower.control.controller.pq_control import PQController
from pandapower.timeseries import DFData

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.kinds import behaves_as
from pandapower_vfb._errors import InvalidArgument

_INSTEAD = "Pass its values as a dict of tables."


@dataclass(frozen=True, eq=False)
class Schedule:
    """Cells of one column that a controller fills from its data source at each step."""

    name: str
    key: tuple[str, str]
    rows: list[Any]
    source: Any
    profile_name: Any
    scale_factor: Any
    """The ``scale_factor`` that the controller passes to its data source."""
    factor: Any = 1.0
    """The factor by which the controller multiplies the source's values."""

    def own_steps(self) -> pd.Index | None:
        """The labels of the source's table, or else the numbers that ``run_timeseries`` counts. None without either."""
        if behaves_as(self.source, [DFData]):
            return self.source.df.index
        if not hasattr(self.source, "get_time_steps_len"):
            return None
        count, table = self.source.get_time_steps_len(), getattr(self.source, "df", None)
        if isinstance(table, pd.DataFrame) and len(table) == count:
            with suppress(InvalidArgument):  # a subclass may count its rows, whatever their labels
                self._asked(table.index[:1])
                return table.index
        return pd.RangeIndex(count)

    def table(self, steps: pd.Index) -> pd.DataFrame:
        """The values that the controller would write, with a row for each step and a column for each element."""
        if not behaves_as(self.source, [DFData]):
            return pd.DataFrame(self._asked(steps) * self.factor, steps, self.rows)
        names, frame = _listed(self.profile_name), self.source.df
        if unknown := [one for one in names if one not in frame.columns]:
            raise InvalidArgument(f"{self.name} reads the profile {unknown[0]!r}, which its data source does not have")
        frame = frame[names * len(self.rows) if len(names) == 1 else names]
        if len(frame.columns) != len(self.rows):
            raise InvalidArgument(f"{self.name} has {len(frame.columns)} profiles for {len(self.rows)} elements")
        if np.any((factor := np.multiply(self.scale_factor, self.factor)) != 1):
            frame = pd.DataFrame(numbers_in(frame) * factor, steps)
        return frame.set_axis(self.rows, axis=1)

    def _asked(self, steps: pd.Index) -> np.ndarray:
        source = copy.deepcopy(self.source)  # it may keep a state, which is the user's
        cells = np.empty((len(steps), len(self.rows)))
        for position, step in enumerate(steps):
            try:
                values = source.get_time_step_value(
                    time_step=step, profile_name=self.profile_name, scale_factor=self.scale_factor
                )
                cells[position] = values.loc[self.rows] if isinstance(values, pd.Series) else values
            except Exception as error:  # the user's own code
                raise InvalidArgument(
                    f"{self.name} gets no numbers from its data source at time step {step} "
                    f"({type(error).__name__}: {error}). {_INSTEAD}"
                ) from error
        return cells


def schedules_of(net: Any) -> Iterator[Schedule]:
    """The schedules of a net's controllers. Refuses one with a data source, if its use of the values is not known."""
    for name, control in _with_data(net):
        # A DERController is a PQController, and that is a ConstControl.
        step = getattr(control.time_step, "__func__", None)
        reads_as_given = getattr(type(control), "read_profiles", None) is PQController.read_profiles
        if step is not ConstControl.time_step and not (step is DERController.time_step and reads_as_given):
            raise InvalidArgument(f"{name} is a {type(control).__name__}, with time steps of its own. {_INSTEAD}")
        if step is DERController.time_step and control.q_profile is not None and control.q_model is None:
            raise InvalidArgument(f"{name} has a q_profile, which pandapower ignores. Give q_mvar a ConstControl.")
        rows, source = _listed(control.element_index), control.data_source
        for column, profile_name in _profile_names(control).items():
            factors = [control.scale_factor]
            if _has_own_names(control):
                ratings = 1.0 if control.ts_absolute else np.asarray(control.sn_mva, float)
                factors = [control.profile_scale, control.pq_simultaneity_factor * ratings]
            yield Schedule(name, (control.element, column), rows, source, profile_name, *factors)


def scheduled_cells(net: Any) -> Iterator[tuple[str, tuple[str, str], list[Any]]]:
    """For each controller that reads a data source: its name, the table and column that it fills, and the rows."""
    for name, control in _with_data(net):
        for column in _profile_names(control) if isinstance(control, ConstControl) else ():
            yield name, (control.element, column), _listed(control.element_index)


def without_const_controls(net: Any) -> Any:
    """A shallow copy of the net, without the controllers that do nothing but write time series."""
    other = copy.copy(net)
    stays = [not behaves_as(one, [ConstControl, PQController]) for one in net.controller["object"]]
    other["controller"] = net.controller[np.array(stays, bool)]
    return other


def numbers_in(frame: pd.DataFrame) -> np.ndarray:
    """A table's values as floats, with NaN for what is no real number. A table of floats is not copied."""
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return frame.to_numpy()
    frame = frame.infer_objects()  # flags among numbers come as objects
    columns = (pd.to_numeric(c if c.dtype.kind in "fiub" else c.astype(str), errors="coerce") for _, c in frame.items())
    return np.array([cells.to_numpy(float, na_value=np.nan) for cells in columns]).T


def _with_data(net: Any) -> Iterator[tuple[str, Any]]:
    for index, control in net.controller["object"][in_service(net.controller)].items():
        if getattr(control, "data_source", None) is not None:
            yield f"controller {index}", control


def _has_own_names(control: Any) -> bool:
    """Whether it goes by ``p_profile`` and ``q_profile``. A plain PQController may have a ``profile_name`` instead."""
    return isinstance(control, DERController) or (isinstance(control, PQController) and control.profile_name is None)


def _profile_names(control: Any) -> dict[str, Any]:
    """The names of a controller's profiles, by the column that each fills."""
    if not _has_own_names(control):
        return {control.variable: control.profile_name}
    names = {"p_mw": control.p_profile, "q_mvar": None if isinstance(control, DERController) else control.q_profile}
    return {column: name for column, name in names.items() if name is not None}


def _listed(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]
