"""The examples in the docstrings give what they show."""

import doctest
import importlib
import inspect
import pkgutil

import matplotlib
import pytest
from matplotlib import pyplot

import pandapower_vfb as pp_vfb

NAMES = [module.name for module in pkgutil.walk_packages(pp_vfb.__path__, "pandapower_vfb.")]
MODULES = [importlib.import_module(name) for name in NAMES if not name.endswith("__main__")]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.removeprefix("pandapower_vfb."))
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_every_public_function_has_an_example():
    public = [getattr(module, name) for module in (pp_vfb, pp_vfb.networks) for name in module.__all__]
    functions = {f"{item.__module__}.{item.__name__}" for item in public if inspect.isfunction(item)}
    assert functions and functions <= {example.name for example in EXAMPLES}
