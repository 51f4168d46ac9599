"""SimBench's grids by their codes."""

from __future__ import annotations

import difflib
import re
from typing import Any

from pandapower_vfb._adapter.simbench_profiles import simbench_library
from pandapower_vfb._errors import InvalidArgument

_CODE = re.compile(r"\d+-\w+-[\w.]*-[\w.]*-\d-\w+")


def is_code(name: str) -> bool:
    """Whether a name has the form of a SimBench code, such as ``1-MV-rural--0-sw``."""
    return bool(_CODE.fullmatch(name))


def net_of(code: str) -> Any:
    simbench = simbench_library(code)
    if code not in (codes := simbench.collect_all_simbench_codes()):
        close = " or ".join(difflib.get_close_matches(code, codes, n=2, cutoff=0))
        raise InvalidArgument(f"{code!r} is not a SimBench code. Did you mean {close}?")
    net = simbench.get_simbench_net(code)
    net.name = net.name or code
    return net
