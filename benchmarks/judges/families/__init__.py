"""The families of cases. Every module in this folder is one, and the sweep finds it by itself. It has two members:

CASES                 how many cases it adds to a full sweep
draw(seed, number)    a `judges.cases.Case`, which depends on these two numbers alone
"""

from __future__ import annotations

import importlib
import pkgutil
from types import ModuleType


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def family(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
