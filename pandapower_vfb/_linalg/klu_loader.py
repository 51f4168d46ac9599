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


def load_klu() -> Any:
    """The module, or None if it is not installed or not safe to use."""
    try:
        if not (hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "klu_free_numeric")):
            return importlib.import_module("nbklu")
        if "nbklu" in sys.modules:
            # It was imported in the ordinary way. To try which KLU it calls would leak, with a message at exit.
            return None
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        try:
            return importlib.import_module("nbklu")
        finally:
            sys.setdlopenflags(flags)
    except ImportError:
        return None
