"""What the sweep needs to know of a case. To debug one:

case = family("small_nets").draw(seed=0, number=17)
result = case.run()
case.judge(result)
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandapower as pp

import pandapower_vfb as pp_vfb
from judges.verdicts import Evidence


@dataclass(frozen=True)
class Case:
    """One call of the package, and its judge."""

    network: str
    net: pp.pandapowerNet
    function: str
    """The name of the entry point, which is called with the net and the keyword `arguments` on the paper's model."""
    arguments: dict[str, Any]
    judge: Callable[[Any], Evidence]
    """Takes the result, or None for NoFeasibleRegion. Raises Wrong if that is false."""

    def run(self) -> Any:
        try:
            return getattr(pp_vfb, self.function)(self.net, **pp_vfb.PAPER_MODEL | self.arguments)
        except pp_vfb.NoFeasibleRegion:
            return None

    def __str__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in (pp_vfb.PAPER_MODEL | self.arguments).items())
        return f"{self.function}({self.network}, {arguments})"
