"""The command's arguments, and the axes and options that they stand for."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from pandapower_vfb import __version__
from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._errors import InvalidArgument

_USAGE = """pp-vfb trace NETWORK QUANTITY BUS_A BUS_B [options]
       pp-vfb trace NETWORK --x AXIS --y AXIS [options]"""
_QUANTITIES = ("p_mw", "q_mvar", "vm_pu")
_GROUPS = ("load", "sgen", "gen", "storage")
_OUTAGES = ("line", "trafo", "trafo3w", "gen")


def _loading(text: str) -> float | str:
    try:
        return text if text == "net" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or 'net', not {text!r}") from None


def _side(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or 'none', not {text!r}") from None


def _number(unit: str, meaning: str) -> dict[str, Any]:
    return {"type": float, "metavar": unit, "help": meaning}


_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
# No flag has a default: one that is not given leaves the library's default, or the net's stored option, in force.
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "kind": {"choices": ("feasibility", "solvability"), "help": "solvability checks collapse alone"},
    "min_vm_pu": _number("PU", "default: the buses' own limits, or else 0.9"),
    "max_vm_pu": _number("PU", "default: the buses' own limits, or else 1.1"),
    "max_loading_percent": {"type": _loading, "metavar": "PERCENT", "help": "or 'net'; default: not checked"},
    "existing_violations": {"choices": ("enforce", "relax"), "help": "relax widens limits that the base case breaks"},
    "bounds": {
        "type": _side,
        "nargs": 4,
        "metavar": ("XMIN", "XMAX", "YMIN", "YMAX"),
        "help": "'none' leaves one open",
    },
    "tolerance": _number("SHARE", "of the region's extent; default: 0.001"),
    "sheets": {"choices": ("operating", "all"), "help": "all adds inner folds and low-voltage solutions"},
    "nminus1_cases": {"nargs": "+", "action": "extend", "metavar": "OUTAGES", "help": "all, line, or line:1,2 trafo:0"},
    "sign": {"choices": ("load", "generation"), "help": "what counts as positive on a bus's axis; default: load"},
    "n_jobs": {"type": int, "metavar": "N", "help": "workers for outages; -1 for all cores"},
    "progress": {**_SWITCH, "help": "default: a bar for long work on a terminal"},
}
_RUNPP_OPTIONS: dict[str, dict[str, Any]] = {
    "enforce_q_lims": _SWITCH,
    "enforce_p_lims": _SWITCH,
    "distributed_slack": _SWITCH,
    "voltage_depend_loads": _SWITCH,
    "calculate_voltage_angles": _SWITCH,
    "run_control": _SWITCH,
    "consider_line_temperature": _SWITCH,
    "neglect_open_switch_branches": _SWITCH,
    "trafo_model": {"choices": ("t", "pi")},
    "trafo_loading": {"choices": ("current", "power")},
    "trafo3w_losses": {"choices": ("hv", "mv", "lv", "star")},
    "switch_rx_ratio": {"type": float, "metavar": "RATIO"},
    "delta_q": {"type": float, "metavar": "MVAR"},
}
_SHORT_FLAGS = {"nminus1_cases": ["--nminus1"], "n_jobs": ["--jobs"]}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # By itself, argparse takes -1e3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InvalidArgument(f"{message}. See pp-vfb --help.")


def parser() -> argparse.ArgumentParser:
    result = _Parser(
        prog="pp-vfb",
        usage=_USAGE,
        description="Trace the feasibility or solvability boundary of a network, and print its summary.",
        epilog="Example: pp-vfb trace case9 p_mw 4 8 --plot case9.png",
        allow_abbrev=False,
    )
    add = result.add_argument
    add("--version", action="version", version=f"pp-vfb {__version__}")
    add("command", choices=["trace"], metavar="trace", help="the only command")
    add("network", metavar="NETWORK", help="a name such as case9 or ieee300, or a .json, .xlsx, .m or .mat file")
    add("quantity", metavar="QUANTITY", nargs="?", help="p_mw, q_mvar, vm_pu, or a pair such as p_mw,q_mvar")
    add("bus_a", metavar="BUS_A", nargs="?", type=int, help="the bus of the x axis, a label of net.bus.index")
    add("bus_b", metavar="BUS_B", nargs="?", type=int, help="the bus of the y axis")
    add = result.add_argument_group("axes").add_argument
    add("--x", nargs="+", metavar="AXIS", help="a bus (p_mw:4), a group (load, sgen:1,2) or a transfer (gen:0 to load)")
    add("--y", nargs="+", metavar="AXIS", help="the same for the y axis")
    add("--power-factor", **_number("FACTOR", "Q follows P on each p_mw axis of a bus"))
    add = result.add_argument_group("output files").add_argument
    add("--plot", metavar="FILE", help="the plot, as .png, .svg, .pdf, ...")
    add("--csv", metavar="FILE", help="the vertices")
    add("--json", metavar="FILE", help="the whole result, for pandapower_vfb.from_json")
    add("--html", metavar="FILE", help="an interactive page that works offline")
    for title, options in (("limits and tracing", _OWN_OPTIONS), ("as for runpp; default: the net's", _RUNPP_OPTIONS)):
        add = result.add_argument_group(title).add_argument
        for name, settings in options.items():
            add(*_SHORT_FLAGS.get(name, []), "--" + name.replace("_", "-"), dest=name, **settings)
    return result


def axes_of(given: argparse.Namespace) -> tuple[Axis, Axis]:
    if given.bus_b is not None and not (given.x or given.y):
        quantities = [quantity.strip() for quantity in given.quantity.split(",")]
        if len(quantities) > 2 or not set(quantities) <= set(_QUANTITIES):
            raise InvalidArgument(f"QUANTITY must be p_mw, q_mvar, vm_pu or a pair of them, not {given.quantity!r}")
        x, y = f"{quantities[0]}:{given.bus_a}", f"{quantities[-1]}:{given.bus_b}"
    elif given.x and given.y and given.quantity is None:
        x, y = " ".join(given.x), " ".join(given.y)
    else:
        raise InvalidArgument("Give the axes either as QUANTITY BUS_A BUS_B, such as p_mw 4 8, or with --x and --y.")
    if given.power_factor is not None and "p_mw" not in x + y:
        raise InvalidArgument("--power-factor needs an axis that is the p_mw of a bus. Groups keep their own.")
    return _axis("--x", x, given.power_factor), _axis("--y", y, given.power_factor)


def _axis(flag: str, text: str, power_factor: float | None) -> Axis:
    ends = re.split(r" to |>", text, maxsplit=1)
    if len(ends) == 2:
        return Axis.transfer(*(_axis(flag, end, power_factor) for end in ends))
    name, labels = _selection(text)
    if name in _GROUPS:
        return Axis.group(name, labels)
    if name in _QUANTITIES and labels is not None and len(labels) == 1:
        return Axis.bus(labels[0], name, power_factor if name == "p_mw" else None)
    raise InvalidArgument(
        f"{flag} must be a bus such as p_mw:4, a group of {', '.join(_GROUPS)} such as load or sgen:1,2, "
        f"or a transfer such as gen:0 to load:4; not {text.strip()!r}"
    )


def _selection(text: str) -> tuple[str | None, list[int] | None]:
    """The name and labels in ``line:1,2``. No labels stand for all, and no name for text of another form."""
    match = re.fullmatch(r"\s*(\w+)(?::\s*(-?\d+(?:\s*,\s*-?\d+)*))?\s*", text)
    if match is None:
        return None, None
    return match[1], None if match[2] is None else [int(label) for label in match[2].split(",")]


def options_of(given: argparse.Namespace, net: Any) -> dict[str, Any]:
    options = {name: value for name in (*_OWN_OPTIONS, *_RUNPP_OPTIONS) if (value := getattr(given, name)) is not None}
    if given.bounds is not None:
        options["bounds"] = tuple(given.bounds[:2]), tuple(given.bounds[2:])
    if given.nminus1_cases is not None:
        options["nminus1_cases"] = _outages(given.nminus1_cases, net)
    return options


def _outages(words: list[str], net: Any) -> str | dict[str, dict[str, list[int]]]:
    if words == ["all"]:
        return "all"
    cases: dict[str, dict[str, list[int]]] = {}
    for word in words:
        name, labels = _selection(word)
        if name is None or name not in _OUTAGES:
            raise InvalidArgument(
                f"--nminus1 takes 'all', or tables ({', '.join(_OUTAGES)}) such as line or line:1,2; not {word!r}"
            )
        if labels is None and not (labels := net[name].index[net[name]["in_service"].astype(bool)].tolist()):
            raise InvalidArgument(f"--nminus1: the network has no {name} in service")
        earlier = cases.get(name, {}).get("index", [])
        cases[name] = {"index": list(dict.fromkeys(earlier + labels))}
    return cases
