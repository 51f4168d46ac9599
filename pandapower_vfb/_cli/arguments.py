"""What all subcommands share: the network, the flags for options, and the flags for output files."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from pandapower_vfb import __version__
from pandapower_vfb._cli import outages, profiles
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._io.queue_files import queue_from
from pandapower_vfb._io.spelling import Spelling

_NONE = "none"  # argparse has None for a flag that is not given
_OUTPUT_HELP = {
    "plot": "the plot, as .png, .svg, .pdf, ...",
    "csv": "the result's table; a workbook if FILE ends in .xlsx",
    "excel": "the result's tables and summary, as a workbook",
    "json": "the whole result, for pandapower_vfb.from_json",
    "html": "a report to read, print and sign; it works offline",
}


@dataclass(frozen=True)
class Subcommand:
    """One question that the command answers. ``command.SUBCOMMANDS`` lists them."""

    name: str
    purpose: str  # completes "Find ..."
    forms: tuple[str, ...]  # what follows NETWORK, one line of the usage each
    example: str  # from NETWORK on
    add_arguments: Callable[[Callable[..., Any]], None]  # gets argparse's add_argument
    # Checks the subcommand's own arguments before the network is read, and returns study(net, **options) -> result.
    study_of: Callable[[argparse.Namespace], Callable[..., Any]]
    omitted: Collection[str] = ()  # shared options that do not apply; their flags are refused
    option_help: Mapping[str, str] = field(default_factory=dict)  # for shared options with another default here
    axes: int = 2  # --bounds takes two numbers for each
    is_map: bool = False  # then it takes --geojson, --crs and --sign both


def _number_or(*words: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        try:
            return text.lower() if text.lower() in words else float(text)
        except ValueError:
            choices = " or ".join(map(repr, words))
            raise argparse.ArgumentTypeError(f"must be a number or {choices}, not {text!r}") from None

    return read


def number(unit: str, meaning: str) -> dict[str, Any]:
    return {"type": float, "metavar": unit, "help": meaning}


_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
# No flag has a default: one that is not given leaves the library's default, or the net's stored option, in force.
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "kind": {"choices": ("feasibility", "solvability"), "help": "solvability checks collapse alone"},
    "min_vm_pu": number("PU", "default: the buses' own limits, or else 0.9"),
    "max_vm_pu": number("PU", "default: the buses' own limits, or else 1.1"),
    "max_loading_percent": {
        "type": _number_or("net", "auto", _NONE),
        "metavar": "PERCENT",
        "help": "or 'none', or 'net' for the tables' columns alone; default: 'auto', those columns or else 100",
    },
    "min_ptdf": number("SHARE", "do not monitor branches that carry less of each axis's MW, such as 0.05"),
    "interfaces": {
        "nargs": "+",
        "action": "append",
        "metavar": "WORD",
        "help": "once for each, such as: north line:1,2 reverse_trafo:0 max_p_mw=500",
    },
    "max_vm_change_pu": number("PU", "the most that the axes may move a voltage, such as 0.02"),
    "max_unbalance_percent": {**number("PERCENT", "or 'none'; default: 2 on three phases"), "type": _number_or(_NONE)},
    "min_short_circuit_ratio": number("RATIO", "the short-circuit power at a plant's bus over its rated MVA"),
    "max_ikss_ka": number("KA", "the most that a fault at any bus may draw, with the plant as a full converter"),
    "queue": {"type": Path, "metavar": "FILE", "help": "promised connections: CSV or Excel, with bus, p_mw and sign"},
    "existing_violations": {"choices": ("enforce", "relax"), "help": "relax widens limits that the base case breaks"},
    "relax_by_pu": number("PU", "with relax: how much worse a broken voltage may get"),
    "relax_by_percent": number("POINTS", "with relax: how much worse a broken loading may get"),
    "bounds": {
        "type": _number_or(_NONE),
        "nargs": 4,
        "metavar": ("XMIN", "XMAX", "YMIN", "YMAX"),
        "help": "'none' leaves one open",
    },
    "tolerance": number("SHARE", "of the region's extent; default: 0.001"),
    "sheets": {"choices": ("operating", "all"), "help": "all adds inner folds and low-voltage solutions"},
    "nminus1_cases": {
        "nargs": "+",
        "action": "extend",
        "metavar": "OUTAGES",
        "help": "all, line, line:1,2 trafo:0, or a list as a MATPOWER contab, CSV or Excel file",
    },
    "restoration": {
        "choices": ("close", "transfer", "none"),
        "help": "after an outage, close open switches; also pass load on; or do neither; default: close",
    },
    "profiles": {
        "nargs": "+",
        "action": "extend",
        "metavar": "TABLES",
        "help": "CSV or Excel files of time steps, as FILE or load.p_mw=FILE; net for its ConstControls; "
        "year or study-cases for SimBench's",
    },
    "sign": {"choices": ("load", "generation"), "help": "what counts as positive on a bus's axis; default: load"},
    "controllers": {
        "choices": ("off", "frozen", "acting"),
        "help": "acting: at every point; frozen: at the base case; default: acting",
    },
    "n_jobs": {"type": int, "metavar": "N", "help": "workers for outages; -1 for all cores"},
    "progress": {**_SWITCH, "help": "default: a bar for long work on a terminal"},
}
_RUNPP_OPTIONS: dict[str, dict[str, Any]] = {
    "enforce_q_lims": {**_SWITCH, "help": "on, unless the net says otherwise"},
    "enforce_p_lims": {**_SWITCH, "help": "on, unless the net says otherwise"},
    "distributed_slack": _SWITCH,
    "voltage_depend_loads": _SWITCH,
    "calculate_voltage_angles": _SWITCH,
    "run_control": _SWITCH,
    "consider_line_temperature": _SWITCH,
    "neglect_open_switch_branches": _SWITCH,
    "mode": {"choices": ("pf", "pf_3ph"), "help": "pf_3ph: on three phases, as runpp_3ph; default: if they differ"},
    "trafo_model": {"choices": ("t", "pi")},
    "line_loading": {"choices": ("current", "power")},
    "trafo_loading": {"choices": ("current", "power")},
    "trafo3w_losses": {"choices": ("hv", "mv", "lv", "star")},
    "switch_rx_ratio": {"type": float, "metavar": "RATIO"},
    "delta_q": {"type": float, "metavar": "MVAR"},
}
_SHORT_FLAGS = {"nminus1_cases": ["--nminus1"], "interfaces": ["--interface"], "n_jobs": ["--jobs"]}

_FLAGGED = [*_OWN_OPTIONS, *_RUNPP_OPTIONS, "crs"]
_OPTION = re.compile(rf"\b({'|'.join(_FLAGGED)})=(?:'([\w:-]+)'|(True|False|None|\d[\d.]*\b))")


def with_flags(message: str) -> str:
    """A message of the library, with each ``option=value`` as the command spells it."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2] or match[3]
        return {"True": f"--{name}", "False": f"--no-{name}", "None": f"--{name} none"}.get(value, f"--{name} {value}")

    return _OPTION.sub(flag, message)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.add_argument("--version", action="version", version=f"pp-vfb {__version__}")
        # By itself, argparse takes -1e3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InvalidArgument(f"{message}. See {self.prog} --help.")


def overview(subcommands: Iterable[Subcommand]) -> argparse.ArgumentParser:
    """The parser of a line that names no subcommand. It prints the help or the version, or else an error."""
    result = _Parser(
        prog="pp-vfb",
        usage="pp-vfb COMMAND NETWORK ... [options]",
        description="Find how far the loads and generators of a pandapower network can move.",
        epilog="pp-vfb COMMAND --help lists a command's arguments and options.",
    )
    choices = result.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in subcommands:
        choices.add_parser(subcommand.name, help=subcommand.purpose)
    return result


def parser(subcommand: Subcommand) -> argparse.ArgumentParser:
    start = f"pp-vfb {subcommand.name}"
    result = _Parser(
        prog=start,
        usage="\n       ".join(" ".join(f"{start} NETWORK {form} [options]".split()) for form in subcommand.forms),
        description=f"Find {subcommand.purpose}, and print its summary.",
        epilog=f"Example: {start} {subcommand.example}",
    )
    result.add_argument("command", choices=[subcommand.name], metavar=subcommand.name, help=argparse.SUPPRESS)
    add = result.add_argument_group("what to study").add_argument
    add("network", metavar="NETWORK", help="a name such as case9, a SimBench code, or a .json, .xlsx, .m or .mat file")
    subcommand.add_arguments(add)
    add = result.add_argument_group("output files").add_argument
    for kind, meaning in _OUTPUT_HELP.items():
        add(f"--{kind}", metavar="FILE", help=meaning)
    if subcommand.is_map:
        add("--geojson", metavar="FILE", help="the buses and the limiting lines, for a GIS")
        add("--crs", help="of the net's geodata, such as EPSG:25832; default: they are longitude and latitude")
    for title, options in (("limits and tracing", _OWN_OPTIONS), ("as for runpp; default: the net's", _RUNPP_OPTIONS)):
        add = result.add_argument_group(title).add_argument
        for name, settings in options.items():
            if name in subcommand.omitted:
                result.set_defaults(**{name: None})
                continue
            settings = {**settings, "help": subcommand.option_help.get(name, settings.get("help"))}
            if name == "sign" and subcommand.is_map:
                settings["choices"] += ("both",)
            if name == "bounds" and subcommand.axes == 1:
                settings |= {"nargs": 2, "metavar": ("MIN", "MAX")}
            add(*_SHORT_FLAGS.get(name, []), "--" + name.replace("_", "-"), dest=name, **settings)
    if not {"profiles", "queue"} <= set(subcommand.omitted):
        profiles.add_spelling(
            result.add_argument_group("how the files of profiles and queues are written").add_argument
        )
    return result


def options_of(given: argparse.Namespace, net: Any) -> dict[str, Any]:
    options = {name: value for name in (*_OWN_OPTIONS, *_RUNPP_OPTIONS) if (value := getattr(given, name)) is not None}
    options = {name: None if value == _NONE else value for name, value in options.items()}
    if given.bounds is not None:
        sides = tuple(None if side == _NONE else side for side in given.bounds)
        options["bounds"] = (sides[:2], sides[2:]) if sides[2:] else sides
    if given.profiles is not None:
        options["profiles"] = profiles.profiles_of(given, net)
    if given.queue is not None:
        options["queue"] = queue_from(given.queue, net, Spelling(given.decimal))
    if given.nminus1_cases is not None:
        options["nminus1_cases"] = outages.outages_of(given, net)
    if given.interfaces is not None:
        options["interfaces"] = list(map(outages.interface_of, given.interfaces))
    return options
