"""What counts as a number in an argument."""

from __future__ import annotations

import math
import sys
from numbers import Real
from typing import Any

from pandapower_vfb._errors import InvalidArgument


def is_number(value: Any) -> bool:
    """Whether a value is a number that a float can hold. True and False are not numbers here."""
    is_huge = isinstance(value, int) and abs(value) > sys.float_info.max
    return isinstance(value, Real) and not isinstance(value, bool) and not is_huge


def finite_number(name: str, value: Any) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise InvalidArgument(f"{name} must be a finite number, not {value!r}")
    return float(value)
