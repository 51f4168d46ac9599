"""Capacity maps of two large grids, against another checkout of this package, such as an earlier release.

Each side runs in a process of its own, after a warm-up on two buses. Their capacities must agree.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import measure
import numpy as np

import pandapower_vfb as pp_vfb

LEAST_GAINS = {"1-MVLV-urban-all-0-sw": 10, "case9241pegase": 5}
PROGRAM = """
import json, sys, time
import pandapower_vfb as pp_vfb
net = pp_vfb.read_net(sys.argv[1])
options = dict(
    min_vm_pu=0.9, max_vm_pu=1.1, max_loading_percent=100, enforce_q_lims=False, progress=False,
    existing_violations="relax", relax_by_pu=0.005, relax_by_percent=5.0,
)
pp_vfb.hosting_capacity(net, net.bus.index[-2:], **options)
started = time.perf_counter()
table = pp_vfb.hosting_capacity(net, net.bus.index[:: int(sys.argv[2])], **options).table
print(json.dumps([time.perf_counter() - started, table["p_mw"].tolist()]))
"""


def timed(checkout: Path, name: str, every: int) -> tuple[float, list[float]]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, name, str(every)], cwd=checkout, env=environment)
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other pandapower_vfb")
    parser.add_argument("--every", type=int, default=1, help="take only one in so many buses (default: %(default)s)")
    given, rows = parser.parse_args(), []
    for name, target in LEAST_GAINS.items():
        ours, found = timed(Path(pp_vfb.__file__).parents[1], name, given.every)
        theirs, expected = timed(given.checkout.resolve(), name, given.every)
        row = {"Network": name, "Buses": len(found), "This [s]": ours, "That [s]": theirs, "Gain": theirs / ours}
        differing = int((~np.isclose(found, expected, 1e-3, 1e-6, equal_nan=True)).sum())
        rows.append(row | {"Target": measure.at_least(theirs / ours, target), "Capacities that differ": differing})
    measure.print_table("Every bus, with broken limits relaxed", rows)
    measure.print_setting(1)


if __name__ == "__main__":
    main()
