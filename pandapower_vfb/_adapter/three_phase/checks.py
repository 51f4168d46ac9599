"""What a net needs, and must not have, to be solved on three phases."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service, refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.three_phase.bases import rebase_for_model
from pandapower_vfb._adapter.three_phase.injections import clip_sgen_q
from pandapower_vfb._errors import InvalidArgument

EARTHED_GROUPS = ("YNyn", "Dyn", "Yzn")
UNEARTHED_GROUPS = ("Yy", "Yd", "Dy", "Dd")
_NEEDED = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}
_POSITIVE = ("s_sc_max_mva", "x0x_max", "mag0_percent")
_FILL = (
    "mode='pf_3ph' needs it. Enter it, or call pandapower.add_zero_impedance_parameters(net), which takes it from the "
    "standard type if that has it, and adds typical columns to net.ext_grid."
)
_INSTEAD = {
    "gen": "Replace it with pandapower.toolbox.replace_gen_by_sgen, or a slack with replace_gen_by_ext_grid.",
    "xward": "Replace it with a ward.",
    "dcline": "Replace it with a load and an sgen.",
}
_FIXED_OPTIONS = {
    "distributed_slack": False,
    "enforce_p_lims": False,
    "consider_line_temperature": False,
    "trafo_model": "t",
}
_SHUNT_COLUMNS = tuple(f"{part}{end}{sequence}_pu" for sequence in ("", "0") for end in "ft" for part in "gb")


def check_for_three_phases(net: Any, options: dict[str, Any]) -> None:
    """Refuse what three phases cannot model, and mend the working copy so that pandapower builds the right model."""
    _check_options(net, options)
    for name, advice in _INSTEAD.items():
        if (is_on := in_service(net[name])).any():
            problem = f"runpp_3ph cannot solve a net with a {name} in service, and nor can mode='pf_3ph'."
            refuse(name, net[name].index[is_on][0], f"{problem} {advice}")
    if len(net.trafo3w):
        problem = (
            "runpp_3ph has no model of a three-winding transformer, even out of service, and nor has mode='pf_3ph'."
        )
        refuse("trafo3w", net.trafo3w.index[0], f"{problem} Replace it with two-winding transformers.")
    for name, columns in _NEEDED.items():
        if len(net[name]):
            _check_numbers(net, name, columns, _is_earthed(net) if name == "trafo" else True)
    _check_miscounted(net)
    rebase_for_model(net)
    if options["enforce_q_lims"]:
        clip_sgen_q(net)


def _check_miscounted(net: Any) -> None:
    def refuse_any(table: str, names: tuple[str, ...], matters: np.ndarray, problem: str) -> None:
        for name in names if matters.any() else ():
            for row in net[table].index[matters & (np.abs(column(net, table, name)) > 0)]:
                refuse(table, row, f"{name} is not 0, and runpp_3ph {problem}")

    problem = "takes nine times that admittance. Move it to net.shunt."
    refuse_any("impedance", _SHUNT_COLUMNS, in_service(net.impedance), problem)
    if len(net.trafo):
        problem = (
            "takes a third of a neutral's impedance at most. Set it to 0 if that winding feeds no unbalanced wye load."
        )
        refuse_any("trafo", ("xn_ohm", "rn_ohm"), _is_earthed(net), problem)


def _check_options(net: Any, options: dict[str, Any]) -> None:
    for name, needed in _FIXED_OPTIONS.items():
        if options[name] != needed:
            raise InvalidArgument(
                f"{name}={options[name]!r} cannot be combined with mode='pf_3ph': runpp_3ph does not model it. "
                f"Pass {name}={needed!r}."
            )
    if options["enforce_q_lims"]:
        for row in net.sgen.index[in_service(net.sgen) & (column(net, "sgen", "reactive_capability_curve") == 1)]:
            refuse("sgen", row, "its capability curve is not modelled with mode='pf_3ph'. Pass enforce_q_lims=False.")
    shares = [name for name in net.load.columns if str(name).startswith(("const_z", "const_i"))]
    for name in shares if options["voltage_depend_loads"] else ():
        if (has_share := (np.nan_to_num(column(net, "load", name)) != 0) & in_service(net.load)).any():
            advice = "Pass voltage_depend_loads=False to take every load as constant power, as runpp_3ph does."
            refuse("load", net.load.index[has_share][0], f"{name} is not modelled with mode='pf_3ph'. {advice}")


def _is_earthed(net: Any) -> np.ndarray:
    """For each transformer, whether its vector group has a zero-sequence path."""
    groups = net.trafo.get("vector_group", pd.Series(None, net.trafo.index, object))
    known = [group.lower() for group in (*EARTHED_GROUPS, *UNEARTHED_GROUPS)]
    for row, group, is_on in zip(groups.index, groups.tolist(), in_service(net.trafo), strict=True):
        if is_on and pd.isna(group):
            refuse("trafo", row, f"vector_group is missing. {_FILL}")
        if is_on and str(group).lower() not in known:
            refuse(
                "trafo",
                row,
                f"vector_group is {group!r}, and runpp_3ph knows {', '.join((*EARTHED_GROUPS, *UNEARTHED_GROUPS))}. "
                "Write it without a clock number, and give the phase shift as shift_degree.",
            )
    net.trafo["vector_group"] = groups.astype(object).where(in_service(net.trafo), UNEARTHED_GROUPS[0])
    return net.trafo["vector_group"].str.lower().isin(known[: len(EARTHED_GROUPS)]).to_numpy()


def _check_numbers(net: Any, name: str, columns: tuple[str, ...], needs_them: np.ndarray | bool) -> None:
    table, matters = net[name], in_service(net[name]) & needs_them
    values = {own: column(net, name, own) for own in columns}
    problems = [(~np.isfinite(values[own]), f"{own} is missing. {_FILL}") for own in columns]
    problems += [(values[own] <= 0, f"{own} must be positive.") for own in columns if own in _POSITIVE]
    if name == "trafo":
        share, (whole, real) = values["si0_hv_partial"], np.abs([values["vk0_percent"], values["vkr0_percent"]])
        problems.append(((share <= 0) | (share >= 1), "si0_hv_partial must lie between 0 and 1, such as 0.9."))
        problems.append((real > whole, "vkr0_percent is above vk0_percent, which leaves no reactance."))
    elif name != "ext_grid":
        is_zero = (values[columns[0]] == 0) & (values[columns[1]] == 0)
        problems.append(
            (is_zero, f"{columns[0]} and {columns[1]} are both 0, so it has no zero-sequence impedance. {_FILL}")
        )
    for is_bad, problem in problems:
        if (is_bad & matters).any():
            refuse(name, table.index[is_bad & matters][0], problem)
    for own in columns:
        if not np.isfinite(values[own]).all() or table[own].dtype != float:
            table[own] = np.where(np.isfinite(values[own]), values[own], 0.5)
    if name == "impedance":
        for own in ("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"):
            table[own] = np.nan_to_num(column(net, name, own))
