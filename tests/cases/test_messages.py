import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import paper
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb._cases.workers import in_order


def test_a_missing_line_temperature_is_named_unless_the_line_is_out_of_service():
    def headroom():
        return paper.boundary_point(net, pp_vfb.Axis.bus(4), consider_line_temperature=True).value

    net = pn.case9()
    with pytest.raises(pp_vfb.InvalidNetwork, match="line has no column temperature_degree_celsius"):
        headroom()
    net.line[["temperature_degree_celsius", "alpha"]] = 20.0, 0.004
    net.line.loc[4, "temperature_degree_celsius"] = np.nan
    with pytest.raises(pp_vfb.InvalidNetwork, match="line, row 4: temperature_degree_celsius is nan"):
        headroom()
    net.line.loc[4, "in_service"] = False
    assert headroom() == pytest.approx(paper.boundary_point(net, pp_vfb.Axis.bus(4)).value)


@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_every_back_end_gives_the_results_in_their_order(backend):
    with joblib.parallel_config(backend=backend):
        assert list(in_order((joblib.delayed(abs)(-number) for number in range(40)), 2)) == list(range(40))


def test_workers_are_threads_of_this_process():
    workers = set(in_order((joblib.delayed(lambda: (os.getpid(), threading.get_ident()))() for _ in range(8)), 2))
    assert {process for process, _ in workers} == {os.getpid()}
    assert threading.get_ident() not in {thread for _, thread in workers}


def test_a_process_that_dies_is_an_error_of_the_package():
    with joblib.parallel_config(backend="loky"), pytest.raises(pp_vfb.VfbError, match="A worker has died"):
        list(in_order([joblib.delayed(os._exit)(1)] * 2, 2))


@pytest.mark.skipif(sys.platform != "linux", reason="watches the process through /proc")
@pytest.mark.parametrize("moment", ["importing", "working"])
def test_ctrl_c_is_one_line(moment):
    def has_come():
        if moment == "working":
            return len(os.listdir(f"/proc/{run.pid}/task")) > 4
        with open(f"/proc/{run.pid}/maps") as file:
            return "numpy" in file.read()

    with subprocess.Popen(
        [
            sys.executable,
            "-m",
            "pandapower_vfb",
            *["trace", "case118", "p_mw", "43", "94", "--nminus1", "all", "--jobs", "2"],
        ],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a test run in the background ignores it
    ) as run:
        while run.poll() is None and not has_come():
            time.sleep(0.02)
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        assert (*run.communicate(timeout=60), run.returncode) == (b"", b"pp-vfb: interrupted\n", 130)


def test_importing_the_package_leaves_ctrl_c_alone():
    assert getattr(signal.getsignal(signal.SIGINT), "__module__", "") != "pandapower_vfb._interrupts"
