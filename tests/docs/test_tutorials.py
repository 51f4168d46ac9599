import os
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parents[2] / "tutorials"
NAMES = ["first_boundary", "three_bus", "ieee300", "hosting_capacity", "transfer_capability", "secure_region"]
NAMES += ["envelopes", "flexibility_area", "flexible_connection", "capacity_map", "open_ring", "connection_offer"]


def read(name):
    return nbformat.read(TUTORIALS / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def check_outputs(notebook):
    """Every cell has run, in order and without a complaint, and each one that plots has its picture."""
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(".plot" in cell.source for cell in cells)
    for cell in cells:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs) == (".plot" in cell.source)
        assert not [output for output in cell.outputs if output.output_type == "error"]


def test_every_notebook_is_listed():
    assert sorted(path.stem for path in TUTORIALS.glob("*.ipynb")) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_is_stored_with_its_pictures(name):
    notebook = read(name)
    nbformat.validate(notebook)
    check_outputs(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert not [output for cell in code_cells(notebook) for output in cell.outputs if output.get("name") == "stderr"]
    assert (TUTORIALS / f"{name}.ipynb").stat().st_size < 1_000_000


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_runs(name, tmp_path):
    notebook = read(name)
    assert any("assert " in cell.source for cell in code_cells(notebook))
    # With no directories to search, "python3" is this interpreter, whatever kernels the user has installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    assert manager.kernel_spec.argv[0] == sys.executable
    # A back end chosen for the other tests would keep the pictures out of the notebook.
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    environment["IPYTHONDIR"] = str(tmp_path)
    NotebookClient(notebook, km=manager).execute(cwd=str(tmp_path), env=environment, cleanup_kc=True)
    check_outputs(notebook)
