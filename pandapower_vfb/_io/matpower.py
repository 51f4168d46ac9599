"""MATPOWER's case files. Their tables are checked here, and the adapter makes the net of them."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from pandapower_vfb._adapter.matpower import net_of_case
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.matlab import read_fields

# The columns that a table must have, by MATPOWER's names for them.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
}
_FINITE = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BASE_KV",
    "gen": "GEN_BUS PG VG GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
}
_NEEDED = ("baseMVA", "bus", "gen", "branch")
_THREE_PHASE = "bus3p"


def read_m(text: str) -> Any:
    return _net_of(read_fields(text, (*_NEEDED, "dcline", _THREE_PHASE)))


def read_mat(content: bytes) -> Any:
    try:
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError as error:
        raise InvalidFile("it has MATLAB's format 7.3. Save it again with the option -v7.") from error
    except Exception as error:
        raise InvalidFile(f"it is damaged, or not a MATLAB file ({error})") from error
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in variables:
        raise InvalidFile("it holds several cases. Name the one to trace mpc.")
    # The first version of the format has no struct, but a variable for each table.
    return _net_of(variables.get("mpc", cases[0] if cases else variables))


def _net_of(case: Mapping[str, Any]) -> Any:
    if np.size(case.get(_THREE_PHASE, [])):
        raise InvalidFile(f"it has three-phase buses ({_THREE_PHASE}), which are not converted")
    if missing := [name for name in _NEEDED if not np.size(case.get(name, []))]:
        raise InvalidFile(f"it is not a whole MATPOWER case: it has no {missing[0]}")
    base_mva = np.asarray(case["baseMVA"], float)
    if not (base_mva.size == 1 and 0 < base_mva.item() < np.inf):
        raise InvalidFile("its baseMVA must be one positive number")
    tables = {name: _table(name, case.get(name, [])) for name in _COLUMNS}
    bus = tables["bus"]
    _refuse("bus", bus["BUS_I"], (bus["BUS_I"] % 1 != 0) | (bus["BUS_I"] < 1), "must be a whole number from 1 on")
    _refuse("bus", bus["BUS_I"], bus["BUS_I"].duplicated(), "an earlier row has the same number")
    _refuse("bus", bus["BUS_TYPE"], ~bus["BUS_TYPE"].isin([1, 2, 3, 4]), "must be 1, 2, 3 or 4")
    _refuse("bus", bus["BASE_KV"], bus["BASE_KV"] < 0, "must not be negative")
    for name, table in tables.items():
        for column in table.columns.intersection(["GEN_BUS", "F_BUS", "T_BUS"]):
            if len(unknown := table[column][~table[column].isin(bus["BUS_I"])]):
                row = unknown.index[0] + 1
                raise InvalidFile(f"row {row} of its {name} table names bus {unknown.iloc[0]:.15g}, which it lacks")
    return net_of_case(base_mva.item(), **tables)


def _table(name: str, numbers: Any) -> pd.DataFrame:
    columns = _COLUMNS[name].split()
    values = np.array(numbers, float, ndmin=2) if np.size(numbers) else np.zeros((0, len(columns)))
    if values.shape[1] < len(columns):
        raise InvalidFile(f"its {name} table has {values.shape[1]} columns, and needs {len(columns)}")
    table = pd.DataFrame(values[:, : len(columns)], columns=columns)
    for column in _FINITE.get(name, "").split():
        _refuse(name, table[column], ~np.isfinite(table[column]), "must be a finite real number")
    return table


def _refuse(name: str, column: pd.Series, is_wrong: pd.Series, problem: str) -> None:
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InvalidFile(f"row {row + 1} of its {name} table: {column.name} is {column.iloc[row]:.15g}, but {problem}")
