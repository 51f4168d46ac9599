"""The ``pp-vfb`` command."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pandapower_vfb._cli import (
    arguments,
    envelopes,
    flexibility,
    flexibility_series,
    hosting,
    outages,
    outputs,
    profiles,
    pv,
    remedies,
    series,
    stochastic,
    trace,
)
from pandapower_vfb._errors import InvalidArgument, VfbError
from pandapower_vfb._interrupts import INTERRUPTED, postponed
from pandapower_vfb._io.networks import read_net
from pandapower_vfb._plot.style import one_line

SUBCOMMANDS = (
    trace.SUBCOMMAND,
    pv.SUBCOMMAND,
    hosting.SUBCOMMAND,
    stochastic.SUBCOMMAND,
    series.SUBCOMMAND,
    remedies.SUBCOMMAND,
    flexibility.SUBCOMMAND,
    flexibility_series.SUBCOMMAND,
    envelopes.SUBCOMMAND,
)  # fmt: skip
FAILED, BAD_ARGUMENT = 1, 2
LONGEST_MESSAGE = 900


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with _quiet():
            _run(sys.argv[1:] if argv is None else argv)
    except SystemExit:  # argparse, after --help or --version
        return 0
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except VfbError as error:
        return _fail(arguments.with_flags(str(error)), BAD_ARGUMENT if isinstance(error, InvalidArgument) else FAILED)
    except Exception as error:
        return _fail(f"unexpected {type(error).__name__}: {error}", FAILED)
    return 0


def _subcommand(words: Sequence[str]) -> arguments.Subcommand:
    """The first subcommand among the words. Flags may also stand before its name."""
    for candidates in (words[:1], words):
        for subcommand in SUBCOMMANDS:
            if subcommand.name in candidates:
                return subcommand
    overview = arguments.overview(SUBCOMMANDS)
    overview.parse_args(words)
    overview.error("a command is required")


def _run(words: Sequence[str]) -> None:
    subcommand = _subcommand(words)
    given = arguments.parser(subcommand).parse_intermixed_args(words)
    study = subcommand.study_of(given)
    files = {kind: path for kind in outputs.KINDS if (path := getattr(given, kind, None)) is not None}
    outputs.check(
        files,
        given.network,
        profiles.files_of(given),
        outages.files_of(given),
        given.queue,
        getattr(given, "costs", None),
    )
    net = read_net(given.network)
    result = study(net, **arguments.options_of(given, net))
    for kind, path in files.items():
        with postponed():
            outputs.write(kind, path, result, net, getattr(given, "crs", None))
    # Names may hold a terminal's control codes, or letters that it cannot encode.
    summary = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(result))
    encoding = sys.stdout.encoding or "utf-8"
    print(summary.encode(encoding, "replace").decode(encoding), flush=True)


def _fail(message: str, status: int) -> int:
    print(f"pp-vfb: {one_line(message, LONGEST_MESSAGE)}", file=sys.stderr)
    return status


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the libraries' warnings and log lines, which are meant for programmers."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled)
