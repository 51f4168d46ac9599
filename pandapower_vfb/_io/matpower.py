"""MATPOWER's case files. Their tables are checked here, and pandapower's ``from_mpc`` makes the net of them."""

from __future__ import annotations

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import scipy.io

from pandapower_vfb._adapter.matpower import set_branch_status
from pandapower_vfb._errors import InvalidFile

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_FIELDS = ("baseMVA", *_LEAST_COLUMNS)
_TYPE, _BS, _BASE_KV = 1, 5, 9
_PV_BUS, _SLACK_BUS = 2, 3
_VG, _GEN_STATUS, _DCLINE_STATUS = 5, 7, 2
_GEN_COLUMNS = {"p_mw": 1, "max_q_mvar": 3, "min_q_mvar": 4, "vm_pu": _VG, "sn_mva": 6, "max_p_mw": 8, "min_p_mw": 9}
_R, _X, _B, _TAP, _SHIFT, _STATUS = 2, 3, 4, 8, 9, 10
# Cases in per unit often give 0 kV, by which the converter would divide. Any other voltage gives the same results.
_NOMINAL_KV = 100.0
# Without a tap or a shift, the converter makes an impedance of a transformer, and its rating is lost.
_FULL_TURN = 360.0
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_ASSIGNMENT = re.compile(
    rf"(?:^|;)[ \t]*(?:\w+\.)?({'|'.join(_FIELDS)}|dcline)[ \t]*(\([^=\n]*\))?[ \t]*=\s*(\[[^\]]*\][^;\n]*|[^;\n]*)",
    re.MULTILINE,
)
_CALL_ON_CASE = re.compile(r"(?:^|;)[ \t]*(\w+)[ \t]*=[ \t]*\w+[ \t]*\([^\n]*\b\1\b(?!\.)", re.MULTILINE)
_NOT_RUN = "and MATLAB code is not run. Write the case out with MATPOWER's savecase."


def read_m(text: str) -> Any:
    """Read the numbers of a case. Some cases convert their units by code; to skip that would give a wrong net."""
    code = _BLOCK_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), re.sub(r"\r\n?", "\n", text))
    code = re.sub(r"[%#].*", "", code)
    case = {}
    for match in _ASSIGNMENT.finditer(code):
        name, part, value = match[1], match[2], match[3].strip()
        line = code.count("\n", 0, match.start(1)) + 1
        if value.startswith("[") and "]" not in value:
            raise InvalidFile(f"the {name} table in line {line} has no closing bracket")
        if part or name in case or not re.fullmatch(r"\[[^\]]*\]|[\d.eE+]+", value):
            raise InvalidFile(f"line {line} computes {name}, {_NOT_RUN}")
        case[name] = _matrix(name, value)
    if call := _CALL_ON_CASE.search(code):
        line = code.count("\n", 0, call.start(1)) + 1
        raise InvalidFile(f"line {line} changes {call[1]}, {_NOT_RUN}")
    return _convert(case)


def _matrix(name: str, text: str) -> np.ndarray:
    lines = re.split(r"[;\n]", re.sub(r"\.\.\..*\n", " ", text.strip("[]")))
    rows = [cells for line in lines if (cells := line.replace(",", " ").split())]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InvalidFile(f"row {number} of {name} has {len(row)} values, but its first row has {len(rows[0])}")
    try:
        return np.array(rows, float)
    except ValueError as error:
        raise InvalidFile(f"{name} must hold plain numbers ({error})") from error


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
    return _convert(variables.get("mpc", cases[0] if cases else variables))


def _convert(case: dict[str, Any]) -> Any:
    from pandapower.converter.matpower import from_mpc

    if missing := [name for name in _FIELDS if name not in case]:
        raise InvalidFile(f"it is not a whole MATPOWER case: it has no {missing[0]}")
    tables = {name: np.array(case[name], float, ndmin=2) for name in _FIELDS}
    for name, least in _LEAST_COLUMNS.items():
        if tables[name].shape[1] < least:
            raise InvalidFile(f"its {name} table has {tables[name].shape[1]} columns, and needs {least}")
    numbers = tables["bus"][:, 0]
    if len(set(numbers)) < len(numbers):
        raise InvalidFile("its bus table has the same number twice")
    for name, ends in (("gen", 1), ("branch", 2)):
        if len(unknown := np.setdiff1d(tables[name][:, :ends], numbers)):
            raise InvalidFile(f"its {name} table names bus {unknown[0]:g}, which is not in its bus table")
    dclines = np.array(case.get("dcline", []), float, ndmin=2)
    if dclines.size and dclines[:, _DCLINE_STATUS].any():
        raise InvalidFile("it has a dcline in service, which is not converted. Set its status to 0 to leave it out.")
    tables["gen"], at_pv_buses = _split_generators(tables["bus"], tables["gen"])
    tables["bus"][tables["bus"][:, _BASE_KV] == 0, _BASE_KV] = _NOMINAL_KV
    _restate_transformers(tables["bus"], tables["branch"], tables["baseMVA"].item())
    if len(tables["branch"]) == 1:
        # from_mpc would flatten a table of one row. A copy that is out of service changes nothing else.
        tables["branch"] = np.repeat(tables["branch"], 2, axis=0)
        tables["branch"][1, _STATUS] = 0
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "case.mat"))
        scipy.io.savemat(path, {"mpc": {"version": "2", **tables}})
        net = from_mpc(path)
    set_branch_status(net, tables["branch"][:, _STATUS] != 0)
    net.trafo.loc[net.trafo["shift_degree"].abs() == _FULL_TURN, "shift_degree"] = 0.0
    if len(at_pv_buses):
        columns = {name: at_pv_buses[:, column] for name, column in _GEN_COLUMNS.items()}
        pp.create_gens(net, at_pv_buses[:, 0].astype(int) - 1, in_service=at_pv_buses[:, _GEN_STATUS] > 0, **columns)
    # pandapower's labels are one below the file's numbers. The names make that visible in every result.
    net.bus["name"] = [f"MATPOWER bus {label + 1}" for label in net.bus.index]
    return net


def _split_generators(bus: np.ndarray, gen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows for ``from_mpc``, and those at PV buses. It lets only a bus's first row hold the voltage."""
    is_on = gen[:, _GEN_STATUS] > 0
    if not np.isin(gen[is_on, 0], bus[bus[:, _TYPE] == _SLACK_BUS, 0]).any():
        raise InvalidFile("it has no generator in service at a reference bus (type 3)")
    set_points = dict(gen[is_on][:, [0, _VG]])  # as in MATPOWER, the last one in service counts
    gen[:, _VG] = [set_points.get(number, own) for number, own in gen[:, [0, _VG]]]
    is_pv = np.isin(gen[:, 0], bus[bus[:, _TYPE] == _PV_BUS, 0])
    return np.vstack([gen[~is_pv & is_on], gen[~is_pv & ~is_on]]), gen[is_pv]


def _restate_transformers(bus: np.ndarray, branch: np.ndarray, base_mva: float) -> None:
    """``from_mpc`` moves every tap to the high-voltage side and makes charging inductive. Leave it neither to do."""
    rows = {number: row for row, number in enumerate(bus[:, 0])}
    for entry in branch:
        start, end, tap = rows[entry[0]], rows[entry[1]], entry[_TAP] or 1.0
        if tap == 1 and not entry[_SHIFT]:
            if bus[start, _BASE_KV] == bus[end, _BASE_KV]:
                continue
            entry[_SHIFT] = _FULL_TURN
        if entry[_STATUS]:
            bus[[start, end], _BS] += base_mva * entry[_B] / 2 / np.array([tap**2, 1])
        entry[_B] = 0
        if bus[start, _BASE_KV] < bus[end, _BASE_KV]:
            entry[[0, 1, _TAP, _SHIFT]] = entry[1], entry[0], 1 / tap, -entry[_SHIFT]
            entry[[_R, _X]] *= tap**2
