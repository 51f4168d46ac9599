"""Makes Ctrl-C end the command with one line, at any moment. It does nothing in a program that imports the package.

Python imports the package, and so for seconds pandapower, before the command's own code runs. That is why this is the
package's first import, needs only the standard library, and finds out by itself whether this process is the command.
"""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

INTERRUPTED = 130
_PROGRAMS = ("pp-vfb", "pp-vfb.exe", "pandapower_vfb", "-mpandapower_vfb")


def _is_the_command() -> bool:
    """Whether this process is the command, by the script's path or the module of ``python -m``."""
    program = sys.orig_argv[-len(sys.argv) :][:1]
    return any(os.path.basename(word) in _PROGRAMS for word in program)


def _stop(*_: Any) -> None:
    """End the process without a KeyboardInterrupt, which libraries swallow or wrap in errors of their own."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        erase_bar = b"\r\x1b[K" if sys.stderr.isatty() else b""
        os.write(sys.stderr.fileno(), erase_bar + b"pp-vfb: interrupted\n")
    os._exit(INTERRUPTED)


@contextmanager
def postponed() -> Iterator[None]:
    """Let a file be written whole before Ctrl-C takes effect."""
    if signal.getsignal(signal.SIGINT) is not _stop:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _stop)
        if received:
            _stop(signal.SIGINT, None)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
