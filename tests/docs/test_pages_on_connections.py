"""The examples in the pages on queues and on random placements."""

import re

from docs.test_docs import ROOT, run_examples

from pandapower_vfb._io.queue_files import queue_from
from pandapower_vfb._io.spelling import Spelling


def test_the_file_on_the_page_is_the_queue_of_its_example(tmp_path):
    names = run_examples("docs/connections.md")
    text = re.findall(r"```text\n(.*?)```", (ROOT / "docs/connections.md").read_text("utf-8"), re.DOTALL)[0]
    (tmp_path / "queue.csv").write_text(text)
    read, columns = queue_from(tmp_path / "queue.csv", names["net"], Spelling()), ["bus", "p_mw", "sign"]
    assert read[columns].to_numpy().tolist() == names["capacity"].queue[columns].to_numpy().tolist()
    assert (names["offers"].table["flexible_p_mw"] > names["offers"].table["p_mw"]).all()


def test_the_page_on_random_placements_runs():
    assert len(run_examples("docs/stochastic.md")["totals"].table) == 300
