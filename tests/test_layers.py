import ast
from pathlib import Path

import pytest

import pandapower_vfb

ROOT = Path(pandapower_vfb.__file__).parent
LAYERS = [
    *("_errors", "_kernel", "_continuation", "_region", "_grid", "_solve", "_adapter", "networks"),
    *("_results", "_io", "_cases", "_security", "_optimize", "_reporting", "_studies", "_plot", "_cli"),
]


def imports_of(layer):
    found = set()
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert found
    return {tuple(name.split(".")) for name in found}


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_only_those_below_it(layer):
    used = {name[1] for name in imports_of(layer) if name[0] == "pandapower_vfb" and len(name) > 1}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", LAYERS[1:6])
def test_the_numerical_layers_know_no_tables(layer):
    assert not {name[0] for name in imports_of(layer)} & {"pandapower", "pandas"}
