"""Imports nbklu so that it calls its own copy of KLU.

nbklu patches how KLU frees memory. lightsim2grid, which pandapower imports if it is installed, exports an unpatched KLU
to the whole process. If nbklu is bound to that one, it frees everything twice and the process aborts.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import sys
from typing import Any

import numpy as np


def load_klu() -> Any:
    """The module, or None if it is not installed or not safe to use."""
    try:
        if not (hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "klu_free_numeric")):
            return importlib.import_module("nbklu")
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        try:
            module = importlib.import_module("nbklu")
        finally:
            sys.setdlopenflags(flags)
    except ImportError:
        return None
    # The user may have imported it earlier, in the ordinary way.
    return module if _frees_once(module) else None


def _frees_once(module: Any) -> bool:
    solver = module.KLUSolver(index_bits=32, complex_values=False)
    solver.analyze(1, np.array([0, 1]), np.array([0]))
    solver.symbolic.free(solver.common)
    if solver.common.memusage > 0:  # the patched KLU leaves the last block to Python
        return True
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(solver.symbolic))
    return False
