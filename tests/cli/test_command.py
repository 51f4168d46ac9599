import csv
import logging
import re
import runpy
import shlex
import sys
import warnings
from dataclasses import fields, replace
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb._adapter.limits import KeywordLimit
from pandapower_vfb._adapter.options import HONOURED
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cli import arguments, command, trace
from pandapower_vfb._io.networks import built_in

EXAMPLES = re.findall(r"^pp-vfb (\w+ .*)", (Path(__file__).parents[2] / "docs/command.md").read_text("utf-8"), re.M)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (command.main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture(scope="module")
def case9():
    return pn.case9()


def parsed(line):
    return arguments.parser(trace.SUBCOMMAND).parse_intermixed_args(["trace", "case9", *shlex.split(line)])


def test_it_prints_the_summary_and_writes_every_file(run, case9):
    expected = pp_vfb.trace(case9, "p_mw", 4, 8)
    result = run("trace case9 p_mw 4 8 --plot a.PNG --csv a.csv --json a.json --html a.html")
    assert result == (0, f"{expected}\n", "")
    assert Path("a.PNG").read_bytes().startswith(b"\x89PNG")
    pd.testing.assert_frame_equal(pp_vfb.from_json("a.json").points, expected.points)
    pd.testing.assert_frame_equal(pd.read_csv("a.csv")[["x", "y"]], expected.points[["x", "y"]])
    page = Path("a.html").read_text("utf-8")
    assert "undervoltage at bus 8" in page and len(page) > 1e6 and not re.search(r"<script[^>]*\ssrc=", page)
    assert len(list(Path().iterdir())) == 4


@pytest.mark.parametrize("line", EXAMPLES)
def test_the_examples_in_the_docs_run(run, line):
    status, _, errors = run(line)
    assert (status, errors) == (0, "") and Path(line.split()[-1]).stat().st_size


def test_it_runs_as_a_module_and_has_a_version(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pp-vfb", "--version"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("pandapower_vfb", run_name="__main__")
    assert (stop.value.code, capsys.readouterr().out) == (0, f"pp-vfb {pp_vfb.__version__}\n")


def test_every_option_has_a_flag_without_a_default(case9):
    keywords = [name for name, kind in KeywordLimit.offered().items() if kind.__module__.startswith("pandapower_vfb")]
    names = {*HONOURED, *keywords, *(option.name for option in fields(Options))}
    names -= {"runpp", "limits", "defaults", "keeps_p"}  # these follow from the others
    assert {f"--{name.replace('_', '-')}" for name in names} <= set(
        re.findall(r"--[\w-]+", arguments.parser(trace.SUBCOMMAND).format_help())
    )
    assert arguments.options_of(parsed("p_mw 4 8"), case9) == {}


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--bounds -1e3 none -inf 5", {"bounds": ((-1000, None), (float("-inf"), 5))}),
        ("--max-loading-percent net --jobs -1", {"max_loading_percent": "net", "n_jobs": -1}),
        ("--nminus1 all", {"nminus1_cases": "all"}),
        (
            "--nminus1 gen line:1,2 line:2,4",
            {"nminus1_cases": {"gen": {"index": [0, 1]}, "line": {"index": [1, 2, 4]}}},
        ),
    ],
)
def test_flags_become_options(case9, flags, options):
    assert arguments.options_of(parsed(f"p_mw 4 8 {flags}"), case9) == options


def test_a_subcommand_shares_the_flags_that_it_does_not_omit(run, monkeypatch):
    def study_of(given):
        return lambda net, **options: (len(net.bus), given.word, options)

    echo = replace(
        trace.SUBCOMMAND, name="echo", add_arguments=lambda add: add("word"), study_of=study_of, omitted={"bounds"}
    )
    monkeypatch.setattr(command, "SUBCOMMANDS", (*command.SUBCOMMANDS, echo))
    assert run("echo three_bus trace --jobs 2") == (0, "(3, 'trace', {'n_jobs': 2})\n", "")
    assert "unrecognized arguments: --bounds" in run("echo three_bus word --bounds 0 1 0 1")[2]
    assert "echo" in run("--help")[1] and "--bounds" in run("trace --help")[1]


def test_flags_may_stand_before_the_subcommand(run):
    assert run("--min-vm-pu 0.8 trace three_bus p_mw 2 3") == run("trace three_bus p_mw 2 3 --min-vm-pu 0.8")


def test_words_become_axes():
    bus, group, transfer = pp_vfb.Axis.bus, pp_vfb.Axis.group, pp_vfb.Axis.transfer
    assert trace.axes_of(parsed("--power-factor -0.9 p_mw,q_mvar 4 6")) == (bus(4, "p_mw", -0.9), bus(6, "q_mvar"))
    assert trace.axes_of(parsed("--x load --y vm_pu:1")) == (group("load"), bus(1, "vm_pu"))
    assert trace.axes_of(parsed("--x gen:0,1 to p_mw:4 --y 'sgen>load:2'")) == (
        transfer(group("gen", [0, 1]), bus(4)),
        transfer(group("sgen"), group("load", [2])),
    )


def test_stored_options_hold_until_a_flag_overrides_them(run):
    net = pn.case9()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    pp.to_json(net, "net.json")
    assert "Q limits not enforced" in run("trace net.json p_mw 4 8 --no-enforce-q-lims")[1]
    status, summary, _ = run("trace net.json p_mw 4 8")
    assert status == 0 and "Q limits not enforced" not in summary


def test_only_functions_that_build_a_network_are_names():
    assert {"case9", "mv_oberrhein", "create_cigre_network_mv", "ieee300", "three_bus"} <= set(built_in())
    assert not {"runpp", "create_empty_network", "sorted_from_json", "create_dickert_lv_feeders"} & set(built_in())


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("tarce case9 p_mw 4 8", 2, "invalid choice: 'tarce'"),
        ("trace case09 p_mw 4 8", 2, "Did you mean case9"),
        ("trace net.json p_mw 4 8", 1, "Cannot read net.json"),
        ("trace three_bus p_mw 2", 2, "QUANTITY BUS_A BUS_B"),
        ("trace three_bus p_mw 2 3 --x load --y gen", 2, "either"),
        ("trace three_bus p_kw 2 3", 2, "'p_kw'"),
        ("trace three_bus p_mw 2 east", 2, "BUS_B"),
        ("trace three_bus p_mw 2 99", 2, "Bus 99"),
        ("trace three_bus p_mw 2 3 --min-vm 0.9", 2, "--min-vm"),
        ("trace three_bus p_mw 2 3 --tolerance 5", 2, "tolerance"),
        ("trace three_bus p_mw 2 3 --nminus1 line:a", 2, "'line:a'"),
        ("trace three_bus p_mw 2 3 --nminus1 trafo", 2, "no trafo"),
        ("trace three_bus --x load:1-3 --y gen", 2, "--x must be"),
        ("trace three_bus --x load --y gen --power-factor 0.9", 2, "--power-factor"),
        ("trace three_bus p_mw 2 3 --min-vm-pu 1.08", 1, "No point was found"),
    ],
)
def test_an_error_is_one_line(run, line, status, message):
    found, printed, errors = run(line)
    assert (found, printed, errors.count("\n")) == (status, "", 1)
    assert errors.startswith("pp-vfb: ") and message in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--json ./net.json", "the network's own file"),
        ("--csv link.csv", "the network's own file"),
        ("--csv a --json a", "the file of --json too"),
        ("--csv nowhere/a.csv", "no folder"),
        ("--csv .", "a folder"),
        ("--csv ''", "a folder"),
        ("--plot a.doc", ".png"),
    ],
)
def test_outputs_are_checked_before_the_network_is_read(run, flags, message):
    Path("net.json").write_text("not read")
    Path("link.csv").hardlink_to("net.json")
    status, _, errors = run(f"trace net.json p_mw 4 8 {flags}")
    assert status and message in errors and Path("net.json").read_text() == "not read"


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [(KeyboardInterrupt(), 130, "interrupted"), (RuntimeError("a\nb"), 1, "unexpected RuntimeError: a b")],
)
def test_a_stopped_trace_is_quiet_and_keeps_old_files(run, monkeypatch, caplog, recwarn, error, status, line):
    def stop(*_):
        warnings.warn("noise", stacklevel=1)
        logging.getLogger("pandapower").error("noise")
        raise error

    monkeypatch.setattr(trace, "trace_axes", stop)
    Path("a.csv").write_text("old")
    assert run("trace three_bus p_mw 2 3 --csv a.csv") == (status, "", f"pp-vfb: {line}\n")
    assert Path("a.csv").read_text() == "old" and not caplog.records and not recwarn
    assert logging.getLogger("pandapower").isEnabledFor(logging.ERROR)


def test_names_stay_text_in_every_output(run):
    net = pn.case9()
    net.name = "</title><script>alert(1)</script>"
    net.bus["name"] = {4: "=1+1", 8: "Süd;@x</script>\x1b[2J"}
    pp.to_json(net, "net.json")
    status, summary, _ = run("trace net.json p_mw 4 8 --max-loading-percent none --csv a.csv --html a.html")
    assert status == 0 and "Süd" in summary and "\x1b" not in summary
    rows = list(csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines()))
    assert {row["element_name"] for row in rows} == {"'=1+1", "Süd;'@x</script>\x1b[2J"}
    assert min(float(row["x"]) for row in rows) < 0
    page = Path("a.html").read_text("utf-8")
    assert "<script>alert" not in page and "@x</script>" not in page and "&lt;script&gt;alert" in page
