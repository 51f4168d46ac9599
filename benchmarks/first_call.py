"""The first call after installing, which compiles the kernel, and the first call of later processes.

Both run on a fresh copy of the package, in whose kernel folder nothing can be written, and with an empty cache.
"""

from __future__ import annotations

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import measure

import pandapower_vfb as pp_vfb

MOST_COMPILING, MOST_LATER = 45, 1  # seconds
PROGRAM = """
import time
import pandapower.networks as pn
import pandapower_vfb as pp_vfb
net, trace = pn.case9(), pp_vfb.trace
for _ in range(2):
    started = time.perf_counter()
    trace(net, "p_mw", 4, 8, **pp_vfb.PAPER_MODEL)
    print(time.perf_counter() - started)
"""


def extra_seconds(folder: Path) -> tuple[float, int]:
    """What a new process's first call takes beyond its second, and how often it says that it compiles."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": str(folder / "cache"), "HOME": str(folder)}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, env=environment, capture_output=True, text=True, check=True
    )
    first, second = map(float, run.stdout.split())
    return first - second, run.stderr.count("compiling")


def main() -> None:
    repeats = measure.arguments(__doc__, repeats=3).repeats
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name) / "pandapower_vfb"
        shutil.copytree(Path(pp_vfb.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
        (copy / "_kernel" / "__pycache__").touch()  # permissions would not stop root
        first, *later = (extra_seconds(Path(name)) for _ in range(1 + repeats))
    rows = [
        {"Process": label, "Seconds": seconds, "Target": measure.at_most(seconds, target), "Notices": notices}
        for label, (seconds, notices), target in (
            ("The first after installing", first, MOST_COMPILING),
            ("Later ones", (statistics.median(one[0] for one in later), sum(one[1] for one in later)), MOST_LATER),
        )
    ]
    measure.print_table("The first call on case9, beyond a warm one", rows)
    measure.print_setting(repeats)


if __name__ == "__main__":
    main()
